use std::collections::BTreeMap;
use std::ops::{Bound, Deref, DerefMut};

use cool_jazz::preemption::{self, Hold};
use parking_lot::{Mutex, MutexGuard};

/// A lock that threads of any urgency share, so its holder is not preempted.
///
/// Waking a thread can drop an expired message, and with it a reply that leads back here. So
/// nothing is woken, sent or answered under a lock that a reply waits for.
#[derive(Default)]
pub(crate) struct Lock<T>(Mutex<T>);

pub(crate) struct Guard<'a, T> {
    guard: MutexGuard<'a, T>,
    /// Last, so that preemption is on again only once the lock is free.
    _hold: Hold,
}

impl<T> Lock<T> {
    pub(crate) fn new(value: T) -> Lock<T> {
        Lock(Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> Guard<'_, T> {
        Guard { _hold: preemption::hold(), guard: self.0.lock() }
    }

    pub(crate) fn try_lock(&self) -> Option<Guard<'_, T>> {
        Some(Guard { _hold: preemption::hold(), guard: self.0.try_lock()? })
    }

    /// Goes through a map with a hold for each entry, and gives what `look` makes of it. An entry
    /// that comes or goes meanwhile may be left out.
    pub(crate) fn walk<K: Ord + Copy, V, R>(
        &self,
        map: impl Fn(&mut T) -> &mut BTreeMap<K, V>,
        mut look: impl FnMut(K, &mut V) -> R,
    ) -> impl Iterator<Item = R> {
        let mut start = Bound::Unbounded;
        std::iter::from_fn(move || {
            let mut guard = self.lock();
            let (&key, value) = map(&mut guard).range_mut((start, Bound::Unbounded)).next()?;
            start = Bound::Excluded(key);
            Some(look(key, value))
        })
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.guard
    }
}

impl<T> DerefMut for Guard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.guard
    }
}

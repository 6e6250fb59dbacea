//! The lock around everything that a poller needs.

use std::ops::{Deref, DerefMut};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

static CRITICAL_HOOKS: OnceLock<CriticalHooks> = OnceLock::new();

struct CriticalHooks {
    enter: fn(),
    leave: fn(),
}

/// Has every lock from now on be held between a call of `enter` and one of `leave`.
pub(crate) fn install_hooks(enter: fn(), leave: fn()) {
    CRITICAL_HOOKS.get_or_init(|| CriticalHooks { enter, leave });
}

/// A lock whose holder is never preempted, since whoever polls needs it. No waker is cloned,
/// called or dropped under it.
#[derive(Default)]
pub(crate) struct HostLock<T>(Mutex<T>);

/// The fields are dropped in this order.
pub(crate) struct HostLockGuard<'a, T>(MutexGuard<'a, T>, #[expect(dead_code)] CriticalGuard);

struct CriticalGuard(Option<&'static CriticalHooks>);

impl<T> HostLock<T> {
    pub(crate) const fn new(value: T) -> HostLock<T> {
        HostLock(Mutex::new(value))
    }

    pub(crate) fn lock(&self) -> HostLockGuard<'_, T> {
        let critical = CriticalGuard(CRITICAL_HOOKS.get().inspect(|hooks| (hooks.enter)()));
        HostLockGuard(self.0.lock().unwrap_or_else(PoisonError::into_inner), critical)
    }
}

impl Drop for CriticalGuard {
    fn drop(&mut self) {
        self.0.inspect(|hooks| (hooks.leave)());
    }
}

impl<T> Deref for HostLockGuard<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> DerefMut for HostLockGuard<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

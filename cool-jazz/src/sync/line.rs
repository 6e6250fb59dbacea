//! Waiters in order of urgency. Each runtime keeps its own threads in order, and has them donate to
//! those of its threads that hold permits.

use std::sync::Arc;

use cool_jazz_collections::{Id, Place, RankedQueue, pooled};
use sched_policies::{ThreadId, Urgency};

use super::after_unlock::AfterUnlock;
use super::permits::{Hold, Permits};
use crate::domain::{Shared, ThreadAddress, current};
use crate::scheduler::{LockId, LockState, LockWaiterId, Scheduler, SuspensionWatcher, WaitRank};

pub(super) enum WaiterKind {}

pub(super) type WaiterId = Id<WaiterKind>;

/// That of a waiter outside any runtime.
const EXTERNAL_URGENCY: Urgency = Urgency::level(0);

/// Whose wait it is.
pub(super) enum Owner {
    Thread(Arc<Shared>, ThreadId, LockWaiterId),
    /// Something outside any runtime, with its place while it is in a line.
    External(Option<Place>),
}

#[derive(Default)]
pub(super) struct Line {
    /// By serial number.
    external: RankedQueue<u64, WaiterId>,
    /// Each runtime that has a waiter here.
    runtimes: pooled::Vec<(Arc<Shared>, LockId)>,
}

/// What a scheduler is told of a raw semaphore.
pub(super) struct Description {
    pub(super) name: Arc<str>,
    pub(super) is_any_holder_enough: bool,
}

impl Owner {
    /// `watcher` is told whenever the caller is suspended or resumed, until this is
    /// [discarded](Owner::discard).
    pub(super) fn current(
        watcher: Arc<dyn SuspensionWatcher>,
        id: WaiterId,
        after: &mut AfterUnlock,
    ) -> Owner {
        let thread = current::with_thread(|shared, thread| {
            let add = |it: &mut Scheduler| it.add_lock_waiter(thread, watcher, id.number());
            Owner::Thread(shared.clone(), thread, after.with_scheduler(shared, add))
        });
        thread.unwrap_or(Owner::External(None))
    }

    /// It is in no line.
    pub(super) fn discard(self, after: &mut AfterUnlock) {
        if let Owner::Thread(shared, _, waiter) = self {
            after.with_scheduler(&shared, |scheduler| scheduler.remove_lock_waiter(waiter));
            after.discard_runtime(shared);
        }
    }

    pub(super) fn address(&self) -> Option<ThreadAddress> {
        match self {
            Owner::Thread(shared, thread, _) => Some(ThreadAddress::new(shared.tag, *thread)),
            Owner::External(_) => None,
        }
    }

    /// Sorts the most urgent first.
    pub(super) fn key(&self, after: &mut AfterUnlock) -> (u64, u64) {
        match self {
            Owner::Thread(shared, id, _) => after.with_scheduler(shared, |it| it.waiter_key(*id)),
            Owner::External(_) => EXTERNAL_URGENCY.sort_key(),
        }
    }
}

impl Line {
    pub(super) fn is_empty(&self) -> bool {
        self.external.is_empty() && self.runtimes.is_empty()
    }

    pub(super) fn first(&self, after: &mut AfterUnlock) -> Option<(WaitRank, WaiterId)> {
        let external = self.external.peek();
        let external = external.map(|(serial, id)| ((EXTERNAL_URGENCY.sort_key(), serial), id));
        let threads = self.runtimes.iter().filter_map(|(shared, lock)| {
            let (rank, number) = after.with_scheduler(shared, |it| it.first_at_lock(*lock))?;
            Some((rank, Id::numbered(number)?))
        });
        threads.chain(external).min_by_key(|&(rank, _)| rank)
    }

    /// `serial` orders the waiter among its equals.
    pub(super) fn add(
        &mut self,
        (id, serial, owner): (WaiterId, u64, &mut Owner),
        (description, permits): (&Description, &Permits),
        after: &mut AfterUnlock,
    ) {
        let (shared, waiter) = match owner {
            Owner::Thread(shared, _, waiter) => (&*shared, *waiter),
            Owner::External(place) => return *place = Some(self.external.insert(serial, id)),
        };
        let known = self.runtimes.iter().find(|it| Arc::ptr_eq(&it.0, shared)).map(|it| it.1);
        let state = LockState {
            name: &description.name,
            is_any_enough: description.is_any_holder_enough,
            holders: permits.shown().filter_map(|(hold, it)| Some((hold, it.within(shared.tag)?))),
        };
        let lock =
            after.with_scheduler(shared, |it| it.wait_at_lock(known, state, (waiter, serial)));
        self.runtimes.extend(known.is_none().then(|| (shared.clone(), lock)));
    }

    pub(super) fn remove(&mut self, owner: &mut Owner, after: &mut AfterUnlock) {
        match owner {
            Owner::Thread(shared, _, waiter) => {
                if after.with_scheduler(shared, |scheduler| scheduler.leave_lock(*waiter)) {
                    // The waiter still has a reference to the runtime.
                    self.runtimes.retain(|it| !Arc::ptr_eq(&it.0, shared));
                }
            }
            Owner::External(place) => {
                self.external.remove(place.take().expect("the waiter is in a line"));
            }
        }
    }

    pub(super) fn add_hold(&self, (number, holder): Hold, after: &mut AfterUnlock) {
        if let Some((shared, lock, thread)) = self.runtime_of(holder) {
            after.with_scheduler(shared, |scheduler| scheduler.hold_lock(lock, number, thread));
        }
    }

    pub(super) fn remove_hold(&self, (number, holder): Hold, after: &mut AfterUnlock) {
        if let Some((shared, lock, _)) = self.runtime_of(holder) {
            after.with_scheduler(shared, |scheduler| scheduler.let_go_of_lock(lock, number));
        }
    }

    fn runtime_of(&self, holder: ThreadAddress) -> Option<(&Arc<Shared>, LockId, ThreadId)> {
        self.runtimes.iter().find_map(|(it, lock)| Some((it, *lock, holder.within(it.tag)?)))
    }
}

//! A gate as schedulers see it. Each runtime that has waiters in a line keeps them in order, and
//! has them donate to those of its threads that hold permits.
//!
//! A scheduler is locked inside a gate's lock, and never the other way round.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Waker;

use sched_policies::ThreadId;

use super::crowd::Turn;
use super::gate::{Kind, Permits};
use crate::domain::{Shared, ThreadAddress, current};
use crate::error::contain;
use crate::preemption::{self, Hold};
use crate::scheduler::{Deferred, EdgeId, NodeId, Scheduler, WaitId, WaitRank, Wake};

/// A thread of some runtime.
pub(super) struct Member {
    shared: Arc<Shared>,
    thread: ThreadId,
    watch: WaitId,
}

impl Member {
    /// `gate` is woken whenever the thread is suspended or resumed, until this is
    /// [discarded](Chores::discard_member).
    pub(super) fn current(gate: Waker, chores: &mut Chores) -> Option<Member> {
        current::with_thread(|shared, thread| {
            let watch = chores.tell(shared, |it| it.watch_suspension(thread, Wake::Foreign(gate)));
            Member { shared: shared.clone(), thread, watch }
        })
    }

    pub(super) fn address(&self) -> ThreadAddress {
        ThreadAddress::new(self.shared.tag, self.thread)
    }

    /// Sorts the most urgent first.
    pub(super) fn key(&self) -> (u64, u64) {
        self.shared.lock().waiter_key(self.thread)
    }
}

/// What may run user code, and so is done on dropping this, after the gate has been unlocked.
pub(super) struct Chores {
    wakers: Vec<Waker>,
    deferred: Vec<(Arc<Shared>, Vec<Deferred>)>,
    unused_wakers: Vec<Waker>,
    /// The last reference to a runtime drops its policy.
    runtimes: Vec<Arc<Shared>>,
    /// A holder that has let go is lax again, and must not be preempted before it has woken the next.
    _hold: Hold,
}

impl Chores {
    pub(super) fn new() -> Chores {
        let (wakers, unused_wakers) = (Vec::new(), Vec::new());
        Chores {
            wakers,
            deferred: Vec::new(),
            unused_wakers,
            runtimes: Vec::new(),
            _hold: preemption::hold(),
        }
    }

    pub(super) fn wake(&mut self, waker: Option<Waker>) {
        self.wakers.extend(waker);
    }

    pub(super) fn discard(&mut self, waker: Option<Waker>) {
        // Ours own nothing.
        self.unused_wakers.extend(waker.filter(|waker| ThreadAddress::of(waker).is_none()));
    }

    pub(super) fn discard_member(&mut self, member: Option<Member>) {
        if let Some(Member { shared, watch, .. }) = member {
            self.tell(&shared, |scheduler| scheduler.end_wait(watch));
            self.runtimes.push(shared);
        }
    }

    fn tell<R>(&mut self, shared: &Arc<Shared>, work: impl FnOnce(&mut Scheduler) -> R) -> R {
        let mut locked = shared.lock();
        let result = work(&mut locked);
        if locked.has_deferred() {
            let mut deferred = Vec::new();
            locked.swap_deferred(&mut deferred);
            self.deferred.push((shared.clone(), deferred));
        }
        result
    }
}

impl Drop for Chores {
    fn drop(&mut self) {
        self.wakers.drain(..).for_each(|waker| contain(|| waker.wake()));
        self.deferred.iter_mut().for_each(|(shared, deferred)| shared.run_deferred(deferred));
    }
}

pub(super) struct Mirrors {
    name: Arc<str>,
    is_any_holder_enough: bool,
    all: Vec<Mirror>,
}

/// One line of waiters in one runtime. It exists only while that has any.
struct Mirror {
    shared: Arc<Shared>,
    is_read: bool,
    node: NodeId,
    waits: BTreeMap<Turn, EdgeId>,
    /// By seat.
    holds: BTreeMap<usize, EdgeId>,
}

impl Mirror {
    fn add_holder(&mut self, scheduler: &mut Scheduler, seat: usize, holder: ThreadId) {
        self.holds.extend(scheduler.hold_lock(self.node, holder).map(|edge| (seat, edge)));
    }
}

impl Mirrors {
    pub(super) fn new(name: Arc<str>, kind: Kind) -> Mirrors {
        Mirrors { name, is_any_holder_enough: kind == Kind::Semaphore, all: Vec::new() }
    }

    pub(super) fn first(&self, is_read: bool, chores: &mut Chores) -> Option<WaitRank> {
        let line = self.all.iter().filter(|mirror| mirror.is_read == is_read);
        line.filter_map(|mirror| chores.tell(&mirror.shared, |it| it.first_at_lock(mirror.node)))
            .min()
    }

    pub(super) fn add_waiter(
        &mut self,
        (turn, is_read): (Turn, bool),
        Member { shared, thread, .. }: &Member,
        permits: &Permits,
        chores: &mut Chores,
    ) {
        let is_own =
            |mirror: &Mirror| mirror.is_read == is_read && Arc::ptr_eq(&mirror.shared, shared);
        chores.tell(shared, |scheduler| {
            let index = self.all.iter().position(is_own).unwrap_or_else(|| {
                let node = scheduler.open_lock(self.name.clone(), self.is_any_holder_enough);
                let (waits, holds) = (BTreeMap::new(), BTreeMap::new());
                let mut mirror = Mirror { shared: shared.clone(), is_read, node, waits, holds };
                for (seat, holder) in permits.holders() {
                    holder.within(shared.tag).inspect(|&it| mirror.add_holder(scheduler, seat, it));
                }
                self.all.push(mirror);
                self.all.len() - 1
            });
            let mirror = &mut self.all[index];
            mirror.waits.insert(turn, scheduler.wait_at_lock(mirror.node, *thread, turn));
        });
    }

    pub(super) fn remove_waiter(&mut self, turn: Turn, chores: &mut Chores) {
        let mut found = self.all.iter_mut().enumerate();
        let found = found.find_map(|(index, mirror)| Some((index, mirror.waits.remove(&turn)?)));
        let (index, edge) = found.expect("a waiter is in a line");
        let mirror = &self.all[index];
        chores.tell(&mirror.shared, |scheduler| {
            scheduler.remove_edge(edge);
            if mirror.waits.is_empty() {
                mirror.holds.values().for_each(|&hold| scheduler.remove_edge(hold));
                scheduler.close_lock(mirror.node);
            }
        });
        if mirror.waits.is_empty() {
            // Its waiter still has a reference to the runtime.
            self.all.swap_remove(index);
        }
    }

    pub(super) fn add_holder(&mut self, seat: usize, holder: ThreadAddress, chores: &mut Chores) {
        for mirror in &mut self.all {
            if let Some(thread) = holder.within(mirror.shared.tag) {
                chores.tell(&mirror.shared.clone(), |it| mirror.add_holder(it, seat, thread));
            }
        }
    }

    pub(super) fn remove_holder(&mut self, seat: usize, chores: &mut Chores) {
        for mirror in &mut self.all {
            if let Some(edge) = mirror.holds.remove(&seat) {
                chores.tell(&mirror.shared, |scheduler| scheduler.remove_edge(edge));
            }
        }
    }
}

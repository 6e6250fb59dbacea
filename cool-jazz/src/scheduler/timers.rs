//! The pending timers, by time and by how urgent the work is that each may bring.
//!
//! A timer for a message is as urgent as that. A thread's first timer is also as urgent as the thread,
//! which stands for its later ones. So a change of urgency costs O(log n), however many it has.

use cool_jazz_collections::{Forest, Id, Place, Slab, Tree};
use sched_policies::Time;

use super::ids::{EnvelopeId, WaitId};
use super::resched::Resched;

/// The sort key of an urgency. Less is more urgent.
pub(super) type Rank = (u64, u64);

/// For a timer of which nothing is known, and for one that brings no urgency of its own.
pub(super) const FIRST_RANK: Rank = (0, 0);
pub(super) const LAST_RANK: Rank = (u64::MAX, u64::MAX);

pub(super) type OwnerId = Id<Owner>;

#[derive(Clone, Copy)]
pub(super) enum TimerKind {
    Sleep(WaitId),
    Release(EnvelopeId),
    Late(EnvelopeId),
    /// It is time to look at the wait cycles.
    Cycles,
}

pub(super) struct Timers {
    all: Forest<Time, Rank, Timer>,
    tree: Tree,
    next: Time,
    /// A tree for each owner, whose values are places in `all`.
    owned: Forest<Time, (), Place>,
    owners: Slab<Owner, Owner>,
    /// When timers were last fired in order of time, if that left some due.
    behind_since: Option<Time>,
}

#[derive(Clone, Copy)]
struct Timer {
    kind: TimerKind,
    rank: Rank,
    owner: Option<(OwnerId, Place)>,
}

/// A thread that has set a timer. The record goes once the thread and all its timers have.
pub(super) struct Owner {
    is_alive: bool,
    rank: Rank,
    tree: Tree,
    sleeps: u32,
    lates: u32,
}

impl Default for Timers {
    fn default() -> Timers {
        let (all, tree, owned, owners) = Default::default();
        Timers { all, tree, next: Time::NEVER, owned, owners, behind_since: None }
    }
}

impl Timers {
    #[inline(always)]
    pub(super) fn is_empty(&self) -> bool {
        self.tree.first().is_none()
    }

    /// When the first is due.
    #[inline(always)]
    pub(super) fn next(&self) -> Time {
        self.next
    }

    pub(super) fn in_order(&self) -> impl Iterator<Item = (Time, TimerKind)> {
        let places = std::iter::successors(self.tree.first(), |&place| self.all.next(place));
        places.map(|place| (self.all.key(place), self.all.value(place).kind))
    }

    /// When the first is due whose rank passes `is_urgent`, as any lesser rank must too.
    pub(super) fn next_urgent(&self, is_urgent: impl Fn(Rank) -> bool) -> Time {
        self.all.first_light(&self.tree, is_urgent).map_or(Time::NEVER, |it| self.all.key(it))
    }

    #[inline]
    pub(super) fn first_due(&self, now: Time) -> Option<Place> {
        self.tree.first().filter(|_| self.next <= now)
    }

    /// The most urgent that is due, or one of its owner's that must fire before it.
    pub(super) fn most_urgent_due(&self, now: Time) -> Option<(Place, Rank)> {
        let place = self.all.lightest_up_to(&self.tree, now)?;
        let first = self.all.value(place).owner.and_then(|(owner, _)| self.first_of(owner));
        Some((first.unwrap_or(place), self.all.weight(place)))
    }

    pub(super) fn first_due_of(&self, owner: OwnerId, now: Time) -> Option<Place> {
        self.first_of(owner).filter(|&place| self.all.key(place) <= now)
    }

    pub(super) fn has_sleeps(&self, owner: OwnerId) -> bool {
        self.owners[owner].sleeps > 0
    }

    pub(super) fn has_lates(&self, owner: OwnerId) -> bool {
        self.owners[owner].lates > 0
    }

    #[inline(always)]
    pub(super) fn behind_since(&self) -> Option<Time> {
        self.behind_since
    }

    /// Notes whether a round of firing at `now`, which may have gone in order of time, has left any due.
    pub(super) fn end_round(&mut self, now: Time, was_in_order: bool) {
        let since = if was_in_order { Some(now) } else { self.behind_since };
        self.behind_since = since.filter(|_| self.next <= now);
    }

    pub(super) fn add_owner(&mut self) -> OwnerId {
        let tree = Tree::default();
        self.owners.insert(Owner { is_alive: true, rank: LAST_RANK, tree, sleeps: 0, lates: 0 })
    }

    #[inline]
    pub(super) fn rerank_owner(&mut self, id: OwnerId, rank: Rank, resched: &mut Resched) {
        if std::mem::replace(&mut self.owners[id].rank, rank) != rank
            && let Some(first) = self.first_of(id)
        {
            self.reweigh(first);
            resched.request();
        }
    }

    /// Its thread has ended. A combinator may have been handed on with one of its sleeps in it.
    pub(super) fn end_owner(&mut self, id: OwnerId, resched: &mut Resched) {
        self.rerank_owner(id, FIRST_RANK, resched);
        self.owners[id].is_alive = false;
        self.release_if_unused(id);
    }

    /// It fires after those that have been set for the same time.
    pub(super) fn insert(
        &mut self,
        (at, kind): (Time, TimerKind),
        (rank, owner): (Rank, Option<OwnerId>),
        resched: &mut Resched,
    ) -> Place {
        resched.request_timer_check();
        let is_first = |&it: &OwnerId| self.first_of(it).is_none_or(|it| at < self.all.key(it));
        let weight = owner.filter(is_first).map_or(rank, |it| rank.min(self.owners[it].rank));
        let place = self.all.insert(&mut self.tree, at, weight, Timer { kind, rank, owner: None });
        self.next = self.next.min(at);
        owner.inspect(|&owner| self.attach(place, owner));
        place
    }

    pub(super) fn remove(&mut self, place: Place, resched: &mut Resched) -> (Time, TimerKind) {
        resched.request();
        let removed = (self.all.key(place), self.all.value(place).kind);
        self.detach(place);
        self.all.remove(&mut self.tree, place);
        self.next = self.tree.first().map_or(Time::NEVER, |first| self.all.key(first));
        removed
    }

    pub(super) fn rerank(&mut self, place: Place, rank: Rank, resched: &mut Resched) {
        resched.request();
        self.all.value_mut(place).rank = rank;
        self.reweigh(place);
    }

    pub(super) fn change_owner(
        &mut self,
        place: Place,
        (rank, owner): (Rank, Option<OwnerId>),
        resched: &mut Resched,
    ) {
        self.detach(place);
        owner.inspect(|&owner| self.attach(place, owner));
        self.rerank(place, rank, resched);
    }

    fn attach(&mut self, place: Place, id: OwnerId) {
        let (old_first, owner) = (self.first_of(id), &mut self.owners[id]);
        let own_place = self.owned.insert(&mut owner.tree, self.all.key(place), (), place);
        let timer = self.all.value_mut(place);
        timer.owner = Some((id, own_place));
        owner.count(timer.kind, 1);
        old_first.inspect(|&old_first| self.reweigh(old_first));
    }

    fn detach(&mut self, place: Place) {
        let timer = self.all.value_mut(place);
        let Some((id, own_place)) = timer.owner.take() else { return };
        let owner = &mut self.owners[id];
        owner.count(timer.kind, -1);
        self.owned.remove(&mut owner.tree, own_place);
        self.first_of(id).inspect(|&first| self.reweigh(first));
        self.release_if_unused(id);
    }

    fn reweigh(&mut self, place: Place) {
        let Timer { rank, owner, .. } = *self.all.value(place);
        let owner = owner.map(|(id, _)| id).filter(|&id| self.first_of(id) == Some(place));
        self.all.set_weight(place, owner.map_or(rank, |id| rank.min(self.owners[id].rank)));
    }

    #[inline]
    fn first_of(&self, owner: OwnerId) -> Option<Place> {
        self.owners[owner].tree.first().map(|first| *self.owned.value(first))
    }

    fn release_if_unused(&mut self, id: OwnerId) {
        if !self.owners[id].is_alive && self.first_of(id).is_none() {
            self.owners.release(id);
        }
    }
}

impl Owner {
    fn count(&mut self, kind: TimerKind, change: i32) {
        match kind {
            TimerKind::Sleep(_) => self.sleeps = self.sleeps.wrapping_add_signed(change),
            TimerKind::Late(_) => self.lates = self.lates.wrapping_add_signed(change),
            TimerKind::Release(_) | TimerKind::Cycles => {}
        }
    }
}

#[test]
fn a_threads_urgency_passes_from_each_of_its_timers_to_the_next() {
    let (mut timers, resched) = (Timers::default(), &mut Resched::default());
    let [lax, urgent] = [(); 2].map(|()| timers.add_owner());
    let [a, b, c, d] = [(1, lax), (2, urgent), (3, lax), (4, urgent)].map(|(at, owner)| {
        timers.insert((Time::from_nanos(at), TimerKind::Cycles), (LAST_RANK, Some(owner)), resched)
    });
    timers.rerank_owner(urgent, (1, 0), resched);
    assert_eq!(timers.next_urgent(|rank| rank < (2, 0)), Time::from_nanos(2));
    assert_eq!(timers.most_urgent_due(Time::from_nanos(1)), Some((a, LAST_RANK)));
    timers.remove(b, resched);
    assert_eq!(timers.most_urgent_due(Time::NEVER), Some((d, (1, 0))));
    timers.rerank(c, (0, 1), resched);
    assert_eq!(timers.most_urgent_due(Time::NEVER), Some((a, (0, 1))), "a thread's fire in order");
}

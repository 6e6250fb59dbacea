//! Who gets a gate's permits when there are not enough.
//!
//! They are granted to the most urgent waiter, who is woken to come and take them. Until it does, a
//! more urgent newcomer takes them instead. Otherwise an urgent thread that unlocks and locks again
//! would wait for a lax one each time. A waiter that is suspended is granted none.

use std::collections::{BTreeMap, BTreeSet, BinaryHeap};
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use sched_policies::Urgency;

use super::gate::{Claim, Crowded, Holding, Identity, Kind, Permits};
use super::mirror::{Chores, Member, Mirrors};
use crate::domain::{ThreadAddress, current};
use crate::scheduler::{NO_URGENCY, WaitRank};

/// Orders waiters that are equally urgent, and names each.
pub(super) type Turn = u64;

/// That of a waiter outside any runtime.
const STRANGER: Urgency = Urgency::level(0);

pub(super) struct Crowd {
    kind: Kind,
    own: Weak<Crowded>,
    last_turn: Turn,
    waiters: BTreeMap<Turn, Waiter>,
    /// The grants that have yet to be taken, by the turn of their waiters.
    grants: BTreeMap<Turn, Holding>,
    /// The waiters outside any runtime: first the others, then the readers.
    strangers: [BTreeSet<Turn>; 2],
    mirrors: Mirrors,
}

struct Waiter {
    claim: Claim,
    member: Option<Member>,
    /// Taken when it is used.
    waker: Option<Waker>,
    /// A grant that everybody got, and that nobody else therefore needs.
    is_let_through: bool,
}

impl Crowd {
    pub(super) fn new(identity: Identity, own: Weak<Crowded>) -> Crowd {
        let what = match identity.kind {
            Kind::Mutex => "mutex",
            Kind::RwLock => "read-write lock",
            Kind::Semaphore => "semaphore",
            Kind::Signal(what) => what,
        };
        let at = identity.made_at;
        let name: Arc<str> = match identity.name {
            Some(name) => format!("{what} {name:?}").into(),
            None => format!("the {what} made at {}:{}", at.file(), at.line()).into(),
        };
        Crowd {
            kind: identity.kind,
            own,
            last_turn: 0,
            waiters: BTreeMap::new(),
            grants: BTreeMap::new(),
            strangers: Default::default(),
            mirrors: Mirrors::new(name, identity.kind),
        }
    }

    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.waiters.len() - self.grants.len()
    }

    #[inline]
    pub(super) fn is_anyone_waiting(&self) -> bool {
        self.waiting() > 0
    }

    #[cfg(test)]
    pub(super) fn waiting_threads(&self) -> Vec<ThreadAddress> {
        let waiting = self.waiters.iter().filter(|(turn, _)| !self.grants.contains_key(turn));
        waiting.filter_map(|(_, waiter)| waiter.member.as_ref().map(Member::address)).collect()
    }

    /// Adds the caller to the waiters. It may be granted its claim at once.
    pub(super) fn join(
        &mut self,
        claim: Claim,
        permits: &mut Permits,
        chores: &mut Chores,
    ) -> Turn {
        self.last_turn += 1;
        let (turn, member) = (self.last_turn, self.caller(chores));
        // A signal is for those who waited when it came.
        if !matches!(self.kind, Kind::Signal(_)) {
            self.revoke_outranked(member.as_ref(), claim, permits, chores);
        }
        self.waiters.insert(turn, Waiter { claim, member, waker: None, is_let_through: false });
        self.enlist(turn, permits, chores);
        self.admit(permits, chores);
        turn
    }

    /// Meets `claim` at once, if all who wait are suspended.
    pub(super) fn try_pass(
        &mut self,
        claim: Claim,
        permits: &mut Permits,
        chores: &mut Chores,
    ) -> Option<Holding> {
        let is_free = permits.available >= claim.permits
            && [false, true].into_iter().all(|is_read| self.first_awake(is_read, chores).is_none());
        is_free.then(|| self.seat(claim.permits, current::thread(), permits, chores))
    }

    /// A waiter has been suspended or resumed.
    pub(super) fn review_suspensions(&mut self, permits: &mut Permits, chores: &mut Chores) {
        let is_suspended = |turn: &Turn| {
            let Waiter { member, is_let_through, .. } = &self.waiters[turn];
            !is_let_through && member.as_ref().is_some_and(|member| member.key() == NO_URGENCY)
        };
        for turn in Vec::from_iter(self.grants.keys().copied().filter(is_suspended)) {
            if !matches!(self.kind, Kind::Signal(_)) {
                self.revoke(turn, permits, chores);
                self.enlist(turn, permits, chores);
            } else if self.first_awake(false, chores).is_some() {
                // It may have seen its signal already, so another gets a copy.
                self.waiter(turn).is_let_through = true;
                permits.available += 1;
            }
        }
        self.admit(permits, chores);
    }

    /// Ready once `turn` has a grant.
    pub(super) fn poll(
        &mut self,
        turn: Turn,
        waker: Waker,
        permits: &mut Permits,
        chores: &mut Chores,
    ) -> Poll<()> {
        let old = self.waiter(turn).waker.replace(waker);
        chores.discard(old);
        // The future may have been moved to another thread.
        if self.waiter(turn).member.as_ref().map(Member::address) != current::thread() {
            let grant = self.grants.remove(&turn);
            match &grant {
                Some(grant) => self.unseat(grant, permits, chores),
                None => self.delist(turn, chores),
            }
            let new = self.caller(chores);
            let old = std::mem::replace(&mut self.waiter(turn).member, new);
            chores.discard_member(old);
            match grant {
                Some(grant) => {
                    let grant = self.seat(grant.permits, current::thread(), permits, chores);
                    self.grants.insert(turn, grant);
                }
                None => {
                    self.enlist(turn, permits, chores);
                    self.admit(permits, chores);
                }
            }
        }
        if !self.grants.contains_key(&turn) {
            return Poll::Pending;
        }
        chores.discard(self.waiter(turn).waker.take());
        Poll::Ready(())
    }

    /// Follows a ready [`Crowd::poll`], under the same lock.
    pub(super) fn take_grant(&mut self, turn: Turn, chores: &mut Chores) -> Holding {
        chores.discard_member(self.waiters.remove(&turn).and_then(|waiter| waiter.member));
        self.grants.remove(&turn).expect("it has been granted")
    }

    pub(super) fn cancel(&mut self, turn: Turn, permits: &mut Permits, chores: &mut Chores) {
        match self.grants.remove(&turn) {
            Some(grant) if self.waiter(turn).is_let_through => {
                self.unseat(&Holding { permits: 0, ..grant }, permits, chores);
            }
            Some(grant) => self.unseat(&grant, permits, chores),
            None => self.delist(turn, chores),
        }
        let waiter = self.waiters.remove(&turn).expect("a waiter is cancelled once");
        chores.discard(waiter.waker);
        chores.discard_member(waiter.member);
        self.admit(permits, chores);
    }

    pub(super) fn release(
        &mut self,
        holding: &Holding,
        permits: &mut Permits,
        chores: &mut Chores,
    ) {
        self.unseat(holding, permits, chores);
        // After a writer come the readers that are ahead of the next writer, and no others until that
        // has had its turn. So no stream of readers can starve it.
        if holding.permits > 1 {
            let writer = self.first(false, chores);
            self.grant_each(permits, chores, |crowd, chores| {
                let reader = crowd.first_awake(true, chores)?;
                writer.is_none_or(|writer| reader < writer).then_some(reader.1)
            });
        }
        self.admit(permits, chores);
    }

    /// Grants as many claims as there are permits for.
    pub(super) fn admit(&mut self, permits: &mut Permits, chores: &mut Chores) {
        let mut left = permits.available;
        self.grant_each(permits, chores, |crowd, chores| {
            let (_, turn) = (left > 0).then(|| match crowd.kind {
                // It is not kept, so a suspended waiter would miss it.
                Kind::Signal(_) => crowd.first(false, chores),
                _ => crowd.first_awake(false, chores).or_else(|| crowd.first_awake(true, chores)),
            })??;
            left = left.checked_sub(crowd.waiter(turn).claim.permits)?;
            Some(turn)
        });
        if let Kind::Signal(_) = self.kind {
            permits.available = 0;
        }
    }

    /// Grants every waiter at a signal its claim.
    pub(super) fn open(&mut self, permits: &mut Permits, chores: &mut Chores) {
        permits.available = self.waiting();
        self.grant_each(permits, chores, |crowd, chores| {
            let (_, turn) = crowd.first(false, chores)?;
            crowd.waiter(turn).is_let_through = true;
            Some(turn)
        });
    }

    pub(super) fn seat(
        &mut self,
        count: usize,
        holder: Option<ThreadAddress>,
        permits: &mut Permits,
        chores: &mut Chores,
    ) -> Holding {
        let holder = holder.filter(|_| !matches!(self.kind, Kind::Signal(_)));
        let holding = permits.take(count, holder);
        holder.inspect(|&holder| self.mirrors.add_holder(holding.seat, holder, chores));
        holding
    }

    pub(super) fn unseat(&mut self, holding: &Holding, permits: &mut Permits, chores: &mut Chores) {
        permits.give_back(holding);
        self.mirrors.remove_holder(holding.seat, chores);
    }

    /// Grants the claims of the waiters that `next` names. All leave the line before any is seated,
    /// since each that leaves may change the urgency of every holder.
    fn grant_each(
        &mut self,
        permits: &mut Permits,
        chores: &mut Chores,
        mut next: impl FnMut(&mut Crowd, &mut Chores) -> Option<Turn>,
    ) {
        let mut turns = Vec::new();
        while let Some(turn) = next(self, chores) {
            self.delist(turn, chores);
            turns.push(turn);
        }
        for turn in turns {
            let Waiter { claim, member, waker, .. } = self.waiter(turn);
            chores.wake(waker.take());
            let (count, holder) = (claim.permits, member.as_ref().map(Member::address));
            let holding = self.seat(count, holder, permits, chores);
            self.grants.insert(turn, holding);
        }
    }

    /// Takes back grants from less urgent waiters, the last first, until `claim` could be met.
    fn revoke_outranked(
        &mut self,
        newcomer: Option<&Member>,
        claim: Claim,
        permits: &mut Permits,
        chores: &mut Chores,
    ) {
        // A reader leaves a writer its turn.
        if self.grants.is_empty() || claim.is_read {
            return;
        }
        let key = |member: Option<&Member>| member.map_or(STRANGER.sort_key(), Member::key);
        let ranks = self.grants.keys().map(|turn| (key(self.waiters[turn].member.as_ref()), *turn));
        let (mut ranks, own) = (BinaryHeap::from_iter(ranks), key(newcomer));
        let mut revoked = Vec::new();
        while permits.available < claim.permits
            && let Some((_, turn)) = ranks.pop().filter(|&(last, _)| own < last)
        {
            self.revoke(turn, permits, chores);
            revoked.push(turn);
        }
        revoked.into_iter().rev().for_each(|turn| self.enlist(turn, permits, chores));
    }

    fn revoke(&mut self, turn: Turn, permits: &mut Permits, chores: &mut Chores) {
        let grant = self.grants.remove(&turn).expect("it has just been found");
        self.unseat(&grant, permits, chores);
    }

    fn caller(&self, chores: &mut Chores) -> Option<Member> {
        Member::current(self.own.upgrade().expect("its gate is in use").into(), chores)
    }

    fn first_awake(&self, is_read: bool, chores: &mut Chores) -> Option<WaitRank> {
        self.first(is_read, chores).filter(|rank| rank.0 != NO_URGENCY)
    }

    fn first(&self, is_read: bool, chores: &mut Chores) -> Option<WaitRank> {
        let stranger = self.strangers[usize::from(is_read)].first();
        let stranger = stranger.map(|&turn| (STRANGER.sort_key(), turn));
        stranger.into_iter().chain(self.mirrors.first(is_read, chores)).min()
    }

    fn enlist(&mut self, turn: Turn, permits: &Permits, chores: &mut Chores) {
        let Waiter { claim, member, .. } = &self.waiters[&turn];
        match member {
            Some(member) => self.mirrors.add_waiter((turn, claim.is_read), member, permits, chores),
            None => drop(self.strangers[usize::from(claim.is_read)].insert(turn)),
        }
    }

    fn delist(&mut self, turn: Turn, chores: &mut Chores) {
        if !self.strangers.iter_mut().any(|line| line.remove(&turn)) {
            self.mirrors.remove_waiter(turn, chores);
        }
    }

    fn waiter(&mut self, turn: Turn) -> &mut Waiter {
        self.waiters.get_mut(&turn).expect("a turn stands until it is taken or cancelled")
    }
}

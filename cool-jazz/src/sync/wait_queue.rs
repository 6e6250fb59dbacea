//! Who gets a raw semaphore's permits when there are not enough.
//!
//! They are granted to the most urgent waiter, who is woken to come and take them. Until it does, a
//! more urgent newcomer takes them instead. Otherwise an urgent thread that unlocks and locks again
//! would wait for a lax one each time. A waiter that is suspended is granted none.
//!
//! A crowd is woken in pieces, the most urgent first. Whoever began goes on until the end, but may be
//! lax and be preempted. So each waiter that it has woken does a piece too, being at least as urgent
//! as those who are left.

use std::cmp::Reverse;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};

use cool_jazz_collections::{Id, Place, RankedQueue, Slab, pooled};

use super::after_unlock::AfterUnlock;
use super::label::{SemaphoreKind, SemaphoreLabel};
use super::line::{Description, Line, Owner, WaiterId, WaiterKind};
use super::permits::{HeldPermits, PermitRequest, Permits};
use crate::domain::{ThreadAddress, current};
use crate::scheduler::{NO_URGENCY, SuspensionWatcher, WaitRank};

/// How many waiters are woken, or sent back, in one hold of the raw semaphore's lock.
const PIECE: usize = 16;

/// Up to this many grants are all ranked afresh before one is taken back.
const FEW_GRANTS: usize = 16;

type LineId = Id<Line>;
type KeyedWaiter = ((u64, u64), WaiterId);

pub(super) struct WaitQueue {
    pub(super) permits: Permits,
    kind: SemaphoreKind,
    description: Description,
    own: Weak<dyn SuspensionWatcher>,
    last_serial: u64,
    /// `None` in a slot that has been released.
    waiters: Slab<WaiterKind, Option<Waiter>>,
    /// A signal for everybody closes the line that it finds, which stays until all in it are woken.
    lines: Slab<Line, (Line, Option<Signal>)>,
    /// The lines that newcomers join: first that of the others, then that of the readers.
    open: [LineId; 2],
    /// How many are in those.
    waiting: usize,
    /// The grants that have yet to be taken and that another could use, the least urgent first. A
    /// rank is as it was when it was last looked at.
    grants: RankedQueue<Reverse<WaitRank>, WaiterId>,
    /// A writer has let go, and the readers that are ahead of the next have yet to get in.
    is_admitting_readers: bool,
    /// Somebody is going to come back to grant more.
    is_granting: bool,
    rest: Option<Rest>,
}

struct Waiter {
    request: PermitRequest,
    serial: u64,
    owner: Owner,
    /// Taken when it is used.
    waker: Option<Waker>,
    /// The one that it is in, or was last in.
    line: LineId,
    /// With its place in `grants`, unless nobody else needs it.
    grant: Option<(HeldPermits, Option<Place>)>,
}

/// A closed line, and the serial number of the last waiter before it closed.
type Signal = (LineId, u64);

/// What the caller has to [come back](WaitQueue::resume) for, after a piece.
#[derive(Default)]
pub(super) struct Rest {
    grants: bool,
    /// A newcomer that takes back grants, with its serial number.
    revokes: Option<(WaiterId, u64)>,
    wakes: Option<Signal>,
}

impl WaitQueue {
    /// It has no permits yet.
    pub(super) fn new(label: SemaphoreLabel, own: Weak<dyn SuspensionWatcher>) -> WaitQueue {
        let what = match label.kind {
            SemaphoreKind::Mutex => "mutex",
            SemaphoreKind::RwLock => "read-write lock",
            SemaphoreKind::Semaphore => "semaphore",
            SemaphoreKind::Signal(what) => what,
        };
        let at = label.made_at;
        let name: Arc<str> = match label.name {
            Some(name) => format!("{what} {name:?}").into(),
            None => format!("the {what} made at {}:{}", at.file(), at.line()).into(),
        };
        let is_any_holder_enough = label.kind == SemaphoreKind::Semaphore;
        let mut lines = Slab::new();
        WaitQueue {
            permits: Permits::new(0),
            kind: label.kind,
            description: Description { name, is_any_holder_enough },
            own,
            last_serial: 0,
            waiters: Slab::new(),
            open: [(); 2].map(|()| lines.insert(Default::default())),
            lines,
            waiting: 0,
            grants: RankedQueue::new(),
            is_admitting_readers: false,
            is_granting: false,
            rest: None,
        }
    }

    #[inline]
    pub(super) fn waiting(&self) -> usize {
        self.waiting
    }

    #[cfg(test)]
    pub(super) fn waiting_threads(&self) -> Vec<ThreadAddress> {
        let all = (0..self.waiters.end()).filter_map(|index| self.waiters.at(index)?.as_ref());
        all.filter(|it| it.grant.is_none()).filter_map(|it| it.owner.address()).collect()
    }

    pub(super) fn take_rest(&mut self) -> Option<Rest> {
        self.rest.take()
    }

    /// Does the next piece.
    pub(super) fn resume(&mut self, rest: Rest, after: &mut AfterUnlock) {
        let is_waiting = |&(id, serial): &(WaiterId, u64)| {
            self.find(id).is_some_and(|it| it.serial == serial && it.grant.is_none())
        };
        if let Some((id, _)) = rest.revokes.filter(is_waiting) {
            // The newcomer donates to them by now, so their ranks are not looked at again.
            self.revoke_outranked(id, after, |queue, _| {
                queue.grants.peek().map(|(Reverse((key, _)), id)| (key, id))
            });
        }
        self.is_granting &= !rest.grants;
        match rest.wakes {
            Some(signal) => self.wake_signalled(signal, after),
            None => self.grant_available(after),
        }
    }

    /// Adds the caller to the waiters. It may be granted its request at once.
    pub(super) fn add_waiter(
        &mut self,
        request: PermitRequest,
        after: &mut AfterUnlock,
    ) -> WaiterId {
        self.last_serial += 1;
        let (id, serial, line) = (self.waiters.insert(None), self.last_serial, self.open[0]);
        let owner = self.caller(id, after);
        self.waiters[id] = Some(Waiter { request, serial, owner, waker: None, line, grant: None });
        // A signal is for those who waited when it came, and a reader leaves a writer its turn.
        if !self.is_signal() && !request.is_read && !self.grants.is_empty() {
            self.rerank_few_grants(after);
            self.revoke_outranked(id, after, WaitQueue::least_urgent_grant);
        }
        self.link(id, after);
        self.grant_available(after);
        id
    }

    /// Meets `request` at once, if all who wait are suspended.
    pub(super) fn try_bypass(
        &mut self,
        request: PermitRequest,
        after: &mut AfterUnlock,
    ) -> Option<HeldPermits> {
        let is_free = self.permits.available >= request.permits
            && [false, true].into_iter().all(|it| self.first_unsuspended(it, after).is_none());
        is_free.then(|| self.add_holder(request.permits, current::thread(), after))
    }

    /// The thread of `id` has been suspended or resumed. The id may be stale.
    pub(super) fn on_suspension_change(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        if self.find(id).is_some() {
            self.rerank_grant(id, after);
        }
        for _ in 0..PIECE {
            let Some((NO_URGENCY, id)) = self.least_urgent_grant(after) else { break };
            if !self.is_signal() {
                self.revoke(id, after);
                self.link(id, after);
            } else if self.first_unsuspended(false, after).is_some() {
                // It may have seen its signal already, so another gets a copy.
                let held = self.remove_grant(id).expect("it has just been found");
                self.waiter(id).grant = Some((held.used_up(), None));
                self.permits.available += 1;
            } else {
                break;
            }
        }
        self.grant_available(after);
    }

    /// Ready once `id` has a grant.
    pub(super) fn poll(&mut self, id: WaiterId, waker: Waker, after: &mut AfterUnlock) -> Poll<()> {
        let Waiter { line, grant, waker: old, .. } = self.waiter(id);
        let (line, is_in_line) = (*line, grant.is_none());
        after.discard(old.take());
        if is_in_line && self.lines[line].1.is_some() {
            self.give_signal(id, after);
        }
        if self.waiter(id).owner.address() != current::thread() {
            self.move_to_caller(id, after);
        }
        if self.waiter(id).grant.is_none() {
            self.waiter(id).waker = Some(waker);
            return Poll::Pending;
        }
        after.discard(Some(waker));
        Poll::Ready(())
    }

    /// Follows a ready [`WaitQueue::poll`], under the same lock.
    pub(super) fn take_grant(&mut self, id: WaiterId, after: &mut AfterUnlock) -> HeldPermits {
        let held = self.remove_grant(id).expect("it has been granted");
        self.help(id, after);
        self.remove_waiter(id, after);
        held
    }

    /// `id` has been woken, and so does a piece of waking those behind it.
    pub(super) fn help(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let line = self.waiter(id).line;
        if let Some(&(_, Some(signal))) = self.lines.get(line) {
            self.wake_piece(signal, after);
        } else if self.is_granting {
            self.grant_available(after);
        }
    }

    pub(super) fn cancel(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        match self.remove_grant(id) {
            Some(held) => {
                self.remove_holder(&held, after);
                self.help(id, after);
            }
            None => self.unlink(id, after),
        }
        self.remove_waiter(id, after);
        self.grant_available(after);
    }

    pub(super) fn release(&mut self, held: &HeldPermits, after: &mut AfterUnlock) {
        self.remove_holder(held, after);
        self.is_admitting_readers |= held.permits > 1;
        self.grant_available(after);
    }

    /// Grants as many requests as there are permits for.
    pub(super) fn grant_available(&mut self, after: &mut AfterUnlock) {
        // After a writer come the readers that are ahead of the next writer, and no others until that
        // has had its turn. So no stream of readers can starve it.
        if self.is_admitting_readers {
            let writer = self.first(false, after);
            self.is_admitting_readers = self.grant_each(after, |queue, after| {
                let reader = queue.first_unsuspended(true, after)?;
                writer.is_none_or(|writer| reader.0 < writer.0).then_some(reader)
            });
        }
        let may_have_more = self.is_admitting_readers
            || self.grant_each(after, |queue, after| match queue.is_signal() {
                // It is not kept, so a suspended waiter would miss it.
                true => queue.first(false, after),
                false => queue
                    .first_unsuspended(false, after)
                    .or_else(|| queue.first_unsuspended(true, after)),
            });
        if self.is_signal() {
            self.permits.available = 0;
        } else if may_have_more && !std::mem::replace(&mut self.is_granting, true) {
            self.rest.get_or_insert_default().grants = true;
        }
    }

    /// Grants every waiter at a signal its request. From now on none of them counts as waiting.
    pub(super) fn wake_all(&mut self, after: &mut AfterUnlock) {
        if std::mem::take(&mut self.waiting) > 0 {
            let line = std::mem::replace(&mut self.open[0], self.lines.reuse(Default::default));
            let signal = *self.lines[line].1.insert((line, self.last_serial));
            self.wake_signalled(signal, after);
        }
    }

    pub(super) fn add_holder(
        &mut self,
        count: usize,
        holder: Option<ThreadAddress>,
        after: &mut AfterUnlock,
    ) -> HeldPermits {
        let held = self.permits.take(count, holder.filter(|_| !self.is_signal()));
        if let Some(hold) = self.permits.shown_hold(&held) {
            self.open_lines().for_each(|line| line.add_hold(hold, after));
        }
        held
    }

    pub(super) fn remove_holder(&mut self, held: &HeldPermits, after: &mut AfterUnlock) {
        let (old, new) = (self.permits.shown_hold(held), self.permits.give_back(held));
        for line in self.open_lines() {
            old.inspect(|&old| line.remove_hold(old, after));
            new.inspect(|&new| line.add_hold(new, after));
        }
    }

    /// Grants the requests of the waiters that `next` names, while there are permits, and tells whether
    /// that took a whole piece. All leave the queue before any becomes a holder, since each that leaves
    /// may change the urgency of every holder.
    fn grant_each(
        &mut self,
        after: &mut AfterUnlock,
        next: impl Fn(&WaitQueue, &mut AfterUnlock) -> Option<(WaitRank, WaiterId)>,
    ) -> bool {
        let (mut granted, mut left) = ([None; PIECE], self.permits.available);
        for slot in &mut granted {
            let Some((rank, id)) = (left > 0).then(|| next(self, after)).flatten() else { break };
            let Some(rest) = left.checked_sub(self.waiter(id).request.permits) else { break };
            self.unlink(id, after);
            (*slot, left) = (Some((rank, id)), rest);
        }
        for &(rank, id) in granted.iter().map_while(Option::as_ref) {
            let Waiter { request, owner, waker, .. } = self.waiter(id);
            after.wake(waker.take());
            let (count, holder) = (request.permits, owner.address());
            let held = self.add_holder(count, holder, after);
            self.waiter(id).grant = Some((held, Some(self.grants.insert(Reverse(rank), id))));
        }
        granted[PIECE - 1].is_some()
    }

    fn wake_signalled(&mut self, signal: Signal, after: &mut AfterUnlock) {
        if self.wake_piece(signal, after) {
            self.rest.get_or_insert_default().wakes = Some(signal);
        }
    }

    /// Tells whether there may be more to wake.
    fn wake_piece(&mut self, signal: Signal, after: &mut AfterUnlock) -> bool {
        (0..PIECE).all(|_| {
            let line = self.lines.get(signal.0).filter(|line| line.1 == Some(signal));
            let first = line.and_then(|line| line.0.first(after));
            first.inspect(|&(_, id)| self.give_signal(id, after)).is_some()
        })
    }

    /// `id` is in a closed line.
    fn give_signal(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        self.unlink(id, after);
        let waiter = self.waiter(id);
        waiter.grant = Some((HeldPermits::NONE, None));
        after.wake(waiter.waker.take());
    }

    /// Takes back grants from less urgent waiters, the last first, until the request of `newcomer`
    /// could be met.
    fn revoke_outranked(
        &mut self,
        newcomer: WaiterId,
        after: &mut AfterUnlock,
        last: fn(&mut WaitQueue, &mut AfterUnlock) -> Option<KeyedWaiter>,
    ) {
        let Waiter { request, serial, owner, .. } = self.waiter(newcomer);
        let (wanted, serial, own) = (request.permits, *serial, owner.key(after));
        let mut revoked = [None; PIECE];
        for slot in &mut revoked {
            let last = (self.permits.available < wanted).then(|| last(self, after));
            let Some((_, id)) = last.flatten().filter(|&(last, _)| own < last) else { break };
            self.revoke(id, after);
            *slot = Some(id);
        }
        revoked.into_iter().rev().flatten().for_each(|id| self.link(id, after));
        if revoked[PIECE - 1].is_some() {
            self.rest.get_or_insert_default().revokes = Some((newcomer, serial));
        }
    }

    fn rerank_few_grants(&mut self, after: &mut AfterUnlock) {
        if (2..=FEW_GRANTS).contains(&self.grants.len()) {
            let mut all = pooled::Vec::new();
            self.grants.first_where(|_, id| {
                all.push(id);
                false
            });
            all.into_iter().for_each(|id| _ = self.rerank_grant(id, after));
        }
    }

    /// With the key that its waiter has now.
    fn least_urgent_grant(&mut self, after: &mut AfterUnlock) -> Option<KeyedWaiter> {
        for _ in 0..PIECE {
            let (Reverse((key, _)), id) = self.grants.peek()?;
            if !self.rerank_grant(id, after) {
                return Some((key, id));
            }
        }
        None
    }

    /// Tells whether its rank has changed.
    fn rerank_grant(&mut self, id: WaiterId, after: &mut AfterUnlock) -> bool {
        let Some(Waiter { owner, serial, grant: Some((_, Some(place))), .. }) =
            &mut self.waiters[id]
        else {
            return false;
        };
        let rank = Reverse((owner.key(after), *serial));
        let has_changed = rank != self.grants.get(*place).0;
        if has_changed {
            self.grants.remove(*place);
            *place = self.grants.insert(rank, id);
        }
        has_changed
    }

    fn revoke(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let held = self.remove_grant(id).expect("it has just been found");
        self.remove_holder(&held, after);
    }

    fn remove_grant(&mut self, id: WaiterId) -> Option<HeldPermits> {
        let (held, place) = self.waiter(id).grant.take()?;
        place.inspect(|&place| _ = self.grants.remove(place));
        Some(held)
    }

    /// The future of `id` has been moved to another thread.
    #[cold]
    fn move_to_caller(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let grant = self.waiter(id).grant.take();
        match &grant {
            Some((held, _)) => self.remove_holder(held, after),
            None => self.unlink(id, after),
        }
        let new = self.caller(id, after);
        std::mem::replace(&mut self.waiter(id).owner, new).discard(after);
        match grant {
            Some((held, place)) => {
                let held = self.add_holder(held.permits, current::thread(), after);
                self.waiter(id).grant = Some((held, place));
            }
            None => {
                self.link(id, after);
                self.grant_available(after);
            }
        }
    }

    /// It has no grant, and is in no line.
    fn remove_waiter(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let Waiter { owner, waker, .. } =
            self.waiters[id].take().expect("a waiter is removed once");
        self.waiters.release(id);
        after.discard(waker);
        owner.discard(after);
        // The memory of a crowd goes back.
        if self.waiters.is_empty() && self.waiters.end() > 4 * PIECE {
            (self.waiters, self.grants) = (Slab::new(), RankedQueue::new());
            self.open.into_iter().for_each(|line| self.lines[line] = Default::default());
        }
    }

    fn link(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let Waiter { request, serial, owner, line, .. } = self.waiters[id].as_mut().expect(STAYS);
        *line = self.open[usize::from(request.is_read)];
        self.lines[*line].0.add((id, *serial, owner), (&self.description, &self.permits), after);
        self.waiting += 1;
    }

    fn unlink(&mut self, id: WaiterId, after: &mut AfterUnlock) {
        let Waiter { owner, line: id, .. } = self.waiters[id].as_mut().expect(STAYS);
        let (line, signal) = &mut self.lines[*id];
        line.remove(owner, after);
        if signal.is_none() {
            self.waiting -= 1;
        } else if line.is_empty() {
            self.lines[*id] = Default::default();
            self.lines.release(*id);
        }
    }

    fn caller(&self, id: WaiterId, after: &mut AfterUnlock) -> Owner {
        Owner::current(self.own.upgrade().expect("its semaphore is in use"), id, after)
    }

    fn first_unsuspended(
        &self,
        is_read: bool,
        after: &mut AfterUnlock,
    ) -> Option<(WaitRank, WaiterId)> {
        self.first(is_read, after).filter(|((key, _), _)| *key != NO_URGENCY)
    }

    fn first(&self, is_read: bool, after: &mut AfterUnlock) -> Option<(WaitRank, WaiterId)> {
        self.lines[self.open[usize::from(is_read)]].0.first(after)
    }

    fn open_lines(&self) -> impl Iterator<Item = &Line> {
        self.open.iter().map(|&line| &self.lines[line].0)
    }

    fn is_signal(&self) -> bool {
        matches!(self.kind, SemaphoreKind::Signal(_))
    }

    /// The id may be stale.
    fn find(&self, id: WaiterId) -> Option<&Waiter> {
        self.waiters.get(id)?.as_ref()
    }

    fn waiter(&mut self, id: WaiterId) -> &mut Waiter {
        self.waiters[id].as_mut().expect(STAYS)
    }
}

const STAYS: &str = "a waiter stays until it takes its grant or is cancelled";

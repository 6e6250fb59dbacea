//! What a processor's standby is to do, and when: take the processor, stop whoever has lost it, and
//! lend its CPU to parked handlers, which may hold any lock.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use sched_policies::Time;

use super::Owners;
use crate::cpu::deadline;
use crate::cpu::effects::Effect;
use crate::cpu::idle::Idle;
use crate::cpu::state::ActivationState;
use crate::scheduler::{ActivationId, Scheduler};

/// How long a thread that has just made a more urgent one ready, as by a reply, has to reach an
/// await by itself. It nearly always does, at a hundredth of the cost of a preemption.
const GRACE: Duration = Duration::from_micros(50);
/// An urgent step that ends sooner gives the processor back before its victim has been disturbed.
/// It is just over the slice for which the kernel leaves the new owner alone.
const STOP_DELAY: Duration = Duration::from_micros(110);
/// Where owners are signalled, the standby has this long to make that needless.
pub(crate) const BACKSTOP_DELAY: Duration = Duration::from_micros(10);
/// For less, setting a user timer would only delay the standby.
const SOONEST_BACKSTOP: Duration = Duration::from_micros(100);

/// How often an owner is looked at while a handler is parked that is less urgent, or any other.
const URGENT_CHECK_PERIOD: Duration = Duration::from_micros(750);
const CHECK_PERIOD: Duration = Duration::from_millis(4);

/// For how long parked handlers run in place of an urgent owner that waits for a lock, and in place
/// of any other that is asleep. Then it loses its processor.
const LOCK_PATIENCE: Duration = Duration::from_millis(20);
const PATIENCE: Duration = Duration::from_millis(4);
/// Meanwhile they share each such round, and each has at least the shortest turn.
const ROUND: Duration = Duration::from_micros(400);
const SHORTEST_TURN: Duration = Duration::from_micros(50);

/// A waiter may also spin, so each parked handler gets a loan in every period while few are parked.
/// It is no multiple of a slice, at whose end the borrower would be given a processor on another CPU.
const LOAN_PERIOD: Duration = Duration::from_millis(11);
/// With more the period grows, so that loans take at most 4% of a CPU.
const LOAN_SPACING: Duration = Duration::from_micros(2500);
/// The average. A fixed length can end inside the same lock again and again.
const LOAN_NANOS: u64 = 100_000;

/// How much later than its standby a borrower ends its loan itself.
const BACKSTOP_SLACK: Duration = Duration::from_micros(200);

/// What a standby has found its processor's owner doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OwnerActivity {
    Runnable,
    WaitsForLock,
    Asleep,
}

/// What is known of a processor's owner.
#[derive(Clone, Copy)]
pub(super) struct Watch {
    /// It has come as a standby, and the next one must make it an ordinary kernel thread again.
    is_boosted: bool,
    /// The last owner has yet to be stopped.
    has_victim: bool,
    may_have_moved: bool,
    /// Since when it has been found asleep at every check, and in which step.
    asleep_since: Option<(Time, u64)>,
    /// The standby's timer may be set for a time that has been called off.
    is_timer_early: bool,
    /// When its user timer has been asked to fire.
    backstop: Time,
}

impl Watch {
    pub(super) const NONE: Watch = Watch {
        is_boosted: false,
        has_victim: false,
        may_have_moved: false,
        asleep_since: None,
        is_timer_early: false,
        backstop: Time::ZERO,
    };
}

impl Owners {
    /// Publishes when `p`, whose thread has run `since` then, is `due`. `own_clock` is there if the
    /// caller is its owner.
    #[inline]
    pub(in crate::cpu) fn publish(
        &mut self,
        p: usize,
        mut due: Time,
        since: Option<Time>,
        own_clock: Option<impl Fn() -> Time>,
    ) {
        let processor = self.table.processor(p);
        // A short step ends by itself sooner than it could be preempted.
        match since {
            Some(since) if due != Time::NEVER => due = processor.advance.preempt_at(due, since),
            _ => processor.advance.cancel(),
        }
        // A slice may have ended long before anybody wanted the processor.
        let may_be_over = due == Time::ZERO || (since.is_some() && due < processor.due());
        if let Some(clock) = own_clock.filter(|_| may_be_over)
            && let now = clock()
            && due <= now
        {
            due = processor.due().min(now + GRACE);
        }
        self.are_standbys_stale |= due < processor.due();
        processor.due.set(due);
    }

    /// When the standby of `p` has been told that it is due.
    #[inline]
    pub(in crate::cpu) fn published(&self, p: usize) -> Time {
        self.table.processor(p).due()
    }

    /// Whether that is by `latest`, or within the grace.
    pub(in crate::cpu) fn is_published_by(&self, p: usize, latest: Time, now: Time) -> bool {
        self.published(p) <= latest.max(now + GRACE)
    }

    /// Sees, as the lock is released, that each processor has a standby that will wake in time.
    #[inline]
    pub(in crate::cpu) fn update_standbys(&mut self, scheduler: &Scheduler) {
        if std::mem::take(&mut self.are_standbys_stale) || self.stopped.parked_count() > 0 {
            self.update_each_standby(scheduler);
        }
    }

    /// Whether a standby looks at the owner of `p` from time to time.
    pub(crate) fn is_watched(&self, p: usize) -> bool {
        self.spares.standby(p).is_some() && self.table.processor(p).check_at() != Time::NEVER
    }

    /// The owner of `p` goes to sleep. Its standby is spared a wake that it no longer needs.
    pub(crate) fn disarm(&mut self, p: usize) {
        (self.watches[p].is_timer_early, self.are_standbys_stale) = (true, true);
    }

    /// When the standby of `p` is to wake next.
    pub(crate) fn armed_deadline(&self, p: usize) -> Time {
        self.spares.standby(p).map_or(Time::NEVER, |id| self.table.activation(id).armed.get())
    }

    /// Has `standby` take `p`, if that is due and its `owner` can lose it.
    pub(crate) fn take_over(
        &mut self,
        scheduler: &mut Scheduler,
        (p, standby): (usize, ActivationId),
        (owner, is_asleep): (ActivationId, bool),
    ) -> bool {
        if self.spares.standby(p) != Some(standby)
            || self.owners[p] != Some(owner)
            || self.published(p) > scheduler.now()
        {
            return false;
        }
        let entry = self.table.activation(owner);
        if !is_asleep && !entry.is_preemptible() {
            entry.is_wanted.store(true, Relaxed);
            return false;
        }
        if !self.take_from_owner(scheduler, p, is_asleep) {
            return false;
        }
        self.spares.take_standby(p);
        // Otherwise that can wait until the urgent step is over, or for the check.
        if self.spares.count() == 0 {
            self.replenish(scheduler);
        }
        self.owners[p] = Some(standby);
        self.table.activation(standby).set(ActivationState::Owns(p));
        self.table.activation(standby).armed.clear();
        self.on_new_owner(scheduler, p);
        (self.watches[p].is_boosted, self.watches[p].has_victim) = (true, true);
        self.table.processor(p).check_at.set(scheduler.now() + STOP_DELAY);
        true
    }

    /// The standby of `p` has found its `owner` so. It ends the
    /// loans on that CPU, and begins the next if one is due.
    pub(crate) fn end_check(
        &mut self,
        scheduler: &mut Scheduler,
        idle: &mut Idle,
        (p, owner): (usize, ActivationId),
        activity: OwnerActivity,
    ) {
        let (now, steps) = (scheduler.now(), scheduler.steps(p));
        let is_asleep = activity != OwnerActivity::Runnable
            && self.owners[p] == Some(owner)
            && !idle.is_idle(p)
            && self.stopped.parked_count() > 0;
        // One that waits for a lock keeps its boost, to get its CPU back as soon as that is free.
        if !is_asleep {
            self.end_boost(p);
        }
        let watch = &mut self.watches[p];
        let since = watch.asleep_since.filter(|&(_, step)| step == steps).map_or(now, |it| it.0);
        watch.may_have_moved = false;
        watch.asleep_since = is_asleep.then_some((since, steps));
        let is_for_lock = activity == OwnerActivity::WaitsForLock && self.is_urgent(scheduler, p);
        let is_patient = now < since + if is_for_lock { LOCK_PATIENCE } else { PATIENCE };
        let loan = if is_asleep && is_patient {
            Some(SHORTEST_TURN.max(ROUND / self.stopped.parked_count() as u32))
        } else if now >= self.next_loan_at() {
            self.last_loan_at = now;
            let noise = now.as_nanos().wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32;
            Some(Duration::from_nanos(LOAN_NANOS / 2 + noise % LOAN_NANOS))
        } else {
            None
        };
        let next = loan.and_then(|_| self.stopped.next_parked(now));
        self.end_loans(p, next);
        self.table.processor(p).check_at.set(Time::NEVER);
        if let Some((id, length)) = next.zip(loan) {
            self.lend(id, p, if is_asleep { PATIENCE } else { length + BACKSTOP_SLACK });
            self.check_by(p, now + length);
        }
        if is_asleep && !is_patient {
            self.end_boost(p);
            self.retake(scheduler, idle, p);
        }
        self.replenish(scheduler);
        self.are_standbys_stale = true;
        scheduler.request_resched();
    }

    /// `id` is about to own `p` wherever it runs. If that is on another processor's CPU, the kernel will
    /// move one of the two owners, and their standbys must follow.
    pub(super) fn follow_borrower(&mut self, id: ActivationId, p: usize, now: Time) {
        if let Some(lender) = self.stopped.lender(id).filter(|&lender| lender != p) {
            for p in [p, lender] {
                self.watches[p].may_have_moved = true;
                self.check_by(p, now + STOP_DELAY);
            }
        }
    }

    pub(super) fn on_new_owner(&mut self, scheduler: &mut Scheduler, p: usize) {
        scheduler.invalidate_plan();
        scheduler.request_timer_check();
        let Watch { is_boosted, has_victim, .. } = self.watches[p];
        self.watches[p] = Watch { is_timer_early: is_boosted, has_victim, ..Watch::NONE };
        self.are_standbys_stale = true;
    }

    #[inline(never)]
    fn update_each_standby(&mut self, scheduler: &Scheduler) {
        let (now, parked) = (scheduler.now(), self.stopped.parked_count());
        for p in 0..scheduler.known_processors() {
            // Unless the step that has taken over is urgent, there is no hurry and no quick return.
            if self.watches[p].has_victim
                && scheduler.running(p).is_some()
                && !self.is_urgent(scheduler, p)
            {
                self.end_loans(p, None);
                self.end_boost(p);
                self.replenish(scheduler);
                self.watches[p].is_timer_early = true;
            }
            let watch = self.watches[p];
            let owner = self.owners[p].map_or(0, ActivationId::index);
            self.table.processor(p).owner.store(owner, Relaxed);
            let is_busy = parked > 0 && scheduler.running(p).is_some();
            let needs_check =
                watch.is_boosted || watch.may_have_moved || self.stopped.has_borrower(p);
            if !needs_check && (watch.is_timer_early || !is_busy) {
                self.table.processor(p).check_at.set(Time::NEVER);
            }
            if needs_check || is_busy {
                let is_urgent = needs_check || self.is_urgent(scheduler, p);
                let period = if is_urgent { URGENT_CHECK_PERIOD } else { CHECK_PERIOD };
                let loan_at = if needs_check { Time::NEVER } else { self.next_loan_at() };
                self.check_by(p, loan_at.min(now + period));
            }
        }
        deadline::complete_publishing();
        (0..scheduler.known_processors()).for_each(|p| self.appoint_standby(p));
        (0..scheduler.known_processors()).for_each(|p| self.arm_standby(scheduler, p));
    }

    /// With too few to go round, those processors get one that are due first.
    fn appoint_standby(&mut self, p: usize) {
        let wakes_at = |p| self.table.processor(p).wakes_at();
        if self.spares.standby(p).is_none() && wakes_at(p) != Time::NEVER {
            self.spares.appoint(p, |other| wakes_at(other) > wakes_at(p));
            self.watches[p].is_timer_early = true;
        }
    }

    fn arm_standby(&mut self, scheduler: &Scheduler, p: usize) {
        let table = &*self.table;
        let (due, at) = (table.processor(p).due(), table.processor(p).wakes_at());
        let is_early = std::mem::take(&mut self.watches[p].is_timer_early);
        let Some(standby) = self.spares.standby(p).map(|id| table.activation(id)) else {
            self.end_loans(p, None);
            self.end_boost(p);
            if due <= scheduler.now() {
                self.note_shortage();
            }
            return;
        };
        let was_armed = is_early && standby.armed.get() < at && standby.armed.clear();
        if standby.armed.move_earlier(at) || was_armed {
            let is_now = at == Time::ZERO;
            self.effects.push_for(standby, Effect::Standby { id: standby.id, p, is_now });
        }
        let Some(owner) = self.owners[p].map(|id| table.activation(id)) else { return };
        let (now, backstop) = (scheduler.now(), &mut self.watches[p].backstop);
        if table.signals_owners.load(SeqCst) {
            if owner.armed.move_earlier(due + BACKSTOP_DELAY) {
                self.effects.push_for(owner, Effect::SetTimer(owner.id));
            }
        } else if (now + SOONEST_BACKSTOP..Time::NEVER).contains(&due)
            && !(now..=due).contains(backstop)
        {
            *backstop = due;
            self.effects.push(Effect::Backstop(owner.id, due));
        }
        // Only while it has to stay ahead of its victim is it worth delaying the standby.
        let is_ahead = || self.stopped.has_borrower(p) && self.is_urgent(scheduler, p);
        if self.watches[p].is_boosted && (due == Time::ZERO || (due != Time::NEVER && !is_ahead()))
        {
            self.end_boost(p);
        }
    }

    fn end_boost(&mut self, p: usize) {
        if std::mem::take(&mut self.watches[p].is_boosted) {
            self.owners[p].inspect(|&owner| self.effects.push(Effect::EndBoost(owner)));
        }
    }

    /// When a parked handler is next lent a CPU, though nobody seems to wait for it.
    fn next_loan_at(&self) -> Time {
        (self.stopped.parked_since() + LOAN_PERIOD).max(self.last_loan_at + LOAN_SPACING)
    }

    fn is_urgent(&self, scheduler: &Scheduler, p: usize) -> bool {
        scheduler.running(p).is_some_and(|thread| self.stopped.is_outranked_by(scheduler, thread))
    }

    fn check_by(&mut self, p: usize, at: Time) {
        let processor = self.table.processor(p);
        processor.check_at.set(processor.check_at().min(at));
    }

    /// If the standby is late to end the loan, the borrower does so itself at the `limit`.
    fn lend(&mut self, id: ActivationId, p: usize, limit: Duration) {
        let borrower = self.table.activation(id);
        borrower.loan_limit.store(limit.as_nanos() as u32, Relaxed);
        self.stopped.add_borrower(id, p);
        self.effects.push_for(borrower, Effect::Wake { id, on: Some(p) });
        if !borrower.change(ActivationState::Parked, ActivationState::OnLoan) {
            self.effects.replace_last(Effect::Wake { id, on: None });
        }
    }

    fn end_loans(&mut self, p: usize, kept: Option<ActivationId>) {
        self.watches[p].has_victim = false;
        self.stopped.retain_borrowers(p, |id| {
            if Some(id) != kept {
                self.effects.push_for(self.table.activation(id), Effect::Stop(id));
            }
            Some(id) == kept
        });
    }
}

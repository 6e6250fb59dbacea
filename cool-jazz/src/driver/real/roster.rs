mod check;
mod plan;

use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::activation::{Activation, Standing};
use super::duties::{Duties, Duty};
use super::idle::{Bed, Idle, members};
use super::polling::Polling;
use super::{Crew, MAX_PROCESSORS};
use crate::domain::current;
use crate::scheduler::{Eligible, Host, Scheduler};

/// Which activation holds each processor. It lives under the scheduler's lock.
pub(crate) struct Roster {
    pub(super) idle: Idle,
    pub(super) polling: Polling,
    /// A signal handler passes a processor on without the lock, and the taker then corrects this.
    holders: [Option<Host>; MAX_PROCESSORS],
    /// The processors that no activation could be found for.
    orphans: u64,
    /// The processors whose lanes say anything but "never".
    published: u64,
    pub(super) duties: Duties,
    /// The watchdog must be woken if work waits before this time.
    pub(super) watchdog_rests_until: Time,
    /// Work has waited for a processor since the watchdog last looked.
    pub(super) has_work_waited: bool,
    /// The kernel thread that can lock the scheduler without leaving fast mode.
    pub(crate) fast_mode_owner: usize,
}

impl Roster {
    pub(crate) fn new(processors: usize, hand_off: Duration) -> Roster {
        Roster {
            idle: Idle::new(hand_off),
            polling: Polling::new(),
            holders: [None; MAX_PROCESSORS],
            orphans: (0..processors).fold(0, |set, p| set | 1 << p),
            published: 0,
            duties: Duties::default(),
            watchdog_rests_until: Time::ZERO,
            has_work_waited: false,
            fast_mode_owner: 0,
        }
    }

    #[inline]
    pub(crate) fn has_duties(&self) -> bool {
        !self.duties.is_empty()
    }

    pub(crate) fn take_duties(&mut self) -> Duties {
        std::mem::take(&mut self.duties)
    }

    /// Decides, as the lock is released, which processors to wake or interrupt.
    #[inline]
    pub(crate) fn reschedule(&mut self, scheduler: &mut Scheduler, crew: &Crew) {
        let mut is_crowded = true;
        if self.idle.has_sleepers() {
            let is_on_processor = || own_holding(crew).is_some();
            if let Some(p) = self.idle.rouse_if_needed(scheduler, is_on_processor) {
                self.ring(p, crew);
            }
            // The idle processor will take whatever comes, unless it may not.
            is_crowded = scheduler.has_affinities();
        }
        if scheduler.has_listeners()
            && let Some(by) = self.brief_lookout(crew, |it, idle| it.review(scheduler, idle))
        {
            self.duties.push(Duty::RingLookout(by), crew);
        }
        let waits_from = if is_crowded { scheduler.work_waits_from() } else { Time::NEVER };
        if waits_from != Time::NEVER {
            self.has_work_waited |= waits_from == Time::ZERO;
            if waits_from < self.watchdog_rests_until {
                self.wake_watchdog(crew);
            }
        }
        let is_needed = scheduler.must_clear_a_processor() || waits_from != Time::NEVER;
        if (is_needed || self.published != 0) && !scheduler.is_plan_valid() {
            self.plan(scheduler, crew, is_needed);
        }
        scheduler.leave_fast_mode();
        let is_planned = || waits_from == Time::ZERO && scheduler.processors() == 1;
        let looks_at = match is_crowded {
            false => self.idle.next_look(),
            true if crew.settings.signal.is_none() => is_planned().then_some(Time::NEVER),
            true => (is_planned() && scheduler.is_plan_valid()).then(|| crew.lane(0).due()),
        };
        if (looks_at.is_some() || (is_crowded && waits_from == Time::NEVER))
            && let Some(p) = own_holding(crew)
        {
            scheduler.enter_fast_mode(p, looks_at);
            self.fast_mode_owner = current::activation_number();
        }
    }

    /// Lets `decide` change what the lookout waits for, and passes that on.
    pub(super) fn brief_lookout<T>(
        &mut self,
        crew: &Crew,
        decide: impl FnOnce(&mut Polling, &Idle) -> T,
    ) -> T {
        let heard_urgent = self.polling.hears_urgent();
        let decision = decide(&mut self.polling, &self.idle);
        if self.polling.hears_urgent() != heard_urgent {
            crew.lookout.get().inspect(|lookout| lookout.hear_urgent(!heard_urgent));
            self.duties.push(Duty::SettleLookout, crew);
        }
        decision
    }

    pub(super) fn holder(&self, p: usize) -> Option<Host> {
        self.holders[p]
    }

    pub(super) fn has_orphans(&self) -> bool {
        self.orphans != 0
    }

    /// Tells the scheduler that a signal handler has passed `p` to `taker`, if that is so.
    pub(super) fn take_over(
        &mut self,
        scheduler: &mut Scheduler,
        crew: &Crew,
        p: usize,
        taker: Host,
    ) {
        let giver = self.holders[p].replace(taker).filter(|&giver| giver != taker);
        scheduler.invalidate_plan();
        scheduler.request_resched();
        // The giver may have ended its step on a loan, and then there is nothing to tell.
        let (Some(giver), Some(thread)) = (giver, scheduler.stepping(p)) else { return };
        if crew.activation(giver).standing() == Standing::Adrift {
            crew.counts.undeclared_blocks.fetch_add(1, Relaxed);
            scheduler.block(thread, giver, false);
        } else {
            crew.counts.preemptions.fetch_add(1, Relaxed);
            scheduler.preempt(p, thread, giver);
        }
    }

    /// Finds another holder for `p`, whose holder cannot go on with it.
    pub(super) fn place(
        &mut self,
        scheduler: &mut Scheduler,
        crew: &Crew,
        p: usize,
        is_leaving: bool,
    ) {
        let chosen = scheduler.choose(p, Eligible::All);
        self.pass_on(scheduler, crew, (p, chosen), is_leaving);
    }

    /// Gives `p` to an activation that can run the thread chosen for it, or else idle with it.
    pub(super) fn pass_on(
        &mut self,
        scheduler: &mut Scheduler,
        crew: &Crew,
        (p, mut chosen): (usize, Option<ThreadId>),
        is_leaving: bool,
    ) {
        self.holders[p] = None;
        // The taker's timer is not set for it.
        scheduler.invalidate_plan();
        scheduler.request_timer_check();
        if p >= scheduler.processors() {
            return;
        }
        let host_of = |scheduler: &Scheduler, chosen: Option<_>| scheduler.host(chosen?);
        let taker = host_of(scheduler, chosen).map(|host| crew.activation(host));
        let taker = taker.or_else(|| crew.take_spare()).or_else(|| {
            scheduler.requeue(p, Why::Preempted);
            chosen = scheduler.choose(p, Eligible::Pinned);
            host_of(scheduler, chosen).map(|host| crew.activation(host))
        });
        let Some(taker) = taker else {
            self.orphans |= 1 << p;
            return;
        };
        self.holders[p] = Some(taker.host);
        let Some(thread) = chosen else {
            // A spare that is to idle need not be woken for that.
            taker.set(Standing::Holds(p));
            return self.idle.lie_in(p);
        };
        if scheduler.is_mid_step(thread) {
            scheduler.continue_step(p, thread);
        }
        if taker.standing.offer(p) {
            self.duties.push(Duty::HandOver { to: taker.host, p, is_leaving }, crew);
        }
    }

    /// Takes an idle processor from the activation that sleeps with it, without waking that.
    pub(super) fn take_idle(&mut self, scheduler: &Scheduler, crew: &Crew) -> Option<usize> {
        let p = self.idle.withdraw(scheduler)?;
        let sleeper = crew.activation(self.holders[p].take()?);
        sleeper.set(Standing::Spare);
        crew.add_spare(sleeper);
        Some(p)
    }

    /// `activation` has no step and no processor. A worker gets an orphan, or becomes a spare.
    pub(super) fn stand_by(
        &mut self,
        scheduler: &mut Scheduler,
        crew: &Crew,
        activation: &Activation,
    ) {
        let orphan = members(self.orphans).next().filter(|_| !activation.is_home);
        if let Some(p) = orphan {
            self.orphans &= !(1 << p);
            self.holders[p] = Some(activation.host);
            activation.set(Standing::Holds(p));
            return;
        }
        self.disarm(scheduler, crew, activation);
        activation.set(Standing::Spare);
        if !activation.is_home {
            crew.add_spare(activation);
            scheduler.note_spare();
        }
    }

    /// Spares an activation that has no step a signal that it no longer needs.
    pub(super) fn disarm(
        &mut self,
        scheduler: &mut Scheduler,
        crew: &Crew,
        activation: &Activation,
    ) {
        if activation.forget_timer() {
            self.duties.push(Duty::SetTimer(activation.host), crew);
        }
        scheduler.request_resched();
    }

    pub(super) fn place_orphans(&mut self, scheduler: &mut Scheduler, crew: &Crew) {
        members(std::mem::take(&mut self.orphans))
            .for_each(|p| self.place(scheduler, crew, p, false));
    }

    pub(crate) fn resize(&mut self, scheduler: &mut Scheduler, crew: &Crew, processors: usize) {
        scheduler.set_processors(processors);
        for p in 0..scheduler.known_processors() {
            self.orphans |= u64::from(self.holders[p].is_none()) << p;
            if p >= processors && self.idle.rouse_if_sleeping(p) {
                self.ring(p, crew);
            }
        }
        self.place_orphans(scheduler, crew);
        self.wake_watchdog(crew);
    }

    #[inline(never)]
    fn ring(&mut self, p: usize, crew: &Crew) {
        let duty = match (self.idle.bed(p), self.holders[p]) {
            (Bed::Futex, Some(holder)) => Duty::Ring(holder),
            _ => Duty::InterruptReactor,
        };
        self.duties.push(duty, crew);
    }

    #[cold]
    fn wake_watchdog(&mut self, crew: &Crew) {
        self.watchdog_rests_until = Time::ZERO;
        self.duties.push(Duty::WakeWatchdog, crew);
    }
}

/// The processor of `crew` that the calling kernel thread holds.
#[inline]
fn own_holding(crew: &Crew) -> Option<usize> {
    current::with_activation(|me| {
        match me.filter(|me| std::ptr::eq(me.crew(), crew))?.activation.standing() {
            Standing::Holds(p) => Some(p),
            _ => None,
        }
    })
}

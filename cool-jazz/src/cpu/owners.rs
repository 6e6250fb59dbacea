mod check;
mod plan;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::effects::{Effect, Effects};
use super::idle::{Idle, MAX_PROCESSORS, SleepSite, set_bits};
use super::polling::Polling;
use super::state::ActivationState;
use super::table::{ActivationEntry, ActivationTable};
use crate::scheduler::{ActivationId, Eligible, Scheduler};

/// Whoever is releasing the lock.
pub(crate) struct Caller<C> {
    /// The processor that it owns, if any.
    pub(crate) processor: Option<usize>,
    /// Tells it from others that lock.
    pub(crate) number: usize,
    /// Reads the time, which few decisions need.
    pub(crate) clock: C,
}

/// Which activation owns each processor. It lives under the scheduler's lock.
pub(crate) struct ProcessorOwners {
    pub(crate) idle: Idle,
    pub(crate) polling: Polling,
    /// A signal handler passes a processor on without the lock, and the new owner then corrects this.
    owners: [Option<ActivationId>; MAX_PROCESSORS],
    /// The processors that no activation could be found for.
    unowned: u64,
    /// The processors whose published deadlines are anything but "never".
    published: u64,
    pub(crate) effects: Effects,
    table: Arc<ActivationTable>,
    is_preemptive: bool,
    /// The watchdog must be woken if work waits before this time.
    pub(crate) watchdog_sleeps_until: Time,
    /// Work has waited for a processor since the watchdog last checked.
    pub(crate) has_work_waited: bool,
    /// The kernel thread that can lock the scheduler without leaving fast mode.
    pub(crate) fast_mode_owner: usize,
}

impl ProcessorOwners {
    pub(crate) fn new(
        table: Arc<ActivationTable>,
        processors: usize,
        hand_off: Duration,
        is_preemptive: bool,
    ) -> ProcessorOwners {
        ProcessorOwners {
            idle: Idle::new(hand_off),
            polling: Polling::new(),
            owners: [None; MAX_PROCESSORS],
            unowned: (0..processors).fold(0, |set, p| set | 1 << p),
            published: 0,
            effects: Effects::new(),
            table,
            is_preemptive,
            watchdog_sleeps_until: Time::ZERO,
            has_work_waited: false,
            fast_mode_owner: 0,
        }
    }

    /// Decides, as the lock is released, which processors to wake or interrupt.
    #[inline]
    pub(crate) fn reschedule(
        &mut self,
        scheduler: &mut Scheduler,
        caller: &Caller<impl Fn() -> Time>,
    ) {
        let mut is_saturated = true;
        if self.idle.has_sleepers() {
            if let Some(p) =
                self.idle.wake_if_needed(scheduler, caller.processor.is_some(), &caller.clock)
            {
                self.unpark(p);
            }
            // The idle processor will take whatever comes, unless it may not.
            is_saturated = scheduler.has_affinities();
        }
        if scheduler.has_io_waiters()
            && let Some(by) = self.update_io_thread(|it, idle| it.update(scheduler, idle))
        {
            self.effects.push(Effect::WakeIoThread(by));
        }
        let waits_from = if is_saturated { scheduler.work_waits_from() } else { Time::NEVER };
        if waits_from != Time::NEVER {
            self.has_work_waited |= waits_from == Time::ZERO;
            if waits_from < self.watchdog_sleeps_until {
                self.wake_watchdog();
            }
        }
        let is_needed = scheduler.must_clear_a_processor() || waits_from != Time::NEVER;
        if (is_needed || self.published != 0) && !scheduler.is_plan_valid() {
            self.plan(scheduler, caller, is_needed);
        }
        scheduler.leave_fast_mode();
        let is_planned = || waits_from == Time::ZERO && scheduler.processors() == 1;
        let check_at = match is_saturated {
            false => self.idle.next_check(),
            true if !self.is_preemptive => is_planned().then_some(Time::NEVER),
            true => {
                (is_planned() && scheduler.is_plan_valid()).then(|| self.table.processor(0).due())
            }
        };
        if (check_at.is_some() || (is_saturated && waits_from == Time::NEVER))
            && let Some(p) = caller.processor
        {
            scheduler.enter_fast_mode(p, check_at);
            self.fast_mode_owner = caller.number;
        }
    }

    /// Lets `decide` change what the I/O thread waits for, and passes that on.
    pub(crate) fn update_io_thread<T>(
        &mut self,
        decide: impl FnOnce(&mut Polling, &Idle) -> T,
    ) -> T {
        let polled_urgent = self.polling.polls_urgent();
        let decision = decide(&mut self.polling, &self.idle);
        if self.polling.polls_urgent() != polled_urgent {
            self.effects.push(Effect::UpdateIoThread);
        }
        decision
    }

    pub(crate) fn owner(&self, p: usize) -> Option<ActivationId> {
        self.owners[p]
    }

    pub(crate) fn has_unowned(&self) -> bool {
        self.unowned != 0
    }

    /// Tells the scheduler that a signal handler has passed `p` to `new_owner`, if that is so.
    pub(crate) fn take_over(
        &mut self,
        scheduler: &mut Scheduler,
        p: usize,
        new_owner: ActivationId,
    ) {
        let old_owner =
            self.owners[p].replace(new_owner).filter(|&old_owner| old_owner != new_owner);
        scheduler.invalidate_plan();
        scheduler.request_resched();
        // The old owner may have ended its step on a loan, and then there is nothing to tell.
        let (Some(old_owner), Some(thread)) = (old_owner, scheduler.stepping(p)) else { return };
        if self.table.activation(old_owner).state() == ActivationState::InSyscall {
            self.table.counts.undeclared_blocks.fetch_add(1, Relaxed);
            scheduler.block(thread, old_owner, false);
        } else {
            self.table.counts.preemptions.fetch_add(1, Relaxed);
            scheduler.preempt(p, thread, old_owner);
        }
    }

    /// Finds another owner for `p`, as the present one cannot go on with it.
    pub(crate) fn reassign(&mut self, scheduler: &mut Scheduler, p: usize, is_leaving: bool) {
        let chosen = scheduler.choose(p, Eligible::All);
        self.hand_over(scheduler, (p, chosen), is_leaving);
    }

    /// Gives `p` to an activation that can run the thread chosen for it, or else idle with it.
    pub(crate) fn hand_over(
        &mut self,
        scheduler: &mut Scheduler,
        (p, mut chosen): (usize, Option<ThreadId>),
        is_leaving: bool,
    ) {
        self.owners[p] = None;
        // The new owner's timer is not set for it.
        scheduler.invalidate_plan();
        scheduler.request_timer_check();
        if p >= scheduler.processors() {
            return;
        }
        let activation_of =
            |scheduler: &Scheduler, chosen: Option<_>| scheduler.activation_id(chosen?);
        let new_owner =
            activation_of(scheduler, chosen).or_else(|| self.take_spare()).or_else(|| {
                scheduler.requeue(p, Why::Preempted);
                chosen = scheduler.choose(p, Eligible::WithActivation);
                activation_of(scheduler, chosen)
            });
        let Some(new_owner) = new_owner.map(|id| self.table.activation(id)) else {
            self.unowned |= 1 << p;
            return;
        };
        self.owners[p] = Some(new_owner.id);
        let Some(thread) = chosen else {
            // A spare that is to idle need not be woken for that.
            new_owner.set(ActivationState::Owns(p));
            return self.idle.mark_asleep(p);
        };
        if scheduler.is_mid_step(thread) {
            scheduler.continue_step(p, thread);
        }
        if new_owner.state.offer(p) {
            self.effects.push(Effect::HandOver { to: new_owner.id, p, is_leaving });
        }
    }

    fn take_spare(&mut self) -> Option<ActivationId> {
        let spare = self.table.take_spare().map(|spare| spare.id);
        if spare.is_none() || self.table.has_few_spares() {
            self.effects.push(Effect::WakeWatchdog);
        }
        spare
    }

    /// Takes an idle processor from the activation that sleeps with it, without waking that.
    pub(crate) fn take_idle(&mut self, scheduler: &Scheduler) -> Option<usize> {
        let p = self.idle.withdraw(scheduler)?;
        let sleeper = self.table.activation(self.owners[p].take()?);
        sleeper.set(ActivationState::Spare);
        self.table.add_spare(sleeper);
        Some(p)
    }

    /// `activation` has no step and no processor. Unless it is a home, it gets an unowned processor
    /// or becomes a spare.
    pub(crate) fn become_spare(&mut self, scheduler: &mut Scheduler, activation: &ActivationEntry) {
        let unowned = set_bits(self.unowned).next().filter(|_| !activation.is_home);
        if let Some(p) = unowned {
            self.unowned &= !(1 << p);
            self.owners[p] = Some(activation.id);
            activation.set(ActivationState::Owns(p));
            return;
        }
        self.disarm(scheduler, activation);
        activation.set(ActivationState::Spare);
        if !activation.is_home {
            self.table.add_spare(activation);
            scheduler.note_spare();
        }
    }

    /// Spares an activation that has no step a signal that it no longer needs.
    pub(crate) fn disarm(&mut self, scheduler: &mut Scheduler, activation: &ActivationEntry) {
        if activation.clear_timer() {
            self.effects.set_timer(activation);
        }
        scheduler.request_resched();
    }

    pub(crate) fn reassign_unowned(&mut self, scheduler: &mut Scheduler) {
        set_bits(std::mem::take(&mut self.unowned))
            .for_each(|p| self.reassign(scheduler, p, false));
    }

    pub(crate) fn resize(&mut self, scheduler: &mut Scheduler, processors: usize) {
        scheduler.set_processors(processors);
        for p in 0..scheduler.known_processors() {
            self.unowned |= u64::from(self.owners[p].is_none()) << p;
            if p >= processors && self.idle.wake_if_sleeping(p) {
                self.unpark(p);
            }
        }
        self.reassign_unowned(scheduler);
        self.wake_watchdog();
    }

    #[inline(never)]
    fn unpark(&mut self, p: usize) {
        let effect = match (self.idle.site(p), self.owners[p]) {
            (SleepSite::Futex, Some(owner)) => Effect::Unpark(owner),
            _ => Effect::InterruptReactor,
        };
        self.effects.push(effect);
    }

    #[cold]
    fn wake_watchdog(&mut self) {
        self.watchdog_sleeps_until = Time::ZERO;
        self.effects.push(Effect::WakeWatchdog);
    }
}

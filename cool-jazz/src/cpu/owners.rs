//! Which activation owns each processor. A simulation has none of this.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::effects::{Effect, Effects};
use super::idle::{Idle, SleepSite};
use super::state::ActivationState;
use super::table::{ActivationEntry, ActivationTable, MAX_PROCESSORS};
use crate::scheduler::{ActivationId, Eligible, Scheduler};

/// How long a thread that has just made a more urgent one ready, as by a reply, has to reach an
/// await by itself. It nearly always does, at a hundredth of the cost of a preemption.
const GRACE: Duration = Duration::from_micros(50);

pub(crate) struct Owners {
    table: Arc<ActivationTable>,
    /// A signal handler passes a processor on without the lock, and the new owner then corrects this.
    owners: [Option<ActivationId>; MAX_PROCESSORS],
    /// The processors that no activation could be found for.
    unowned: u64,
    pub(crate) effects: Effects,
    /// The watchdog must be woken if work waits before this time.
    pub(crate) watchdog_sleeps_until: Time,
    /// Work has waited for a processor since the watchdog last checked.
    pub(crate) has_work_waited: bool,
}

impl Owners {
    pub(super) fn new(table: Arc<ActivationTable>, processors: usize) -> Owners {
        Owners {
            table,
            owners: [None; MAX_PROCESSORS],
            unowned: (0..processors).fold(0, |set, p| set | 1 << p),
            effects: Effects::new(),
            watchdog_sleeps_until: Time::ZERO,
            has_work_waited: false,
        }
    }

    pub(crate) fn owner(&self, p: usize) -> Option<ActivationId> {
        self.owners[p]
    }

    pub(crate) fn has_unowned(&self) -> bool {
        self.unowned != 0
    }

    #[inline]
    pub(super) fn can_afford_slices(&self, processors: usize) -> bool {
        self.table.can_afford_slices(processors)
    }

    /// Some thread waits for a processor from `waits_from` on, so an owner may need watching.
    #[inline]
    pub(super) fn note_waiting_work(&mut self, waits_from: Time) {
        self.has_work_waited |= waits_from == Time::ZERO;
        if waits_from < self.watchdog_sleeps_until {
            self.wake_watchdog();
        }
    }

    /// Tells the owner of `p`, whose thread has run `since` then, when it is `due`, and sees that a
    /// signal comes by then. `own_clock` is there if the caller is that owner.
    #[inline]
    pub(super) fn publish(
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
        if due == Time::NEVER {
            return processor.due.set(due);
        }
        match own_clock {
            Some(clock) if due == Time::ZERO => {
                due = processor.due().min(clock() + GRACE);
                processor.due.set(due);
            }
            Some(_) => processor.due.set(due),
            None => processor.due.publish(due),
        }
        let Some(owner) = self.owners[p].map(|id| self.table.activation(id)) else { return };
        let is_owner =
            matches!(owner.state(), ActivationState::Owns(_) | ActivationState::Promised(_));
        if is_owner && owner.request_timer(due) {
            self.effects.set_timer(owner);
        }
    }

    /// When the owner of `p` has been told that it is due.
    #[inline]
    pub(super) fn published(&self, p: usize) -> Time {
        self.table.processor(p).due()
    }

    /// Whether that is by `latest`, or within the grace.
    pub(super) fn is_published_by(&self, p: usize, latest: Time, now: Time) -> bool {
        self.published(p) <= latest.max(now + GRACE)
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
    pub(crate) fn reassign(
        &mut self,
        scheduler: &mut Scheduler,
        idle: &mut Idle,
        p: usize,
        is_leaving: bool,
    ) {
        let chosen = scheduler.choose(p, Eligible::All);
        self.hand_over(scheduler, idle, (p, chosen), is_leaving);
    }

    /// Gives `p` to an activation that can run the thread chosen for it, or else idle with it.
    pub(crate) fn hand_over(
        &mut self,
        scheduler: &mut Scheduler,
        idle: &mut Idle,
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
            return idle.mark_asleep(p);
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
    pub(crate) fn take_idle(&mut self, scheduler: &Scheduler, idle: &mut Idle) -> Option<usize> {
        let p = idle.withdraw(scheduler)?;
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

    pub(crate) fn reassign_unowned(&mut self, scheduler: &mut Scheduler, idle: &mut Idle) {
        set_bits(std::mem::take(&mut self.unowned))
            .for_each(|p| self.reassign(scheduler, idle, p, false));
    }

    /// The scheduler has a new number of processors.
    pub(super) fn resize(&mut self, scheduler: &mut Scheduler, idle: &mut Idle) {
        for p in 0..scheduler.known_processors() {
            self.unowned |= u64::from(self.owners[p].is_none()) << p;
        }
        self.reassign_unowned(scheduler, idle);
        self.wake_watchdog();
    }

    #[inline(never)]
    pub(super) fn unpark(&mut self, p: usize, site: SleepSite) {
        self.effects.push(match (site, self.owners[p]) {
            (SleepSite::Futex, Some(owner)) => Effect::Unpark(owner),
            _ => Effect::InterruptReactor,
        });
    }

    #[cold]
    fn wake_watchdog(&mut self) {
        self.watchdog_sleeps_until = Time::ZERO;
        self.effects.push(Effect::WakeWatchdog);
    }
}

fn set_bits(mut set: u64) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let first = (set != 0).then(|| set.trailing_zeros() as usize);
        set &= set.wrapping_sub(1);
        first
    })
}

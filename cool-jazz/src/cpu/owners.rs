//! Which activation owns each processor. A simulation has none of this.

mod standby;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use self::standby::Watch;
pub(crate) use self::standby::{BACKSTOP_DELAY, OwnerActivity};
use super::effects::{Effect, Effects};
use super::idle::{Idle, SleepSite};
use super::spares::{Spares, wanted_spares};
use super::state::ActivationState;
use super::stopped::Stopped;
use super::table::{ActivationEntry, ActivationTable, MAX_PROCESSORS};
use crate::scheduler::{ActivationId, Eligible, Scheduler};

/// Were so many to preempt their equals as they came back, the switches would hold urgent threads up.
const MANY_BLOCKED: usize = 64;
const FEW_PARKED: usize = 4;
const RUN_AMONG_MANY: Duration = Duration::from_millis(10);

pub(crate) struct Owners {
    table: Arc<ActivationTable>,
    owners: [Option<ActivationId>; MAX_PROCESSORS],
    /// The processors that no activation could be found for.
    unowned: u64,
    spares: Spares,
    stopped: Stopped,
    /// The threads that are now held back for want of an activation have been counted as a shortage.
    has_noted_starving: bool,
    watches: [Watch; MAX_PROCESSORS],
    /// Some standby may have to be appointed, or to wake at another time.
    are_standbys_stale: bool,
    last_loan_at: Time,
    pub(crate) effects: Effects,
    /// The watchdog must be woken if work waits before this time.
    pub(crate) watchdog_sleeps_until: Time,
    /// Work has waited for a processor since the watchdog last checked.
    pub(crate) has_work_waited: bool,
}

impl Owners {
    pub(super) fn new(table: Arc<ActivationTable>, processors: usize) -> Owners {
        table.processor_count.store(processors, Relaxed);
        Owners {
            spares: Spares::new(table.clone()),
            effects: Effects::new(table.max_activations),
            table,
            owners: [None; MAX_PROCESSORS],
            unowned: (0..processors).fold(0, |set, p| set | 1 << p),
            stopped: Stopped::new(),
            has_noted_starving: false,
            watches: [Watch::NONE; MAX_PROCESSORS],
            are_standbys_stale: false,
            last_loan_at: Time::ZERO,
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
        self.spares.can_afford_slices(processors)
    }

    /// Which threads may start a step, on a spare or on an activation that `is_at_hand`.
    #[inline]
    pub(crate) fn eligible(&self, scheduler: &Scheduler, is_at_hand: bool) -> Eligible {
        match self.spares.count() + usize::from(is_at_hand) {
            free if free > self.spares.reserve(scheduler.processors())
                && !self.has_blocked_most() =>
            {
                Eligible::All
            }
            0 => Eligible::None,
            _ => self.stopped.usual_urgency(scheduler).map_or(Eligible::All, Eligible::Above),
        }
    }

    /// For how long a thread is left alone for the sake of one that is no more urgent.
    pub(super) fn shortest_run(&self) -> Duration {
        // Without optimisation a switch can cost a whole slice, so that each would cause the next.
        let is_thrashing = cfg!(debug_assertions) && self.stopped.parked_count() > FEW_PARKED;
        let is_crowded = is_thrashing || self.stopped.blocked_count() > MANY_BLOCKED;
        if is_crowded { RUN_AMONG_MANY } else { Duration::ZERO }
    }

    #[inline]
    fn has_blocked_most(&self) -> bool {
        self.stopped.blocked_count() >= self.table.max_blocked
    }

    /// Gives a thread that was held back to the policy, if there is now an activation for it.
    #[cold]
    pub(super) fn release_starved(&mut self, scheduler: &mut Scheduler, idle: &Idle) {
        let can_run_any =
            |p: usize| self.owners[p].is_some_and(|it| !self.table.activation(it).is_home);
        let is_at_hand = (0..scheduler.processors()).any(|p| idle.is_idle(p) && can_run_any(p));
        scheduler.release_starved(self.eligible(scheduler, is_at_hand));
        if !std::mem::replace(&mut self.has_noted_starving, true) {
            self.table.has_blocked_most.fetch_or(self.has_blocked_most(), Relaxed);
            self.note_shortage();
        }
    }

    /// Some thread waits for a processor from `waits_from` on, so an owner may need watching.
    #[inline]
    pub(super) fn note_waiting_work(&mut self, waits_from: Time) {
        self.has_work_waited |= waits_from == Time::ZERO;
        if waits_from < self.watchdog_sleeps_until {
            self.wake_watchdog();
        }
    }

    /// The step of `thread` is about to make a declared call at `activation`.
    pub(crate) fn begin_blocking(
        &mut self,
        scheduler: &mut Scheduler,
        idle: &mut Idle,
        (activation, thread): (&ActivationEntry, ThreadId),
    ) {
        let state = activation.set(ActivationState::Blocking);
        self.stopped.block(activation.id, thread);
        scheduler.block(thread, activation.id, true);
        if let ActivationState::Owns(p) = state {
            self.reassign(scheduler, idle, p, false);
        }
    }

    /// That call has returned. The activation has a processor afterwards, or must park.
    pub(crate) fn end_blocking(
        &mut self,
        scheduler: &mut Scheduler,
        idle: &mut Idle,
        (activation, thread): (&ActivationEntry, ThreadId),
    ) {
        self.stopped.park(activation.id, thread, scheduler.now());
        scheduler.unblock(thread);
        self.reassign_unowned(scheduler, idle);
        // The activation that sleeps with an idle processor need not be woken to give it up.
        let Some(p) = idle.withdraw(scheduler) else { return };
        self.owners[p].take().inspect(|&sleeper| self.spares.add(sleeper));
        self.reassign(scheduler, idle, p, true);
    }

    /// Takes `p` from an owner that waits in the kernel, unless it is no longer in a step.
    pub(crate) fn retake(&mut self, scheduler: &mut Scheduler, idle: &mut Idle, p: usize) {
        if self.take_from_owner(scheduler, p, true) {
            self.reassign(scheduler, idle, p, false);
        }
    }

    /// Has the threads that have come back from undeclared calls wait for a processor.
    pub(crate) fn unblock_returned(&mut self, scheduler: &mut Scheduler) {
        let now = scheduler.now();
        scheduler.unblock_where(|thread, id| {
            let state = self.table.activation(id).state();
            let has_returned = matches!(state, ActivationState::Parked | ActivationState::OnLoan);
            has_returned.then(|| self.stopped.park(id, thread, now)).is_some()
        });
    }

    /// Finds another owner for `p`, as the present one cannot go on with it. If that `is_leaving` its
    /// CPU, the new one gets that.
    pub(crate) fn reassign(
        &mut self,
        scheduler: &mut Scheduler,
        idle: &mut Idle,
        p: usize,
        is_leaving: bool,
    ) {
        self.owners[p] = None;
        self.on_new_owner(scheduler, p);
        if p >= scheduler.processors() {
            return;
        }
        let chosen = scheduler.choose(p, self.eligible(scheduler, false));
        let own_activation = chosen.and_then(|thread| scheduler.activation_id(thread));
        let Some(id) = own_activation.or_else(|| self.take_spare(scheduler)) else {
            self.unowned |= 1 << p;
            return self.note_waiting_work(Time::ZERO);
        };
        self.owners[p] = Some(id);
        self.follow_borrower(id, p, scheduler.now());
        // One that is back from a declared call has had its sample.
        let is_victim = self.stopped.parked_at(id).is_some_and(|at| at < scheduler.now());
        self.stopped.remove(id);
        let new_owner = self.table.activation(id);
        let Some(thread) = chosen else {
            // A spare that is to idle need not be woken for that.
            new_owner.set(ActivationState::Owns(p));
            return idle.mark_asleep(p);
        };
        if scheduler.is_mid_step(thread) {
            scheduler.continue_step(p, thread);
        }
        // One that is on a loan is running user code, whose CPUs change only if processors are pinned.
        if !new_owner.change(ActivationState::OnLoan, ActivationState::Owns(p)) {
            self.effects.push_for(new_owner, Effect::Wake { id, on: is_leaving.then_some(p) });
            if new_owner.set(ActivationState::Owns(p)) == ActivationState::OnLoan {
                self.effects.replace_last(Effect::Wake { id, on: None });
                self.effects.push_for(new_owner, Effect::Pin(id));
            }
            return;
        }
        self.effects.push_for(new_owner, Effect::Pin(id));
        if is_victim {
            self.effects.push(Effect::Resample(id));
        }
        if new_owner.armed.clear() {
            self.effects.push_for(new_owner, Effect::SetTimer(id));
        }
    }

    /// `activation` has no step and no processor. Unless it is a home, it gets an unowned processor
    /// or becomes a spare.
    pub(crate) fn become_spare(&mut self, scheduler: &mut Scheduler, activation: &ActivationEntry) {
        self.stopped.remove(activation.id);
        self.has_noted_starving &= scheduler.has_starved();
        self.are_standbys_stale = true;
        // It may be what slices, or a thread that was held back, have been waiting for.
        scheduler.invalidate_plan();
        scheduler.request_resched();
        if activation.is_home {
            activation.set(ActivationState::Spare);
        } else if let Some(p) = set_bits(self.unowned).next() {
            self.unowned &= !(1 << p);
            self.owners[p] = Some(activation.id);
            activation.set(ActivationState::Owns(p));
        } else {
            self.spares.add(activation.id);
        }
    }

    /// Whether the spare `id`, which has long been unused, is not needed and has left the spares.
    pub(crate) fn retire(&mut self, scheduler: &Scheduler, id: ActivationId) -> bool {
        self.spares.count() > wanted_spares(scheduler.processors(), self.table.busy_count())
            && self.spares.retire(id)
    }

    pub(crate) fn reassign_unowned(&mut self, scheduler: &mut Scheduler, idle: &mut Idle) {
        set_bits(std::mem::take(&mut self.unowned))
            .for_each(|p| self.reassign(scheduler, idle, p, false));
    }

    /// The scheduler has a new number of processors.
    pub(super) fn resize(&mut self, scheduler: &mut Scheduler, idle: &mut Idle) {
        self.table.processor_count.store(scheduler.processors(), Relaxed);
        for p in 0..scheduler.known_processors() {
            self.unowned |= u64::from(self.owners[p].is_none()) << p;
        }
        self.reassign_unowned(scheduler, idle);
        self.wake_watchdog();
        self.effects.push(Effect::WakeSpawner);
    }

    #[inline(never)]
    pub(super) fn unpark(&mut self, p: usize, site: SleepSite) {
        self.effects.push(match (site, self.owners[p]) {
            (SleepSite::Futex, Some(owner)) => Effect::Unpark(owner),
            _ => Effect::InterruptReactor,
        });
    }

    /// Ends the ownership of whoever is in a step on `p`. False if nobody is.
    fn take_from_owner(&mut self, scheduler: &mut Scheduler, p: usize, is_asleep: bool) -> bool {
        let (Some(id), Some(thread)) = (self.owners[p], scheduler.stepping(p)) else {
            return false;
        };
        let next = if is_asleep { ActivationState::InSyscall } else { ActivationState::OnLoan };
        match self.table.activation(id).state.revoke(next) {
            ActivationState::InSyscall => self.note_undeclared_block(scheduler, id, thread),
            state => {
                self.table.counts.preemptions.fetch_add(1, Relaxed);
                scheduler.preempt(p, thread, id, self.can_afford_slices(scheduler.processors()));
                self.stopped.park(id, thread, scheduler.now());
                if state == ActivationState::OnLoan {
                    self.stopped.add_borrower(id, p);
                }
            }
        }
        let owner = self.table.activation(id);
        if owner.armed.clear() {
            self.effects.push_for(owner, Effect::SetTimer(id));
        }
        true
    }

    fn note_undeclared_block(&mut self, scheduler: &mut Scheduler, id: ActivationId, of: ThreadId) {
        self.table.counts.undeclared_blocks.fetch_add(1, Relaxed);
        self.stopped.block(id, of);
        scheduler.block(of, id, false);
        self.effects.push_for(self.table.activation(id), Effect::StopOnReturn(id));
    }

    fn take_spare(&mut self, scheduler: &Scheduler) -> Option<ActivationId> {
        let spare = self.spares.take();
        match spare {
            Some(_) => self.replenish(scheduler),
            None => self.note_shortage(),
        }
        spare
    }

    fn replenish(&mut self, scheduler: &Scheduler) {
        if self.spares.are_few(scheduler.processors()) {
            self.effects.push(Effect::WakeSpawner);
        }
    }

    #[cold]
    fn note_shortage(&mut self) {
        self.table.counts.shortages.fetch_add(1, Relaxed);
        self.effects.push(Effect::WakeSpawner);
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

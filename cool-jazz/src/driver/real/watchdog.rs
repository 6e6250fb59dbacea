//! A kernel thread for what no activation can do for itself. It makes spares, takes the processor
//! from a holder that is asleep or does not answer its signal, and tells the scheduler when such a
//! one is back. It also runs the relay. It sleeps for as long as no work waits for a processor.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use sched_policies::Time;

use super::activation::Standing;
use super::{Crew, MAX_PROCESSORS, staff};
use crate::domain::{Locked, Shared, SharedState};
use crate::platform::kernel_thread::{self, Tid};
use crate::scheduler::Host;
use crate::{platform, trace};

/// Each look costs tens of microseconds of CPU. Urgent work does not wait for it: its own signal
/// finds a blocked holder.
const PERIOD: Duration = Duration::from_millis(4);
/// A processor that has taken this many steps since the last look is not worth asking about.
const LIVELY: u64 = 64;

struct Watchdog<'a> {
    shared: &'a Arc<Shared>,
    crew: &'a Crew,
    next_look: Time,
    steps: [u64; MAX_PROCESSORS],
    /// Since when each processor has been due in the step counted in `steps`.
    overdue_since: [Time; MAX_PROCESSORS],
    /// The last reading of the CPU clock of each processor's holder.
    readings: [Option<Reading>; MAX_PROCESSORS],
    has_reported_cap: bool,
}

#[derive(Clone, Copy)]
struct Suspect {
    holder: Host,
    steps: u64,
    is_overdue: bool,
}

#[derive(Clone, Copy)]
struct Reading {
    tid: Tid,
    steps: u64,
    computed: Duration,
    at: Time,
}

pub(super) fn run(shared: &Arc<Shared>, crew: &Crew) {
    let (steps, overdue_since) = ([0; MAX_PROCESSORS], [Time::NEVER; MAX_PROCESSORS]);
    let mut watchdog = Watchdog {
        shared,
        crew,
        next_look: Time::ZERO,
        steps,
        overdue_since,
        readings: [None; MAX_PROCESSORS],
        has_reported_cap: false,
    };
    while !crew.is_stopping() {
        crew.relay.run();
        let until = watchdog.round();
        crew.watchdog_parker.park_until(until);
    }
}

impl Watchdog<'_> {
    /// Does its chores once, and tells when they are next due.
    fn round(&mut self) -> Time {
        let crew = self.crew;
        let mut locked = self.shared.lock();
        locked.tell_time();
        let SharedState { scheduler, roster, .. } = locked.state();
        let is_back =
            |host| matches!(crew.activation(host).standing(), Standing::Parked | Standing::OnLoan);
        scheduler.unblock_where(is_back);
        let (now, processors) = (scheduler.now(), scheduler.processors());
        let is_time = now >= self.next_look;
        if is_time {
            self.next_look = now + PERIOD;
            if roster.has_orphans() {
                scheduler.fire_timers();
            }
            // Not in every round, because failing to find a spare causes another.
            roster.place_orphans(scheduler, crew);
        }
        let is_crowded = !roster.idle.has_sleepers() || scheduler.has_affinities();
        let waits_from = if is_crowded { scheduler.work_waits_from() } else { Time::NEVER };
        let has_work_waited = roster.has_work_waited || waits_from <= now || roster.has_orphans();
        roster.has_work_waited &= !is_time;
        roster.watchdog_rests_until = if has_work_waited { Time::ZERO } else { waits_from };
        let until = if has_work_waited { self.next_look } else { waits_from + PERIOD };
        let mut suspects = [None; MAX_PROCESSORS];
        if is_time && waits_from <= now {
            (0..locked.known_processors()).for_each(|p| suspects[p] = self.suspect(&mut locked, p));
        }
        drop(locked);
        for (p, suspect) in suspects.into_iter().enumerate() {
            suspect.into_iter().for_each(|suspect| self.relieve(p, suspect));
        }
        self.report_cap();
        match staff::make_spares(self.shared, crew, processors) {
            Ok(()) => until,
            Err(_) => until.min(now + 4 * PERIOD),
        }
    }

    fn suspect(&mut self, locked: &mut Locked<'_>, p: usize) -> Option<Suspect> {
        let (now, steps) = (locked.now(), locked.steps(p));
        let taken = steps - std::mem::replace(&mut self.steps[p], steps);
        let is_due = self.crew.lane(p).due() <= now;
        let since = if taken == 0 { self.overdue_since[p] } else { Time::NEVER };
        self.overdue_since[p] = if is_due { since.min(now) } else { Time::NEVER };
        locked.stepping(p).filter(|_| taken < LIVELY)?;
        let holder = locked.state().roster.holder(p)?;
        // Without a spare it has answered, and could do nothing.
        let could_answer =
            self.crew.activation(holder).is_interruptible() && self.crew.spare_count() > 0;
        Some(Suspect { holder, steps, is_overdue: self.overdue_since[p] < now && could_answer })
    }

    /// Takes `p` from a holder that waits in the kernel, is stuck in a long call, or gets no CPU.
    fn relieve(&mut self, p: usize, suspect: Suspect) {
        let holder = self.crew.activation(suspect.holder);
        if !suspect.is_overdue && !self.is_asleep(p, holder.tid(), suspect.steps) {
            return;
        }
        let mut locked = self.shared.lock();
        let Some(thread) = locked.stepping(p).filter(|_| locked.steps(p) == suspect.steps) else {
            return;
        };
        if !holder.change(Standing::Holds(p), Standing::Adrift) {
            return;
        }
        self.crew.counts.undeclared_blocks.fetch_add(1, Relaxed);
        // Under the lock, so that it cannot come after the step has ended and cancelled it.
        holder.signal_on_return();
        locked.tell_time();
        let SharedState { scheduler, roster, .. } = locked.state();
        scheduler.block(thread, suspect.holder, false);
        roster.place(scheduler, self.crew, p, false);
    }

    /// Asking `/proc` takes a holder's CPU for tens of microseconds, so one that has computed for
    /// nearly all the time since the last look is spared that.
    ///
    /// Without `/proc`, or a descriptor to open it with, one that has hardly computed in one and the
    /// same step counts as asleep, though it may only be short of a CPU.
    fn is_asleep(&mut self, p: usize, tid: Tid, steps: u64) -> bool {
        let Some(computed) = kernel_thread::cpu_time(tid) else { return false };
        let new = Reading { tid, steps, computed, at: platform::now() };
        let (mut has_computed, mut has_rested) = (false, false);
        if let Some(old) = self.readings[p].replace(new).filter(|old| old.tid == tid) {
            let (computed, elapsed) = (new.computed.saturating_sub(old.computed), new.at - old.at);
            has_computed = computed + PERIOD / 10 >= elapsed;
            has_rested = old.steps == steps && computed < elapsed / 4;
        }
        !has_computed && kernel_thread::is_asleep(tid).unwrap_or(has_rested)
    }

    fn report_cap(&mut self) {
        let most = self.crew.settings.most_workers;
        let is_at_cap = self.crew.workers.load(Relaxed) >= most && self.crew.spare_count() == 0;
        if is_at_cap
            && self.crew.counts.shortages.load(Relaxed) > 0
            && !std::mem::replace(&mut self.has_reported_cap, true)
        {
            trace::report(format!(
                "all {most} activations are in use, so handlers keep their processors until they \
                 await; see `Builder::max_activations`"
            ));
        }
    }
}

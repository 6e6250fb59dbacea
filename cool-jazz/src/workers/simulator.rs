//! All processors in virtual time, on one kernel thread.
//!
//! Code takes no time, and only [`work`](crate::time::work) keeps a processor. At each instant,
//! work that ends then ends first. Then timers fire, idle processors take threads, outranked ones
//! yield, and steps run, until nothing more can happen without the clock moving.

use std::sync::Arc;

use sched_policies::{ThreadId, Time};

use super::rng::Rng;
use super::step::step_in_span;
use crate::domain::{Driver, Locked, Shared};
use crate::scheduler::{BoxedBody, Eligible, StepOutcome};

pub(crate) struct Simulator {
    /// The state of a SplitMix64 generator, which orders the processors' steps within an instant.
    rng: Rng,
}

impl Simulator {
    pub(crate) fn new(seed: u64) -> Simulator {
        Simulator { rng: Rng(seed) }
    }

    /// Does one thing that can happen at this instant. False if there is none.
    pub(crate) fn act(&mut self, shared: &Arc<Shared>) -> bool {
        let mut locked = shared.lock();
        locked.fire_timers();
        if locked.has_deferred() || locked.has_due_timers() {
            return true;
        }
        let all = 0..locked.known_processors();
        let idle = all.clone().find(|&p| locked.running(p).is_none() && locked.wants(p));
        if idle.is_none()
            && let Some((p, why)) = locked.victim()
        {
            locked.requeue(p, why);
            run(shared, dispatch(&mut locked, p), locked);
            return true;
        }
        let can_step = |&p: &usize| match locked.running(p) {
            Some(thread) => locked.is_between_messages(thread) || locked.is_woken(thread),
            None => Some(p) == idle,
        };
        let Some(p) = self.choose(all.filter(can_step).collect()) else {
            locked.note_idle_processors();
            return false;
        };
        let step = match locked.running(p) {
            Some(thread) if !locked.is_between_messages(thread) => {
                Some((thread, locked.resume(thread)))
            }
            _ => dispatch(&mut locked, p),
        };
        run(shared, step, locked);
        true
    }

    /// When something next happens.
    pub(crate) fn next_instant(&self, shared: &Shared) -> Time {
        let (scheduler, work_queues) =
            (shared.lock(), shared.simulated_driver().work_queues.lock());
        let ends = (0..scheduler.known_processors()).filter_map(|p| {
            let work_end = scheduler.now() + work_queues.left(scheduler.running(p)?)?;
            Some(work_end.min(scheduler.contested_slice_end(p)))
        });
        ends.fold(scheduler.next_timer(), Time::min).max(scheduler.now())
    }

    /// Moves the clock to `to`, which is no later than [`Simulator::next_instant`].
    pub(crate) fn advance(&mut self, shared: &Arc<Shared>, to: Time) {
        let simulated = shared.simulated_driver();
        let elapsed = to - simulated.now();
        simulated.set_time(to);
        let (processors, mut done, mut wakes) =
            (shared.lock().known_processors(), Vec::new(), Vec::new());
        for p in 0..processors {
            let running = shared.lock().running(p);
            if let Some(wake) = running.and_then(|it| simulated.work_queues.lock().run(it, elapsed))
            {
                wakes.push(wake);
                done.push(p);
            }
        }
        wakes.into_iter().for_each(|wake| shared.lock().use_wake(wake));
        while let Some(p) = self.choose(done.clone()) {
            done.retain(|&other| other != p);
            let mut locked = shared.lock();
            run(shared, locked.running(p).map(|thread| (thread, locked.resume(thread))), locked);
        }
    }

    fn choose(&mut self, processors: Vec<usize>) -> Option<usize> {
        let index = self.rng.next_u64().checked_rem(processors.len() as u64)?;
        Some(processors[index as usize])
    }
}

fn dispatch(locked: &mut Locked<'_>, p: usize) -> Option<(ThreadId, BoxedBody)> {
    locked.choose(p, Eligible::All).map(|thread| (thread, locked.begin_step(p, thread).body))
}

fn run(shared: &Arc<Shared>, step: Option<(ThreadId, BoxedBody)>, locked: Locked<'_>) {
    let Some((thread, mut body)) = step else { return };
    let home = locked.activation_id(thread);
    drop(locked);
    // The decision is logged before whatever the handler logs.
    shared.emit_events(&mut Vec::new());
    let (body, step) = match (home, &shared.driver) {
        (Some(home), Driver::Simulated(simulated)) => simulated.step_at(home, thread, body),
        _ => {
            let step = step_in_span(shared, thread, &mut body);
            (body, step)
        }
    };
    let mut locked = shared.lock();
    let is_computing = step == StepOutcome::Pending
        && shared.simulated_driver().work_queues.lock().left(thread).is_some();
    locked.end_step(thread, body, if is_computing { StepOutcome::Computing } else { step }, true);
}

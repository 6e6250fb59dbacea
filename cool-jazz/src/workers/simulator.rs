//! All processors in virtual time, on one kernel thread.
//!
//! Code takes no time, and only [`work`](crate::time::work) keeps a processor. At each instant,
//! work that ends then ends first. Then timers fire, idle processors take threads, outranked ones
//! yield, and steps run, until nothing more can happen without the clock moving.
//!
//! It stands in for the activations, and leaves the decisions to the code that makes them in real
//! time: an idle processor sleeps until it is woken, and a busy one is interrupted only when the plan
//! says that it is due. Unlike them it fires every timer on time, and ignores a signal that is early.

use std::sync::Arc;

use sched_policies::{ThreadId, Time, Why};

use super::rng::Rng;
use super::step::step_in_span;
use crate::coverage::{self, Path};
use crate::cpu::IdleAction;
use crate::domain::{Locked, Shared, SharedState, current};
use crate::scheduler::{BoxedBody, Dispatch, Eligible, StepOutcome};

pub(crate) struct Simulator {
    /// It orders the processors' steps within an instant.
    rng: Rng,
    /// The processor that acted last, which alone may be in fast mode.
    last_acting: usize,
}

/// A step that has been begun.
struct Step {
    thread: ThreadId,
    body: BoxedBody,
    /// It may go on to further messages by itself.
    has_more: bool,
}

impl Simulator {
    pub(crate) fn new(seed: u64) -> Simulator {
        Simulator { rng: Rng(seed), last_acting: 0 }
    }

    /// Does one thing that can happen at this instant. False if there is none. With `may_batch` the
    /// caller need not get its turn after each message, until it [says so](current::set_has_more).
    pub(crate) fn act(&mut self, shared: &Arc<Shared>, may_batch: bool) -> bool {
        let mut locked = shared.lock();
        locked.fire_timers();
        if locked.has_deferred() || locked.has_due_timers() {
            return true;
        }
        drop(locked);
        let (idle, mut locked) = settle_idle_processors(shared);
        let SharedState { scheduler, cpus, .. } = locked.state();
        let now = scheduler.now();
        if idle.is_none()
            && let Some((p, why)) = scheduler.victim(|p| cpus.plan.due(p) <= now)
        {
            coverage::note(if why == Why::SliceEnded {
                Path::PlannedSliceEnd
            } else {
                Path::PlannedPreemption
            });
            scheduler.invalidate_plan();
            scheduler.requeue(p, why);
            self.run(shared, p, locked, |locked| dispatch(locked, p, false));
            return true;
        }
        let can_step = |&p: &usize| match locked.running(p) {
            Some(thread) => locked.is_between_messages(thread) || locked.is_woken(thread),
            None => Some(p) == idle,
        };
        let all = (0..locked.known_processors()).filter(can_step);
        let Some(p) = self.choose(all.clone().count()).and_then(|index| { all }.nth(index)) else {
            locked.note_idle_processors();
            return false;
        };
        self.run(shared, p, locked, |locked| match locked.running(p) {
            Some(thread) if !locked.is_between_messages(thread) => resume(locked, p),
            Some(_) => dispatch(locked, p, may_batch),
            None => match end_sleep(locked, p) {
                IdleAction::Join => dispatch(locked, p, may_batch),
                action => {
                    begin_sleep(locked, p, action);
                    None
                }
            },
        });
        true
    }

    /// When something next happens.
    pub(crate) fn next_instant(&self, shared: &Shared) -> Time {
        let (mut locked, work_queues) =
            (shared.lock(), shared.simulated_driver().work_queues.lock());
        let SharedState { scheduler, cpus, .. } = locked.state();
        let ends = (0..scheduler.known_processors()).filter_map(|p| {
            let work_end = scheduler.now() + work_queues.left(scheduler.running(p)?)?;
            Some(work_end.min(cpus.plan.due(p).max(scheduler.contested_slice_end(p))))
        });
        ends.fold(scheduler.next_timer().min(cpus.idle.watcher_timeout()), Time::min)
            .max(scheduler.now())
    }

    /// Moves the clock to `to`, which is no later than [`Simulator::next_instant`]. True if some work
    /// has ended then.
    pub(crate) fn advance(&mut self, shared: &Arc<Shared>, to: Time) -> bool {
        let simulated = shared.simulated_driver();
        let (elapsed, processors) = (to - simulated.now(), shared.lock().known_processors());
        let mut running = Vec::with_capacity(processors);
        shared.locking(|scheduler| {
            scheduler.leave_fast_mode();
            running.extend((0..processors).filter_map(|p| Some((p, scheduler.running(p)?))));
        });
        simulated.set_time(to);
        let ended = |(p, thread)| Some((p, simulated.work_queues.lock().run(thread, elapsed)?));
        let (mut done, wakes): (Vec<_>, Vec<_>) = running.into_iter().filter_map(ended).unzip();
        wakes.into_iter().for_each(|wake| shared.lock().use_wake(wake));
        let has_ended = !done.is_empty();
        while let Some(index) = self.choose(done.len()) {
            let p = done.remove(index);
            self.run(shared, p, shared.lock(), |locked| resume(locked, p));
        }
        has_ended
    }

    /// Every choice draws one number, even among none, and a seed's meaning depends on that.
    fn choose(&mut self, among: usize) -> Option<usize> {
        self.rng.next_u64().checked_rem(among as u64).map(|index| index as usize)
    }

    /// Acts as processor `p`, for the step that `begin` gives.
    fn run<'a>(
        &mut self,
        shared: &'a Arc<Shared>,
        p: usize,
        mut locked: Locked<'a>,
        begin: impl FnOnce(&mut Locked<'a>) -> Option<Step>,
    ) {
        let simulated = shared.simulated_driver();
        if std::mem::replace(&mut self.last_acting, p) != p {
            locked.leave_fast_mode();
        }
        let Some(Step { thread, mut body, has_more }) = begin(&mut locked) else { return };
        let (home, messages) = (locked.activation_id(thread), locked.messages_in_batch(p));
        simulated.set_acting(Some(p));
        drop(locked);
        // The decision is logged before whatever the handler logs.
        shared.emit_events();
        let outcome;
        match home {
            Some(home) => (body, outcome) = simulated.step_at(home, thread, body),
            None => {
                current::set_has_more(has_more);
                outcome = step_in_span(shared, thread, &mut body);
                current::set_has_more(false);
            }
        }
        let is_computing =
            outcome == StepOutcome::Pending && simulated.work_queues.lock().left(thread).is_some();
        let mut locked = shared.lock();
        // Each further message would otherwise have been a step, and so a choice.
        for _ in messages..locked.messages_in_batch(p) {
            coverage::note(Path::NextFast);
            self.choose(1);
        }
        end_step(
            &mut locked,
            p,
            (thread, body),
            if is_computing { StepOutcome::Computing } else { outcome },
        );
        drop(locked);
        simulated.set_acting(None);
    }
}

/// Puts to sleep the idle processors that are awake and have nothing to take, which may have others
/// woken. It gives the one that takes a thread next, if any does.
fn settle_idle_processors(shared: &Shared) -> (Option<usize>, Locked<'_>) {
    loop {
        let mut locked = shared.lock();
        let (mut first_wanted, mut first_awake) = (None, None);
        for p in 0..locked.known_processors() {
            if locked.running(p).is_some() {
                continue;
            }
            let (now, is_wanted) = (locked.now(), locked.wants(p));
            let is_awake =
                locked.state().cpus.idle.sleeps_until(p).is_none_or(|until| until <= now);
            if is_wanted {
                first_wanted = first_wanted.or(Some(p));
                first_awake = first_awake.or(is_awake.then_some(p));
            } else if is_awake {
                let action = end_sleep(&mut locked, p);
                begin_sleep(&mut locked, p, action);
            }
        }
        if locked.needs_resched() {
            continue;
        }
        // Processors take threads in the order of their numbers, so a wake passes to a lower one.
        let idle = &mut locked.state().cpus.idle;
        let first = first_wanted
            .filter(|&p| first_awake.is_some() && !idle.delays_wakes() && idle.wake_if_sleeping(p));
        return (first.or(first_awake), locked);
    }
}

fn end_sleep(locked: &mut Locked<'_>, p: usize) -> IdleAction {
    let SharedState { scheduler, cpus, .. } = locked.state();
    let had_timer = cpus.idle.sleeps_until(p).is_some_and(|until| until != Time::NEVER);
    if cpus.idle.is_idle(p) {
        coverage::note(if had_timer { Path::IdleTimedOut } else { Path::IdleWoken });
        if p >= scheduler.processors() {
            // It may have slept until a timer, which another must now see to.
            scheduler.request_timer_check();
        }
    }
    cpus.idle.end_sleep(p, scheduler)
}

/// A processor that has been given up only stays away.
fn begin_sleep(locked: &mut Locked<'_>, p: usize, action: IdleAction) {
    let SharedState { scheduler, cpus, .. } = locked.state();
    if p < scheduler.processors() {
        let now = scheduler.now();
        cpus.idle.begin_sleep(p, scheduler, action == IdleAction::Watch, || now);
        scheduler.request_resched();
    }
}

fn resume(locked: &mut Locked<'_>, p: usize) -> Option<Step> {
    locked.running(p).map(|thread| Step { thread, body: locked.resume(thread), has_more: false })
}

fn dispatch(locked: &mut Locked<'_>, p: usize, may_batch: bool) -> Option<Step> {
    let fast = locked.running(p).is_none().then(|| locked.dispatch_fast(p, None)).flatten();
    let Dispatch { thread, body, has_more, .. } =
        fast.inspect(|_| coverage::note(Path::DispatchFast)).or_else(|| {
            locked.update_time_if_due(p);
            locked.choose(p, Eligible::All).map(|thread| locked.begin_step(p, thread))
        })?;
    // Otherwise another processor's step could come between two messages.
    let is_alone = locked.known_processors() == 1 || locked.state().cpus.idle.delays_wakes();
    Some(Step { thread, body, has_more: has_more && may_batch && is_alone })
}

fn end_step(
    locked: &mut Locked<'_>,
    p: usize,
    (thread, body): (ThreadId, BoxedBody),
    outcome: StepOutcome,
) {
    let SharedState { scheduler, cpus, .. } = locked.state();
    let Err(body) = scheduler.end_step_fast::<false>(p, thread, body, outcome) else {
        return coverage::note(Path::EndFast);
    };
    scheduler.end_step(thread, body, outcome, true);
    let now = scheduler.now();
    let is_between_steps = scheduler.running(p).is_none_or(|it| scheduler.is_between_messages(it));
    if is_between_steps
        && cpus.idle.is_window_over(p, scheduler)
        && cpus.idle.should_step_down(p, scheduler, || now)
    {
        scheduler.requeue(p, Why::Preempted);
        begin_sleep(locked, p, IdleAction::Watch);
    }
}

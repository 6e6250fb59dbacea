//! A processor in real time: a kernel thread that runs what the scheduler gives it.

use std::sync::Arc;

use sched_policies::{Time, Why};

use super::Bells;
use super::idle::{Advice, SHORT_STEP, total_steps};
use crate::scheduler::Dispatch;
use crate::shared::{Locked, Shared, State, World, current};
use crate::sys;

/// How many steps a processor takes between looks at whether it is doing any good.
const WINDOW: u64 = 128;

struct Processor<'a> {
    shared: &'a Arc<Shared>,
    bells: &'a Bells,
    index: usize,
    window: Window,
}

struct Window {
    start: Time,
    own_steps: u64,
    all_steps: u64,
}

/// Serves as processor `index` until the runtime shuts down.
pub(crate) fn run(shared: &Arc<Shared>, index: usize) {
    let World::Real(bells) = &shared.world else { return };
    sys::remove_timer_slack();
    let window = Window { start: Time::ZERO, own_steps: 0, all_steps: 0 };
    let processor = Processor { shared, bells, index, window };
    shared.tracer.in_scope(|| current::serve(shared, || processor.run()));
}

/// Tells every processor to stop after its present step.
pub(crate) fn stop_all(shared: &Shared) {
    let World::Real(bells) = &shared.world else { return };
    let mut locked = shared.lock();
    locked.begin_shutdown();
    let beds = locked.state().idle.rouse_all();
    drop(locked);
    beds.into_iter().for_each(|bed| bells.ring(bed));
}

impl<'a> Processor<'a> {
    fn run(mut self) {
        let mut locked = self.shared.lock();
        while let Some(mut dispatch) = self.next(locked) {
            let step = super::step(self.shared, self.index, &mut dispatch);
            locked = self.shared.lock();
            locked.end_step(self.index, dispatch, step);
        }
    }

    /// Unlocks, and waits if need be, for the next step. `None` at the shutdown.
    #[inline]
    fn next(&mut self, mut locked: Locked<'a>) -> Option<Dispatch> {
        if locked.steps(self.index) - self.window.own_steps >= WINDOW {
            locked = self.end_window(locked);
        }
        loop {
            if locked.is_shut_down() {
                // The runtime may have been dropped by this processor's own thread.
                locked.requeue(self.index, Why::Preempted);
                drop(locked);
                super::cancel_all(self.shared);
                return None;
            }
            locked.catch_up(self.index);
            if let Some(dispatch) = locked.dispatch(self.index) {
                return Some(dispatch);
            }
            locked = self.idle(locked, Advice::Sleep);
        }
    }

    /// Sleeps until there is reason to look for work.
    #[inline(never)]
    fn idle(&mut self, mut locked: Locked<'a>, mut advice: Advice) -> Locked<'a> {
        if advice == Advice::Sleep && locked.owes() {
            // Destructors often make work: a dropped port ends the next thread.
            drop(locked);
            return self.shared.lock();
        }
        while advice != Advice::Join && !locked.is_shut_down() {
            let State { scheduler, idle, .. } = locked.state();
            let (bed, until) = idle.lie_down(self.index, scheduler, advice == Advice::Watch);
            drop(locked);
            self.bells.sleep(bed, until);
            self.shared.review_tracing();
            locked = self.shared.lock();
            locked.tell_time();
            locked.ring_timers();
            let State { scheduler, idle, .. } = locked.state();
            advice = idle.get_up(self.index, scheduler);
        }
        self.window = self.new_window(&locked);
        locked
    }

    /// Steps down if this processor has only been fighting another for the lock.
    #[inline(never)]
    fn end_window(&mut self, mut locked: Locked<'a>) -> Locked<'a> {
        if locked.processors() > 1 {
            locked.tell_time();
        }
        let new = self.new_window(&locked);
        let old = std::mem::replace(&mut self.window, new);
        let own_steps = self.window.own_steps - old.own_steps;
        let other_steps = self.window.all_steps - old.all_steps - own_steps;
        let is_short = self.window.start - old.start < SHORT_STEP * own_steps as u32;
        let is_other_running = |p| p != self.index && locked.running(p).is_some();
        if is_short
            && other_steps >= WINDOW / 16
            && (0..locked.processors()).any(is_other_running)
            && locked.state().idle.holds_back()
        {
            locked.requeue(self.index, Why::Preempted);
            return self.idle(locked, Advice::Watch);
        }
        if self.shared.tracer.may_have_changed() {
            drop(locked);
            self.shared.review_tracing();
            return self.shared.lock();
        }
        locked
    }

    fn new_window(&self, locked: &Locked<'_>) -> Window {
        let (own_steps, all_steps) = (locked.steps(self.index), total_steps(locked));
        Window { start: locked.now(), own_steps, all_steps }
    }
}

use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::processor::{LONG_STEP, MAX_STEPS_PER_CLOCK_READ, ProcessorState};
use crate::scheduler::threads::TcbState;

impl Scheduler {
    /// How many processors may take threads.
    #[inline]
    pub(crate) fn processors(&self) -> usize {
        self.active
    }

    /// How many there have ever been. Those past [`Scheduler::processors`] are being given up.
    #[inline]
    pub(crate) fn known_processors(&self) -> usize {
        self.processors.len()
    }

    pub(crate) fn set_processors(&mut self, count: usize) {
        self.processors.resize_with(count.max(self.processors.len()), ProcessorState::default);
        self.active = count;
        self.run_queue.note_change();
    }

    #[inline]
    pub(crate) fn running(&self, p: usize) -> Option<ThreadId> {
        self.processors[p].running
    }

    /// The processor that `id` is on.
    #[inline]
    pub(crate) fn processor_of(&self, id: ThreadId) -> Option<usize> {
        let tcb = &self.threads[id];
        (tcb.state == TcbState::Running).then_some(tcb.processor.into())
    }

    #[inline]
    pub(crate) fn steps(&self, p: usize) -> u64 {
        self.processors[p].steps
    }

    /// Whether a decision on `p` needs the time. Slices alone need it only roughly, so the shorter
    /// the steps, the rarer the readings. That keeps the clock off the path of short messages.
    #[inline(always)]
    pub(crate) fn wants_time(&self, p: usize) -> bool {
        self.processors[p].is_clock_read_due()
            || (self.has_timers() && self.run_queue.fast_mode.is_none())
    }

    /// The time has been told because [`Scheduler::wants_time`].
    pub(crate) fn note_clock_read(&mut self, p: usize) {
        let processor = &mut self.processors[p];
        if processor.is_clock_read_due() {
            let steps = processor.steps_per_clock_read;
            let is_long = self.now - processor.last_clock_read > LONG_STEP * steps as u32;
            processor.steps_per_clock_read =
                if is_long { 1 } else { MAX_STEPS_PER_CLOCK_READ.min(2 * steps) };
            processor.next_clock_read = processor.steps + processor.steps_per_clock_read;
            (processor.last_clock_read, processor.planned) = (self.now, Time::ZERO);
            // Among short steps the reschedule is what enters fast mode again.
            self.run_queue.needs_resched |= processor.has_short_steps();
            self.leave_fast_mode();
        }
    }
}

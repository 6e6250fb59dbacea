//! What the scheduler knows of each processor.

use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::Scheduler;

/// Steps longer than this can afford a clock reading each.
const LONG_STEP: Duration = Duration::from_micros(2);
const MAX_STEPS_PER_CLOCK_READ: u64 = 128;

pub(super) struct ProcessorState {
    pub(super) running: Option<ThreadId>,
    /// Why the next step is given to whichever thread gets it.
    pub(super) reason: &'static str,
    /// Why the running thread was told to yield, if it was.
    pub(super) yield_reason: Option<Why>,
    /// The running thread ends its step only in order to be polled again.
    pub(super) keeps_processor: bool,
    /// A thread that has donated its urgency to the running one, and has been woken since.
    pub(super) donor: Option<ThreadId>,
    /// The `RunQueue::changes` at which the running thread was last found not to be outranked.
    pub(super) checked_at_change: u64,
    /// The `RunQueue::chances` at which the policy last left it idle while threads were ready.
    pub(super) declined_at_chance: u64,
    /// Dispatches and checkpoints so far, as a measure of how short the work is.
    pub(super) steps: u64,
    pub(super) messages_in_batch: u32,
    pub(super) since: Time,
    pub(super) slice_end: Time,
    pub(super) is_slice_among_equals: bool,
    /// When it is to be interrupted, as planned since the time was last read. Zero if unknown.
    pub(super) planned: Time,
    /// The step at which the time is next wanted, and when and how many steps ago it last was.
    next_clock_read: u64,
    last_clock_read: Time,
    steps_per_clock_read: u64,
}

impl Default for ProcessorState {
    fn default() -> ProcessorState {
        ProcessorState {
            running: None,
            reason: "idle",
            yield_reason: None,
            keeps_processor: false,
            donor: None,
            checked_at_change: 0,
            declined_at_chance: 0,
            steps: 0,
            messages_in_batch: 0,
            since: Time::ZERO,
            slice_end: Time::NEVER,
            is_slice_among_equals: false,
            planned: Time::ZERO,
            next_clock_read: 0,
            last_clock_read: Time::ZERO,
            steps_per_clock_read: 1,
        }
    }
}

impl ProcessorState {
    /// Whether its thread is known to be neither outranked nor at the end of its slice.
    #[inline(always)]
    pub(super) fn is_up_to_date(&self, changes: u64, now: Time) -> bool {
        self.checked_at_change == changes && now < self.slice_end
    }

    #[inline(always)]
    pub(super) fn is_clock_read_due(&self) -> bool {
        self.steps >= self.next_clock_read
    }

    #[inline(always)]
    pub(super) fn has_short_steps(&self) -> bool {
        self.steps_per_clock_read == MAX_STEPS_PER_CLOCK_READ
    }
}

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
        (tcb.state == super::threads::TcbState::Running).then_some(tcb.processor.into())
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

//! What the scheduler knows of each processor.

use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

/// Steps longer than this can afford a clock reading each.
pub(super) const LONG_STEP: Duration = Duration::from_micros(2);

pub(super) const MAX_STEPS_PER_CLOCK_READ: u64 = 128;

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
    pub(super) next_clock_read: u64,
    pub(super) last_clock_read: Time,
    pub(super) steps_per_clock_read: u64,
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

//! What the scheduler knows of each processor.

use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

/// How many messages a thread may handle in a row before its equals get a turn.
pub(super) const BATCH_SIZE: u32 = 64;

/// Steps longer than this can afford a clock reading each.
const LONG_STEP: Duration = Duration::from_micros(2);

const MAX_STEPS_PER_CLOCK_READ: u64 = 128;

pub(in crate::scheduler) struct ProcessorState {
    pub(super) running: Option<ThreadId>,
    /// Why the next step is given to whichever thread gets it.
    pub(super) reason: &'static str,
    /// Why the running thread was told to yield, if it was.
    pub(super) yield_reason: Option<Why>,
    /// It has yielded to an executor inside its step, which may go on all the same.
    pub(super) may_not_yield: bool,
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
            may_not_yield: false,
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
    #[inline(always)]
    pub(in crate::scheduler) fn running(&self) -> Option<ThreadId> {
        self.running
    }

    #[inline(always)]
    pub(in crate::scheduler) fn steps(&self) -> u64 {
        self.steps
    }

    pub(in crate::scheduler) fn messages_in_batch(&self) -> u32 {
        self.messages_in_batch
    }

    pub(in crate::scheduler) fn slice_end(&self) -> Time {
        self.slice_end
    }

    pub(in crate::scheduler) fn is_slice_among_equals(&self) -> bool {
        self.is_slice_among_equals
    }

    /// A step begins of the thread that a fast path has just picked.
    #[inline(always)]
    pub(in crate::scheduler) fn begin_first_step(&mut self, takes_message: bool) {
        (self.steps, self.reason) = (self.steps + 1, "continued");
        self.messages_in_batch = takes_message.into();
    }

    /// Spaces the readings out while steps are short. False if none was due.
    pub(super) fn note_clock_read(&mut self, now: Time) -> bool {
        if !self.is_clock_read_due() {
            return false;
        }
        let steps = self.steps_per_clock_read;
        let is_long = self.is_long(self.last_clock_read, now);
        self.steps_per_clock_read =
            if is_long { 1 } else { MAX_STEPS_PER_CLOCK_READ.min(2 * steps) };
        // A reading costs less at a send than between threads, where a ping-pong would keep it for ever.
        let shift = u64::from(self.has_short_steps() && self.running.is_none());
        self.next_clock_read = self.steps + self.steps_per_clock_read - shift;
        (self.last_clock_read, self.planned) = (now, Time::ZERO);
        true
    }

    /// Whether more time has passed `since` then than short steps take from one reading of the clock to the next.
    #[inline(always)]
    fn is_long(&self, since: Time, now: Time) -> bool {
        now.as_nanos() > since.as_nanos() + LONG_STEP.as_nanos() as u64 * self.steps_per_clock_read
    }

    /// Whether a policy that is not timed is to be told of the run that ends `now`.
    #[inline(always)]
    pub(super) fn has_run_long(&self, now: Time, is_simulated: bool) -> bool {
        now > self.since && (is_simulated || self.is_long(self.since, now))
    }

    /// Whether its thread is about to end its step for a more urgent one.
    #[inline(always)]
    pub(super) fn is_yielding(&self) -> bool {
        self.yield_reason == Some(Why::Preempted) && !self.may_not_yield && self.running.is_some()
    }

    /// Whether its thread is known to be neither outranked nor at the end of its slice.
    #[inline(always)]
    pub(super) fn is_up_to_date(&self, changes: u64, now: Time) -> bool {
        self.checked_at_change == changes && now < self.slice_end
    }

    #[inline(always)]
    pub(in crate::scheduler) fn is_clock_read_due(&self) -> bool {
        self.steps >= self.next_clock_read
    }

    #[inline(always)]
    pub(in crate::scheduler) fn has_short_steps(&self) -> bool {
        self.steps_per_clock_read == MAX_STEPS_PER_CLOCK_READ
    }
}

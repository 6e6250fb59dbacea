//! What the scheduler knows of each processor.

use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::Scheduler;

/// Steps longer than this can afford a clock reading each.
const LONG_STEP: Duration = Duration::from_micros(2);
const MOST_STEPS_A_READING: u64 = 128;

pub(super) struct Processor {
    pub(super) running: Option<ThreadId>,
    /// Why the next step is given to whichever thread gets it.
    pub(super) reason: &'static str,
    /// Why the running thread was told to give way, if it was.
    pub(super) verdict: Option<Why>,
    /// The running thread ends its step only in order to be polled again.
    pub(super) is_kept: bool,
    /// A thread that has donated its urgency to the running one, and has been woken since.
    pub(super) donor: Option<ThreadId>,
    /// The `Ready::changes` at which the running thread was last found not to be outranked.
    pub(super) unchallenged: u64,
    /// The `Ready::chances` at which the policy last left it idle while threads were ready.
    pub(super) declined: u64,
    /// Dispatches and checkpoints so far, as a measure of how short the work is.
    pub(super) steps: u64,
    pub(super) messages_in_run: u32,
    pub(super) since: Time,
    pub(super) slice_end: Time,
    pub(super) is_slice_among_equals: bool,
    /// When it is to be interrupted, as planned since the time was last read. Zero if unknown.
    pub(super) planned: Time,
    /// The step at which the time is next wanted, and when and how many steps ago it last was.
    next_reading: u64,
    last_reading: Time,
    steps_a_reading: u64,
}

impl Default for Processor {
    fn default() -> Processor {
        Processor {
            running: None,
            reason: "idle",
            verdict: None,
            is_kept: false,
            donor: None,
            unchallenged: 0,
            declined: 0,
            steps: 0,
            messages_in_run: 0,
            since: Time::ZERO,
            slice_end: Time::NEVER,
            is_slice_among_equals: false,
            planned: Time::ZERO,
            next_reading: 0,
            last_reading: Time::ZERO,
            steps_a_reading: 1,
        }
    }
}

impl Processor {
    /// Whether its thread is known to be neither outranked nor at the end of its slice.
    #[inline(always)]
    pub(super) fn is_settled(&self, changes: u64, now: Time) -> bool {
        self.unchallenged == changes && now < self.slice_end
    }

    #[inline(always)]
    pub(super) fn is_reading_due(&self) -> bool {
        self.steps >= self.next_reading
    }

    #[inline(always)]
    pub(super) fn has_short_steps(&self) -> bool {
        self.steps_a_reading == MOST_STEPS_A_READING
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
        self.processors.resize_with(count.max(self.processors.len()), Processor::default);
        self.active = count;
        self.ready.note_change();
    }

    #[inline]
    pub(crate) fn running(&self, p: usize) -> Option<ThreadId> {
        self.processors[p].running
    }

    /// The processor that `id` is on.
    #[inline]
    pub(crate) fn processor_of(&self, id: ThreadId) -> Option<usize> {
        let tcb = &self.threads[id];
        (tcb.state == super::threads::State::Running).then_some(tcb.processor.into())
    }

    #[inline]
    pub(crate) fn steps(&self, p: usize) -> u64 {
        self.processors[p].steps
    }

    /// Whether a decision on `p` needs the time. Slices alone need it only roughly, so the shorter
    /// the steps, the rarer the readings. That keeps the clock off the path of short messages.
    #[inline(always)]
    pub(crate) fn wants_time(&self, p: usize) -> bool {
        self.processors[p].is_reading_due() || (self.has_timers() && self.ready.calm.is_none())
    }

    /// The time has been told because [`Scheduler::wants_time`].
    pub(crate) fn note_reading(&mut self, p: usize) {
        let processor = &mut self.processors[p];
        if processor.is_reading_due() {
            let steps = processor.steps_a_reading;
            let is_long = self.now - processor.last_reading > LONG_STEP * steps as u32;
            processor.steps_a_reading =
                if is_long { 1 } else { MOST_STEPS_A_READING.min(2 * steps) };
            processor.next_reading = processor.steps + processor.steps_a_reading;
            (processor.last_reading, processor.planned) = (self.now, Time::ZERO);
            // Among short steps the review is what begins the next calm.
            self.ready.needs_review |= processor.has_short_steps();
            self.end_calm();
        }
    }
}

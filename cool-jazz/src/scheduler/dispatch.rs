//! Which thread each processor runs.

use std::time::Duration;

use sched_policies::{Constraint, Offer, ThreadId, Time, Urgency, Why, host};

use super::events::Decision;
use super::tcb::State;
use super::{BoxedBody, Scheduler};

/// How many messages a thread may handle in a row before its equals get a turn.
const RUN_LENGTH: u32 = 64;

/// A thread for a processor to run. It goes back through [`Scheduler::end_step`].
pub(crate) struct Dispatch {
    pub(crate) thread: ThreadId,
    pub(crate) body: BoxedBody,
}

/// How a thread's step ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Step {
    /// It is at an await.
    Pending,
    /// It wants its next message.
    Handled,
    /// It keeps the processor for simulated work.
    Computing,
    Exited,
}

pub(super) struct Processor {
    running: Option<ThreadId>,
    /// Why the thread before left, which is the reason for the next dispatch.
    vacated: &'static str,
    /// Why the running thread was told to give way, if it was.
    verdict: Option<Why>,
    /// The `Ready::changes` at which the running thread was last found not to be outranked.
    unchallenged: u64,
    /// The `Ready::chances` at which the policy last left it idle while threads were ready.
    declined: u64,
    /// Dispatches and checkpoints so far, as a measure of how short the work is.
    steps: u64,
    messages_in_run: u32,
    checkpoints_in_run: u32,
    /// When the run began, if the time was exact then.
    since: Time,
    slice_nanos: u64,
    /// Unknown until the time is first told during the run.
    slice_end: Option<Time>,
}

impl Default for Processor {
    fn default() -> Processor {
        Processor {
            running: None,
            vacated: "idle",
            verdict: None,
            unchallenged: 0,
            declined: 0,
            steps: 0,
            messages_in_run: 0,
            checkpoints_in_run: 0,
            since: Time::ZERO,
            slice_nanos: u64::MAX,
            slice_end: None,
        }
    }
}

/// What the scheduler knows about the threads that the policy holds.
#[derive(Default)]
pub(super) struct Ready {
    count: u32,
    /// Grows whenever a running thread may have become outranked.
    changes: u64,
    /// Grows whenever the policy may have changed its mind about leaving a processor idle.
    chances: u64,
    period: u32,
    /// How many have been ready since before this watch period began.
    stale: u32,
}

impl Ready {
    #[inline]
    pub(super) fn note_change(&mut self) {
        self.changes += 1;
        self.chances += 1;
    }
}

impl Scheduler {
    /// The next step for processor `p`: its own thread's next message, or the policy's pick.
    #[inline]
    pub(crate) fn dispatch(&mut self, p: usize) -> Option<Dispatch> {
        if let Some(id) = self.processors[p].running {
            let is_run_over = self.processors[p].messages_in_run >= RUN_LENGTH;
            match self.reason_to_give_way(p) {
                Some(why) => self.requeue(p, why),
                None if is_run_over && self.ready.count > 0 => self.requeue(p, Why::Yielded),
                None => return Some(self.begin_step(p, id, "continued")),
            }
        }
        let id = self.pick(p)?;
        Some(self.begin_step(p, id, self.processors[p].vacated))
    }

    /// The next step of a thread that keeps its processor after [`Step::Computing`].
    pub(crate) fn resume(&mut self, id: ThreadId) -> Dispatch {
        let tcb = &mut self.threads[id];
        tcb.is_woken = false;
        Dispatch { thread: id, body: tcb.body.take().expect("a thread between steps has its body") }
    }

    /// Takes back the thread on `p`. If it has more messages it stays there for the next dispatch.
    #[inline]
    pub(crate) fn end_step(&mut self, p: usize, dispatch: Dispatch, step: Step) {
        let id = dispatch.thread;
        let tcb = &mut self.threads[id];
        tcb.body = Some(dispatch.body);
        let verdict = self.processors[p].verdict.take();
        match step {
            Step::Handled => {
                tcb.is_between_messages = true;
                self.finish_hand(id);
                if self.has_mail(id) {
                    self.update_urgency(id);
                } else {
                    self.vacate_processor(p, id, State::Idle, "vacated");
                }
            }
            Step::Exited => {
                self.finish_hand(id);
                self.vacate_processor(p, id, State::Ended, "vacated");
                self.end(id);
            }
            _ if tcb.is_woken => self.requeue(p, verdict.unwrap_or(Why::Yielded)),
            Step::Pending => self.vacate_processor(p, id, State::Waiting, "vacated"),
            Step::Computing => {}
        }
    }

    /// Whether the thread on `p`, at an await, should let another run.
    #[inline]
    pub(crate) fn checkpoint(&mut self, p: usize) -> bool {
        let verdict = self.reason_to_give_way(p);
        let processor = &mut self.processors[p];
        processor.steps += 1;
        processor.verdict = verdict;
        verdict.is_some()
    }

    /// Whether a checkpoint or dispatch on `p` needs the time. Slices alone need it at widening
    /// intervals, which keeps the clock off the path of short messages.
    #[inline]
    pub(crate) fn wants_time(&mut self, p: usize) -> bool {
        let processor = &mut self.processors[p];
        processor.checkpoints_in_run = processor.checkpoints_in_run.wrapping_add(1);
        let count = processor.checkpoints_in_run;
        let is_slice_due = count > 1 && (count.is_power_of_two() || count.is_multiple_of(64));
        (is_slice_due && processor.running.is_some() && self.ready.count > 0)
            || self.next_timer() != Time::NEVER
    }

    /// Starts the slice on `p` from the time last told, unless it has started.
    #[inline]
    pub(crate) fn start_slice(&mut self, p: usize) {
        let processor = &mut self.processors[p];
        processor.slice_end.get_or_insert(self.now + Duration::from_nanos(processor.slice_nanos));
    }

    /// When the thread on `p` must next give way for the end of its slice.
    pub(crate) fn contested_slice_end(&self, p: usize) -> Time {
        let processor = &self.processors[p];
        let is_contested = processor.running.is_some() && self.best_ready(p).is_some();
        processor.slice_end.filter(|_| is_contested).unwrap_or(Time::NEVER)
    }

    /// The processor whose thread should be the first to give way, and why.
    pub(crate) fn victim(&mut self) -> Option<(usize, Why)> {
        let mut victim: Option<(usize, Why, ThreadId)> = None;
        for p in 0..self.processors.len() {
            let Some(id) = self.processors[p].running else { continue };
            let Some(why) = self.reason_to_give_way(p) else { continue };
            let is_weaker = |(_, _, other): (usize, Why, ThreadId)| {
                self.policy.preempts(
                    &self.threads[other].record,
                    &self.threads[id].record,
                    self.now,
                )
            };
            if victim.is_none_or(is_weaker) {
                victim = Some((p, why, id));
            }
        }
        victim.map(|(p, why, _)| (p, why))
    }

    /// Puts the thread on `p`, which is between steps, back among the ready ones.
    #[inline]
    pub(crate) fn requeue(&mut self, p: usize, why: Why) {
        let Some(id) = self.processors[p].running else { return };
        let reason = match why {
            Why::Preempted => "preemption",
            Why::SliceEnded => "slice",
            _ => "turn",
        };
        self.vacate_processor(p, id, State::Ready, reason);
        self.make_ready(id, why);
    }

    /// A waker of `id` has been called. The id may be stale.
    #[inline]
    pub(crate) fn wake(&mut self, id: ThreadId) {
        match self.threads.get(id).map(|tcb| tcb.state) {
            Some(State::Waiting) => self.make_ready(id, Why::Woken),
            Some(State::Running) => self.threads[id].is_woken = true,
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn running(&self, p: usize) -> Option<ThreadId> {
        self.processors[p].running
    }

    /// Whether the running thread `id` has something to do besides simulated or real computing.
    pub(crate) fn is_woken(&self, id: ThreadId) -> bool {
        self.threads[id].is_woken
    }

    pub(crate) fn is_between_messages(&self, id: ThreadId) -> bool {
        self.threads[id].is_between_messages
    }

    #[inline]
    pub(crate) fn processors(&self) -> usize {
        self.processors.len()
    }

    /// Whether `p` might find a thread, were it idle.
    #[inline]
    pub(crate) fn wants(&self, p: usize) -> bool {
        self.ready.count > 0 && self.processors[p].declined != self.ready.chances
    }

    #[inline]
    pub(crate) fn ready_count(&self) -> u32 {
        self.ready.count
    }

    /// A number that grows whenever a thread becomes ready or changes its urgency.
    #[inline]
    pub(crate) fn changes(&self) -> u64 {
        self.ready.changes
    }

    #[inline]
    pub(crate) fn steps(&self, p: usize) -> u64 {
        self.processors[p].steps
    }

    pub(crate) fn begin_watch_period(&mut self) {
        self.ready.period = self.ready.period.wrapping_add(1);
        self.ready.stale = self.ready.count;
    }

    /// Whether a thread has been ready since before the watch period began.
    pub(crate) fn has_stale_threads(&self) -> bool {
        self.ready.stale > 0
    }

    #[inline]
    pub(super) fn make_ready(&mut self, id: ThreadId, why: Why) {
        let tcb = &mut self.threads[id];
        (tcb.state, tcb.record.is_ready, tcb.ready_since) = (State::Ready, true, self.ready.period);
        self.ready.count += 1;
        self.ready.note_change();
        self.policy.enqueue(&tcb.record, why, self.now);
        self.trace(id, None, Decision::Ready(why));
    }

    /// Takes the ready thread `id` from the policy without running it.
    pub(super) fn withdraw(&mut self, id: ThreadId) {
        self.policy.remove(&self.threads[id].record, self.now);
        self.leave_ready(id, State::Waiting);
    }

    /// Derives the effective urgency of `id` afresh.
    #[inline]
    pub(super) fn update_urgency(&mut self, id: ThreadId) {
        let tcb = &self.threads[id];
        let in_hand = tcb.hand.map(|letter| self.letters[letter].urgency);
        let urgency = match (in_hand, self.most_urgent_queued(tcb)) {
            (Some(in_hand), Some(queued)) if queued.outranks(in_hand) => queued,
            (Some(urgency), _) | (None, Some(urgency)) => urgency,
            (None, None) => self.policy.rank(&tcb.record, &Constraint::NONE),
        };
        self.set_urgency(id, urgency);
    }

    #[inline]
    pub(super) fn set_urgency(&mut self, id: ThreadId, urgency: Urgency) {
        let record = &mut self.threads[id].record;
        if record.urgency != urgency {
            record.urgency = urgency;
            self.ready.note_change();
            if record.is_ready {
                self.policy.changed(record, self.now);
                self.trace(id, None, Decision::Ready(Why::Changed));
            }
        }
    }

    #[inline]
    fn reason_to_give_way(&mut self, p: usize) -> Option<Why> {
        if self.ready.count == 0 {
            return None;
        }
        let processor = &self.processors[p];
        let running = &self.threads[processor.running?].record;
        if processor.unchallenged != self.ready.changes {
            let best = self.best_ready(p);
            if best.is_some_and(|best| self.policy.preempts(best, running, self.now)) {
                return Some(Why::Preempted);
            }
            self.processors[p].unchallenged = self.ready.changes;
        }
        let is_over = self.processors[p].slice_end.is_some_and(|end| self.now >= end);
        (is_over && self.best_ready(p).is_some()).then_some(Why::SliceEnded)
    }

    #[inline]
    fn best_ready(&self, p: usize) -> Option<&host::Record> {
        let best = self.threads.get(self.policy.peek(&self.offer(p))?)?;
        Some(&best.record).filter(|best| best.is_ready)
    }

    #[inline]
    fn offer(&self, p: usize) -> Offer<'static> {
        host::offer(p, self.processors.len(), None)
    }

    #[inline]
    fn pick(&mut self, p: usize) -> Option<ThreadId> {
        loop {
            if self.policy.is_faulty() {
                if self.is_simulated {
                    return None;
                }
                self.replace_faulty_policy();
            }
            if self.ready.count == 0 {
                break;
            }
            match self.policy.pick(&self.offer(p), self.now) {
                Some(pick) if self.threads.get(pick.thread).is_some_and(|t| t.record.is_ready) => {
                    self.seat(p, pick.thread, pick.slice_nanos());
                    return Some(pick.thread);
                }
                Some(_) => self.policy.blame("picked a thread that is not ready"),
                None => {
                    self.note_declined(p);
                    if !self.policy.is_faulty() {
                        break;
                    }
                }
            }
        }
        self.processors[p].vacated = "idle";
        None
    }

    /// Notes that the processors with no thread have found nothing to do.
    pub(crate) fn note_idle_processors(&mut self) {
        let empty = self.processors.iter_mut().filter(|it| it.running.is_none());
        empty.for_each(|processor| processor.vacated = "idle");
    }

    #[cold]
    fn note_declined(&mut self, p: usize) {
        self.processors[p].declined = self.ready.chances;
        let is_left_idle = |p: usize| self.running(p).is_none() && !self.wants(p);
        if self.policy.alarm == Time::NEVER && (0..self.processors.len()).all(is_left_idle) {
            self.policy.blame("left ready threads stranded, with no alarm set");
        }
    }

    #[inline]
    fn seat(&mut self, p: usize, id: ThreadId, slice_nanos: u64) {
        self.leave_ready(id, State::Running);
        let processor = &mut self.processors[p];
        processor.running = Some(id);
        processor.unchallenged = self.ready.changes;
        (processor.messages_in_run, processor.checkpoints_in_run) = (0, 0);
        (processor.since, processor.slice_nanos, processor.slice_end) =
            (self.now, slice_nanos, None);
        if self.is_time_exact {
            self.start_slice(p);
        }
    }

    #[inline]
    fn leave_ready(&mut self, id: ThreadId, state: State) {
        let tcb = &mut self.threads[id];
        (tcb.state, tcb.record.is_ready) = (state, false);
        self.ready.count -= 1;
        self.ready.stale -= u32::from(tcb.ready_since != self.ready.period);
    }

    #[inline]
    fn begin_step(&mut self, p: usize, id: ThreadId, reason: &'static str) -> Dispatch {
        let mut dispatch = self.resume(id);
        let processor = &mut self.processors[p];
        processor.steps += 1;
        if std::mem::take(&mut self.threads[id].is_between_messages) {
            processor.messages_in_run = processor.messages_in_run.saturating_add(1);
            self.deliver_to_body(id, dispatch.body.as_mut());
        }
        self.news.timer_unattended = true;
        if self.events.is_on() {
            let letter = self.threads[id].hand.or_else(|| self.front(id));
            self.trace(id, letter, Decision::Dispatch { processor: p, reason });
        }
        dispatch
    }

    #[inline]
    fn vacate_processor(&mut self, p: usize, id: ThreadId, state: State, reason: &'static str) {
        let processor = &mut self.processors[p];
        (processor.running, processor.vacated) = (None, reason);
        self.threads[id].state = state;
        self.ready.chances += 1;
        if self.policy.is_timed() {
            let run = host::run(self.now - processor.since, state == State::Ready);
            self.policy.ran(&self.threads[id].record, &run, self.now);
        }
    }
}

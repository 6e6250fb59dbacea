//! Turning observers on and off, and asking them.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz_collections::{Array, pooled};
use sched_policies::{ThreadId, Time};

use crate::records::format::Machine;
use crate::records::{Activity, MessageSpan, ThreadState, ThreadStats, WaitFor};
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::PIECE;
use crate::scheduler::events::Decision;
use crate::scheduler::observe::{Event, EventKinds, Events, Observers, Stall, TraceBuffer, View};
use crate::scheduler::threads::{GraphLink, Tcb, TcbState};

impl Scheduler {
    pub(crate) fn listen_to(&mut self, kinds: EventKinds) {
        self.events.listen_to(kinds);
        self.update_time_exactness();
    }

    /// Takes the queued events, and tells how many were lost after them.
    pub(crate) fn take_events(&mut self) -> (Array<Event>, u64) {
        self.events.queue.take()
    }

    /// Has the collector woken at the next event.
    pub(crate) fn await_events(&mut self) {
        self.events.queue.wait();
    }

    #[inline]
    pub(crate) fn is_observed(&self) -> bool {
        self.events.observers().is_some()
    }

    pub(crate) fn follow_spans(&mut self) {
        self.observers().follow_spans();
    }

    pub(crate) fn keep_counts(&mut self) {
        self.observers().keep_counts();
    }

    /// Gives the trace buffer back if there is one already.
    pub(crate) fn start_recording(&mut self, buffer: TraceBuffer) -> Option<TraceBuffer> {
        self.observers().start_recording(buffer)
    }

    /// # Panics
    /// Unless it is between [`Scheduler::start_recording`] and [`Scheduler::take_trace_buffer`].
    pub(crate) fn trace_buffer(&mut self) -> &mut TraceBuffer {
        let buffer = self.events.observers_mut().and_then(|it| it.buffer().as_mut());
        buffer.expect("a recording has its trace buffer")
    }

    /// Records the time, up to which the recording holds true.
    pub(crate) fn record_time(&mut self) {
        let (events, mut view) = self.events_and_view();
        events.observers_mut().into_iter().for_each(|it| it.record_time(&mut view));
    }

    pub(crate) fn is_recording(&self) -> bool {
        self.events.observers().is_some_and(Observers::is_recording)
    }

    pub(crate) fn record_machine(&mut self, sample: Machine) {
        let (events, mut view) = self.events_and_view();
        events.observers_mut().into_iter().for_each(|it| it.record_machine(&mut view, sample));
    }

    /// The owner of `p` has been found asleep on a futex, in the step that `steps` counts.
    pub(crate) fn record_futex(&mut self, p: usize, steps: u64) {
        if let Some(thread) = self.stepping(p).filter(|_| self.steps(p) == steps) {
            self.trace(thread, None, Decision::Futex);
        }
    }

    /// Tells in whose step the scheduler has been locked.
    #[inline(always)]
    pub(crate) fn note_actor(&mut self, actor: impl FnOnce() -> Option<ThreadId>) {
        if let Some(observers) = self.events.observers_mut() {
            observers.actor = actor();
        }
    }

    pub(crate) fn stop_recording(&mut self) {
        let (events, mut view) = self.events_and_view();
        events.observers_mut().into_iter().for_each(|it| it.stop_recording(&mut view));
    }

    pub(crate) fn take_trace_buffer(&mut self) -> Option<TraceBuffer> {
        let buffer = self.events.observers_mut()?.buffer().take();
        if let Some(observers) = self.events.take_unused_observers() {
            self.drop_later(observers);
            self.update_time_exactness();
        }
        buffer
    }

    pub(crate) fn current_span(&self, thread: ThreadId) -> Option<Arc<MessageSpan>> {
        self.events.observers()?.span_of(self.threads[thread].current_message?)
    }

    pub(crate) fn name_of(&self, thread: ThreadId) -> Option<Arc<str>> {
        self.threads[thread].name.clone()
    }

    /// A step begins, at the time that this gives.
    #[inline]
    pub(crate) fn watch_step(&mut self, thread: ThreadId) -> Time {
        self.events.observers_mut().into_iter().for_each(|it| it.watch_step(thread, self.now));
        self.now
    }

    /// How long `thread` has had a processor in a step that is being watched.
    pub(crate) fn time_in_step(&self, thread: ThreadId) -> Duration {
        self.events.observers().map_or(Duration::ZERO, |it| it.time_in_step(thread, self.now))
    }

    /// Tells of what only the thread's kernel thread can know.
    pub(crate) fn observe_kernel(&mut self, thread: ThreadId, decision: Decision, stall: Stall) {
        if let Some(observers) = self.events.observers_mut() {
            observers.note_stall(stall);
            self.trace(thread, None, decision);
        }
    }

    /// The activity of all threads, past and present, if it is counted.
    pub(crate) fn total_activity(&mut self) -> Option<Activity> {
        let (events, view) = self.events_and_view();
        events.observers_mut()?.total_activity(&view)
    }

    /// `None` if it has ended.
    pub(crate) fn thread_stats(&mut self, id: ThreadId) -> Option<ThreadStats> {
        let stats = self.describe(&self.threads[id])?;
        let activity = self.events.observers_mut().and_then(|it| it.activity_of(id, self.now));
        Some(ThreadStats { activity, ..stats })
    }

    /// Tells where the next envelope to be submitted comes from.
    #[inline(always)]
    pub(super) fn note_origin(
        &mut self,
        sender: Option<ThreadId>,
        span: &mut Option<Arc<MessageSpan>>,
    ) {
        if let Some(observers) = self.events.observers_mut() {
            observers.note_origin(sender, span);
        }
    }

    /// Whether only the observers need the time, and would be told of the fast paths on `p`.
    #[inline(never)]
    pub(super) fn is_exact_only_for_observers(&self, p: usize) -> bool {
        let running = self.events.observers().zip(self.running(p));
        running.is_some_and(|(observers, id)| observers.is_watched(id))
            && !self.run_queue.policy().is_timed()
    }

    #[inline(always)]
    pub(super) fn events_and_view(&mut self) -> (&mut Events, View<'_>) {
        let Scheduler { now, threads, mailboxes, run_queue, graph, deferred, events, .. } = self;
        (events, View { now: *now, threads, mailboxes, run_queue, graph, deferred })
    }

    fn observers(&mut self) -> &mut Observers {
        let (events, view) = self.events_and_view();
        events.start_observers(&view);
        self.update_time_exactness();
        self.events.observers_mut().expect("they have just been started")
    }

    fn describe(&self, tcb: &Tcb) -> Option<ThreadStats> {
        let state = match tcb.state {
            TcbState::Ended | TcbState::Vacant => return None,
            TcbState::Unstarted => ThreadState::Unstarted,
            TcbState::Idle => ThreadState::Idle,
            TcbState::Waiting | TcbState::Held => ThreadState::Waiting,
            TcbState::Suspended => ThreadState::Suspended,
            TcbState::Ready => ThreadState::Ready,
            TcbState::Running => ThreadState::Running,
            TcbState::Blocked => ThreadState::Blocked,
        };
        Some(ThreadStats {
            id: tcb.record.id,
            name: tcb.name.clone(),
            state,
            urgency: tcb.record.urgency,
            queued: tcb.record.queued as usize,
            capacity: self.mailboxes.capacity(&tcb.mailbox),
            activity: None,
            waits: self.waits_of(tcb),
        })
    }

    fn waits_of(&self, tcb: &Tcb) -> pooled::Vec<WaitFor> {
        match tcb.link {
            GraphLink::None => pooled::Vec::new(),
            GraphLink::Lazy(wait) => {
                let donation =
                    self.waits[wait].donation.filter(|donation| donation.from == tcb.record.id);
                let wait = donation.map(|it| WaitFor {
                    on: it.kind.into(),
                    holder: Some(it.to),
                    name: None,
                });
                wait.into_iter().collect()
            }
            GraphLink::Node(node) => {
                let waits = self.graph.waits_of(node).map(|(kind, to)| {
                    let holder = self.graph.holder(to);
                    WaitFor { on: kind.into(), holder, name: self.graph.lock_name(to).cloned() }
                });
                waits.take(PIECE).collect()
            }
        }
    }
}

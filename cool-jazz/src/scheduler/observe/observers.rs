//! Passes each decision to the recorder and the statistics, and keeps their notes in step.

use std::sync::Arc;
use std::time::Duration;

use sched_policies::{ThreadId, Time, Why};

use super::buffer::TraceBuffer;
use super::counts::ActivityCounts;
use super::notes::{EnvelopeNote, Notes, Stall};
use super::translate;
use super::view::View;
use crate::records::format::{Frame, Machine};
use crate::records::{Activity, MessageSpan};
use crate::scheduler::deferred::Deferred;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;

#[derive(Default)]
pub(in crate::scheduler) struct Observers {
    buffer: Option<TraceBuffer>,
    /// The trace buffer may be kept for a while after this, to be read.
    is_recording: bool,
    counts: Option<ActivityCounts>,
    follows_spans: bool,
    notes: Notes,
    /// The thread in whose step the scheduler has been locked.
    pub(in crate::scheduler) actor: Option<ThreadId>,
    /// That of the envelope that is about to be submitted.
    span: Option<Arc<MessageSpan>>,
}

impl Observers {
    pub(super) fn new(view: &View<'_>) -> Observers {
        let mut observers = Observers::default();
        for id in view.run_queue.running_threads() {
            observers.notes.thread(id).running_since = Some(view.now);
        }
        observers
    }

    pub(super) fn is_unused(&self) -> bool {
        self.buffer.is_none() && self.counts.is_none() && !self.follows_spans
    }

    pub(in crate::scheduler) fn follow_spans(&mut self) {
        self.follows_spans = true;
    }

    pub(in crate::scheduler) fn keep_counts(&mut self) {
        self.counts.get_or_insert_default();
    }

    /// Gives the trace buffer back if there is one already.
    pub(in crate::scheduler) fn start_recording(
        &mut self,
        buffer: TraceBuffer,
    ) -> Option<TraceBuffer> {
        if self.buffer.is_some() {
            return Some(buffer);
        }
        (self.buffer, self.is_recording) = (Some(buffer), true);
        None
    }

    /// Records the time, up to which the recording holds true.
    pub(in crate::scheduler) fn record_time(&mut self, view: &mut View<'_>) {
        if let Some(buffer) = self.buffer.as_mut().filter(|_| self.is_recording) {
            buffer.begin_event(view, &mut self.notes);
        }
    }

    pub(in crate::scheduler) fn is_recording(&self) -> bool {
        self.is_recording
    }

    pub(in crate::scheduler) fn record_machine(&mut self, view: &mut View<'_>, sample: Machine) {
        let Machine { cpus, idle, process, runtime } = sample;
        if let Some(buffer) = self.buffer.as_mut().filter(|_| self.is_recording)
            && buffer.begin_event(view, &mut self.notes)
        {
            buffer.ring.frame(Frame::Machine { cpus, idle, process, runtime });
        }
    }

    pub(in crate::scheduler) fn stop_recording(&mut self, view: &mut View<'_>) {
        self.record_time(view);
        self.is_recording = false;
    }

    pub(in crate::scheduler) fn buffer(&mut self) -> &mut Option<TraceBuffer> {
        &mut self.buffer
    }

    /// Tells where the next envelope to be submitted comes from.
    #[inline(always)]
    pub(in crate::scheduler) fn note_origin(
        &mut self,
        sender: Option<ThreadId>,
        span: &mut Option<Arc<MessageSpan>>,
    ) {
        self.notes.sender = sender;
        if span.is_some() {
            std::mem::swap(&mut self.span, span);
        }
    }

    /// Gives the details of the next decision.
    pub(in crate::scheduler) fn note_stall(&mut self, stall: Stall) {
        self.notes.stall = stall;
    }

    pub(in crate::scheduler) fn span_of(&self, envelope: EnvelopeId) -> Option<Arc<MessageSpan>> {
        self.notes.envelopes.get(envelope.index())?.span.clone()
    }

    #[inline]
    pub(in crate::scheduler) fn watch_step(&mut self, id: ThreadId, now: Time) {
        let run_time = self.notes.thread(id);
        (run_time.before_step, run_time.is_watched) = (run_time.until(now), true);
    }

    pub(in crate::scheduler) fn is_watched(&self, id: ThreadId) -> bool {
        self.notes.threads.get(id.index()).is_some_and(|it| it.is_watched)
    }

    /// How long `id` has had a processor in a step that is being watched.
    pub(in crate::scheduler) fn time_in_step(&self, id: ThreadId, now: Time) -> Duration {
        let run_time = self.notes.threads.get(id.index());
        Duration::from_nanos(run_time.map_or(0, |it| it.until(now).saturating_sub(it.before_step)))
    }

    pub(in crate::scheduler) fn activity_of(
        &mut self,
        id: ThreadId,
        now: Time,
    ) -> Option<Activity> {
        Some(self.counts.as_mut()?.of_thread(id).show(self.notes.running_for(id, now)))
    }

    /// That of all threads, past and present.
    pub(in crate::scheduler) fn total_activity(&mut self, view: &View<'_>) -> Option<Activity> {
        let running = view.run_queue.running_threads();
        let running_for = running.map(|id| self.notes.running_for(id, view.now)).sum();
        Some(self.counts.as_mut()?.total.show(running_for))
    }

    /// Each decision of a hop has code of its own, which makes recording it far cheaper.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        view: &mut View<'_>,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        match (what, envelope) {
            (Decision::Send, Some(envelope)) => self.on_send(view, id, envelope),
            (Decision::Ready(why), _) => self.on_ready(view, id, why),
            (Decision::Dispatch { processor, reason }, _) => {
                self.on_dispatch(view, id, processor, reason)
            }
            (Decision::Finish, Some(envelope)) => self.on_finish(view, id, envelope),
            (Decision::Pause, _) => self.on_pause(view, id),
            _ => self.on_other(view, id, envelope, what),
        }
    }

    #[inline(never)]
    fn on_send(&mut self, view: &mut View<'_>, id: ThreadId, envelope: EnvelopeId) {
        let since = Some(view.constraint(envelope).release().unwrap_or(view.now));
        let note = EnvelopeNote { since, span: self.span.take(), ..EnvelopeNote::default() };
        discard(self.notes.envelopes.insert(envelope.index(), note), view);
        self.notify(view, id, Some(envelope), Decision::Send);
        self.notes.sender = None;
    }

    #[inline(never)]
    fn on_ready(&mut self, view: &mut View<'_>, id: ThreadId, why: Why) {
        self.notify(view, id, None, Decision::Ready(why));
        self.notes.thread(id).stop(view.now);
        let tcb = &view.threads[id];
        if why == Why::Woken && !(tcb.is_between_messages && tcb.mailbox.exists()) {
            self.name_actor(view, id);
        }
    }

    #[inline(never)]
    fn name_actor(&mut self, view: &mut View<'_>, id: ThreadId) {
        if let Some(actor) = self.actor.filter(|&it| it != id && view.threads.get(it).is_some()) {
            self.notify(view, id, None, Decision::By(actor));
        }
    }

    #[inline(never)]
    fn on_dispatch(
        &mut self,
        view: &mut View<'_>,
        id: ThreadId,
        processor: usize,
        reason: &'static str,
    ) {
        self.notify(view, id, None, Decision::Dispatch { processor, reason });
        self.notes.thread(id).running_since.get_or_insert(view.now);
        // A dispatch takes the next message, and has no hook of its own for that.
        if let Some(current) = self.newly_current(view, id) {
            self.notify(view, id, Some(current), Decision::Take);
        }
    }

    #[inline(never)]
    fn on_finish(&mut self, view: &mut View<'_>, id: ThreadId, envelope: EnvelopeId) {
        // A miss comes first, while the message is still known.
        if view.lateness(envelope).is_some() {
            self.on_other(view, id, Some(envelope), Decision::Miss);
        }
        self.notify(view, id, Some(envelope), Decision::Finish);
        discard(self.notes.envelopes.remove(envelope.index()), view);
    }

    #[inline(never)]
    fn on_pause(&mut self, view: &mut View<'_>, id: ThreadId) {
        self.notify(view, id, None, Decision::Pause);
        self.notes.thread(id).stop(view.now);
    }

    #[inline(never)]
    fn on_other(
        &mut self,
        view: &mut View<'_>,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        let is_new = match (what, envelope) {
            (Decision::Enter, Some(scope)) => {
                self.on_send(view, id, scope);
                true
            }
            (Decision::Take, _) => self.newly_current(view, id).is_some(),
            (Decision::Miss, Some(it)) => {
                !std::mem::replace(&mut self.notes.envelope(it).has_missed, true)
            }
            _ => true,
        };
        if is_new {
            self.notify(view, id, envelope, what);
        }
        match (what, envelope) {
            (Decision::Start | Decision::End, _) => drop(self.notes.threads.remove(id.index())),
            (Decision::Save, Some(envelope)) => self.notes.envelope(envelope).is_current = false,
            (
                Decision::Drop(_) | Decision::Skip(_) | Decision::Forward | Decision::Withdraw,
                Some(envelope),
            ) => discard(self.notes.envelopes.remove(envelope.index()), view),
            _ => {}
        }
    }

    #[inline(always)]
    fn newly_current(&mut self, view: &View<'_>, id: ThreadId) -> Option<EnvelopeId> {
        let current = view.threads[id].current_message?;
        (!std::mem::replace(&mut self.notes.envelope(current).is_current, true)).then_some(current)
    }

    /// This comes before the decision is entered in the notes.
    #[inline(always)]
    fn notify(
        &mut self,
        view: &mut View<'_>,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        if let Some(buffer) = self.buffer.as_mut().filter(|_| self.is_recording) {
            translate::record(buffer, view, &mut self.notes, (id, envelope), what);
        }
        if let Some(counts) = &mut self.counts {
            counts.add(view.now, &mut self.notes, (id, envelope), what);
        }
    }
}

/// Closing a span runs the subscriber.
#[inline(always)]
fn discard(note: Option<EnvelopeNote>, view: &mut View<'_>) {
    if let Some(span) = note.and_then(|note| note.span) {
        view.deferred.push(Deferred::drop(span));
    }
}

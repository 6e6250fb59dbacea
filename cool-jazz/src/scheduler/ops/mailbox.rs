use sched_policies::{ThreadId, Time, Urgency, Why};

use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{Envelope, EnvelopeState};
use crate::scheduler::ids::{EnvelopeId, InputId};
use crate::scheduler::threads::{Tcb, TcbState};

impl Scheduler {
    /// Whether a thread between messages has anything to do, if only to stop.
    #[inline]
    pub(crate) fn has_messages(&self, thread: ThreadId) -> bool {
        let mailbox = &self.threads[thread].mailbox;
        mailbox.head.is_some() || mailbox.is_exhausted()
    }

    /// Wakes the thread if it waits for a message and has one.
    pub(super) fn wake_receiver(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        if tcb.state == TcbState::Idle {
            if tcb.mailbox.head.is_some() {
                self.make_ready(thread, Why::Woken);
            } else if tcb.mailbox.is_exhausted() {
                self.update_urgency(thread);
                self.make_ready(thread, Why::Woken);
            }
        } else if let Some(receiver) = tcb.mailbox.extras.as_ref().and_then(|e| e.receiver) {
            self.notify(receiver);
        }
    }

    #[inline]
    pub(super) fn most_urgent_queued(&self, tcb: &Tcb, head: EnvelopeId) -> Urgency {
        let head = self.envelopes[head].urgency;
        match tcb.mailbox.extras.as_ref().and_then(|extras| extras.peaks.peek()) {
            Some((_, peak)) if self.envelopes[peak].urgency.outranks(head) => {
                self.envelopes[peak].urgency
            }
            _ => head,
        }
    }

    /// Puts an unlinked envelope behind `prev`, or at the front. The caller rebuilds the mailbox's
    /// order.
    pub(super) fn link_after(&mut self, prev: Option<EnvelopeId>, id: EnvelopeId) {
        let tcb = &mut self.threads[self.envelopes[id].thread];
        let next = match prev {
            None => tcb.mailbox.head.replace(id),
            Some(prev) => self.envelopes[prev].next.replace(id),
        };
        tcb.record.queued += 1;
        let envelope = &mut self.envelopes[id];
        (envelope.state, envelope.prev, envelope.next) = (EnvelopeState::Queued, prev, next);
        match next {
            None => tcb.mailbox.tail = Some(id),
            Some(next) => {
                self.envelopes[next].prev = Some(id);
                self.index_if_peak(next);
            }
        }
        self.index_if_peak(id);
        self.add_evictable(id);
    }

    #[inline(always)]
    pub(super) fn unlink(&mut self, id: EnvelopeId) {
        let envelope = &mut self.envelopes[id];
        envelope.state = EnvelopeState::Unlinked;
        let Envelope { thread, prev, next, is_evictable, .. } = *envelope;
        let tcb = &mut self.threads[thread];
        tcb.record.queued -= 1;
        match prev {
            None => tcb.mailbox.head = next,
            Some(prev) => self.envelopes[prev].next = next,
        }
        match next {
            None => tcb.mailbox.tail = prev,
            Some(next) => self.envelopes[next].prev = prev,
        }
        if prev.is_some() || is_evictable || tcb.mailbox.extras.is_some() {
            self.unlink_slow(id);
        }
    }

    /// The rest of a departure, for an envelope that was more than the first in a list.
    #[inline(never)]
    fn unlink_slow(&mut self, id: EnvelopeId) {
        self.remove_peak(id);
        self.order_departure(id);
        self.envelopes[id].next.into_iter().for_each(|next| self.index_if_peak(next));
        self.remove_evictable(id);
    }

    /// Ranks an envelope afresh, and moves it in whatever sorts it by urgency.
    pub(super) fn rank_again(&mut self, id: EnvelopeId) {
        self.rank(id);
        if self.envelopes[id].state == EnvelopeState::Queued {
            self.remove_peak(id);
            self.index_if_peak(id);
            if let Some(next) = self.envelopes[id].next {
                self.index_if_peak(next);
            }
            self.remove_evictable(id);
            self.add_evictable(id);
            self.order_again(id);
        }
    }

    pub(super) fn link_unreleased(&mut self, thread: ThreadId, id: EnvelopeId) {
        let next = self.threads[thread].mailbox.extras().unreleased.replace(id);
        (self.envelopes[id].prev, self.envelopes[id].next) = (None, next);
        if let Some(next) = next {
            self.envelopes[next].prev = Some(id);
        }
    }

    pub(super) fn unlink_unreleased(&mut self, thread: ThreadId, id: EnvelopeId) {
        let Envelope { prev, next, .. } = self.envelopes[id];
        self.envelopes[id].state = EnvelopeState::Unlinked;
        match prev {
            None => self.threads[thread].mailbox.extras().unreleased = next,
            Some(prev) => self.envelopes[prev].next = next,
        }
        if let Some(next) = next {
            self.envelopes[next].prev = prev;
        }
    }

    /// Refuses further messages on every input, and stops the ticks.
    pub(crate) fn close_mailbox(&mut self, thread: ThreadId) {
        let mailbox = &mut self.threads[thread].mailbox;
        if std::mem::replace(&mut mailbox.is_closed, true) {
            return;
        }
        let main = mailbox.main;
        if let Some(inputs) = mailbox.extras.as_ref().map(|extras| extras.inputs.clone()) {
            self.stop_tickers(thread);
            inputs.into_iter().for_each(|input| self.close_input(input));
        }
        main.into_iter().for_each(|input| self.close_input(input));
        self.wake_receiver(thread);
    }

    /// Empties the mailbox of a thread that has ended, and detaches its inputs.
    pub(super) fn destroy_mailbox(&mut self, thread: ThreadId) {
        self.close_mailbox(thread);
        self.keep_upstream_failure(thread);
        let extras = self.threads[thread].mailbox.extras.as_mut();
        let saved = extras.map(|extras| std::mem::take(&mut extras.saved)).unwrap_or_default();
        for id in saved.into_iter().flat_map(|(_, envelopes)| envelopes) {
            self.note_cut_short(thread);
            self.discard(id, Undelivered::Ended);
        }
        loop {
            let mailbox = &self.threads[thread].mailbox;
            let unreleased = mailbox.extras.as_ref().and_then(|extras| extras.unreleased);
            let Some(id) = unreleased.or(mailbox.head) else { break };
            self.discard(id, Undelivered::Ended);
        }
        let mailbox = &mut self.threads[thread].mailbox;
        mailbox.was_opened = false;
        let (main, extras) = (mailbox.main.take(), mailbox.extras.take());
        for &input in main.iter().chain(extras.iter().flat_map(|extras| &extras.inputs)) {
            self.inputs[input].thread = None;
        }
        if let Some(mut extras) = extras {
            extras.pool_input.inspect(|&input| self.unref_input(input));
            self.full_mailboxes.remove(&thread);
            extras.receiver.take().into_iter().for_each(|receiver| self.end_wait(receiver));
            self.drop_later(extras);
        }
    }

    /// Messages that are never released would keep a closed input from ending, and those after the
    /// drain deadline a shutdown.
    pub(super) fn discard_unreleasable(&mut self, thread: ThreadId) {
        let is_ending =
            |input: InputId| self.drain_deadline.is_some() || !self.inputs[input].is_open;
        let is_late = |&(id, at): &(EnvelopeId, Time)| {
            at >= self.drain_deadline() && self.envelopes[id].input.is_some_and(is_ending)
        };
        for (id, at) in Vec::from_iter(self.releases(thread).filter(is_late)) {
            if at != Time::NEVER {
                self.note_cut_short(thread);
            }
            self.discard(id, Undelivered::Ended);
        }
    }

    /// The envelopes for `thread` that are yet to be released, with their times.
    pub(super) fn releases(&self, thread: ThreadId) -> impl Iterator<Item = (EnvelopeId, Time)> {
        let first = self.threads[thread].mailbox.extras.as_ref().and_then(|it| it.unreleased);
        let all = std::iter::successors(first, |&id| self.envelopes[id].next);
        all.filter_map(|id| Some((id, self.envelopes[id].constraint.release()?)))
    }

    pub(super) fn index_if_peak(&mut self, id: EnvelopeId) {
        let Envelope { thread, urgency, prev, peak, .. } = self.envelopes[id];
        if peak.is_none() && prev.is_some_and(|prev| urgency.outranks(self.envelopes[prev].urgency))
        {
            let peaks = &mut self.threads[thread].mailbox.extras().peaks;
            self.envelopes[id].peak = Some(peaks.insert(urgency.sort_key(), id));
        }
    }

    fn remove_peak(&mut self, id: EnvelopeId) {
        if let Some(peak) = self.envelopes[id].peak.take() {
            self.threads[self.envelopes[id].thread].mailbox.extras().peaks.remove(peak);
        }
    }
}

//! Periodic messages. A ticker has one envelope at a time, and submits the next when that one is
//! delivered, so a stalled thread collects no backlog.

use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId, TickerId};
use crate::scheduler::mailbox::Payload;
use crate::scheduler::ticker::{MakeTick, Tick, TickerConfig};

impl Scheduler {
    /// Starts ticking at the thread behind `input`, unless that is closed.
    pub(crate) fn start_ticker(
        &mut self,
        input: InputId,
        first: Time,
        config: TickerConfig,
    ) -> Option<TickerId> {
        let Some(thread) = self.open_receiver(input) else {
            self.drop_later(config);
            return None;
        };
        let id = self.tickers.start(config, |id| {
            (self.mailboxes.new_tick(thread, id), self.threads[thread].mailbox.add_ticker(id))
        });
        self.submit_tick(id, first);
        Some(id)
    }

    pub(crate) fn stop_ticker(&mut self, id: TickerId) {
        let Some(stopped) = self.tickers.stop(id) else { return };
        let thread = self.mailboxes[stopped.envelope].thread();
        self.threads[thread].mailbox.remove_ticker(stopped.place);
        self.withdraw_tick(stopped.envelope);
        self.note_if_mailbox_full(thread);
        self.drop_later(stopped.config);
    }

    pub(crate) fn drop_ticker_handle(&mut self, id: TickerId) {
        self.tickers.drop_handle(id);
    }

    pub(crate) fn is_ticking(&self, id: TickerId) -> bool {
        self.tickers.is_ticking(id)
    }

    pub(crate) fn skipped_ticks(&self, id: TickerId) -> u64 {
        self.tickers.skipped(id)
    }

    /// False if `thread` has none.
    pub(super) fn stop_a_ticker(&mut self, thread: ThreadId) -> bool {
        self.threads[thread].mailbox.first_ticker().inspect(|&id| self.stop_ticker(id)).is_some()
    }

    /// The tick that the ticker's queued envelope stands for by now, and how to make its message.
    pub(super) fn current_tick(&self, id: TickerId) -> (Tick, MakeTick) {
        let ticking = self.tickers.get(id);
        let release = self.mailboxes[ticking.envelope].constraint.release().unwrap_or(Time::ZERO);
        (ticking.config.tick(release, self.now), ticking.config.make.clone())
    }

    /// The ticker's envelope has become the current one, as `tick`.
    pub(super) fn advance_ticker(&mut self, id: TickerId, tick: Tick) {
        let envelope = self.tickers.get(id).envelope;
        if tick.skipped() > 0 {
            self.trace_envelope(envelope, Decision::Skip(tick.skipped()));
            self.move_tick(id, tick.time());
            self.cancel_envelope_timer(envelope);
            self.trace_tick(envelope);
            self.rank(envelope);
            self.watch_deadline(envelope);
        }
        // The thread's own tick is of no use to it before its step ends, and a dispatch follows.
        let hints = self.run_queue.resched().hints();
        self.tick_after(id, self.mailboxes[envelope].thread(), tick.time(), tick.skipped());
        self.run_queue.resched_mut().restore_hints(hints);
    }

    /// Gives up the ticker's queued envelope, and goes on with the next.
    pub(super) fn skip_tick(&mut self, id: TickerId) {
        let ((tick, _), envelope) = (self.current_tick(id), self.tickers.get(id).envelope);
        let thread = self.mailboxes[envelope].thread();
        self.withdraw_tick(envelope);
        self.tick_after(id, thread, tick.time(), tick.skipped() + 1);
    }

    fn withdraw_tick(&mut self, envelope: EnvelopeId) {
        self.trace_envelope(envelope, Decision::Withdraw);
        self.remove_envelope(envelope, None);
    }

    fn tick_after(&mut self, id: TickerId, thread: ThreadId, last: Time, skipped: u64) {
        self.tickers.advance(id, self.mailboxes.new_tick(thread, id), skipped);
        self.submit_tick(id, last + self.tickers.get(id).config.period);
    }

    /// The ticker has a new envelope.
    fn submit_tick(&mut self, id: TickerId, at: Time) {
        let ticking = self.tickers.get(id);
        let envelope = ticking.envelope;
        self.mailboxes[envelope].constraint = ticking.config.constraint.clone();
        self.move_tick(id, at);
        self.trace_tick(envelope);
        self.submit(envelope);
    }

    fn move_tick(&mut self, id: TickerId, at: Time) {
        let ticking = self.tickers.get(id);
        let envelope = &mut self.mailboxes[ticking.envelope];
        envelope.is_demoted = false;
        envelope.constraint.set_release(at);
        envelope.constraint.set_deadline(at + ticking.config.deadline);
        if self.threads[envelope.thread()].mailbox.ignores_constraints() {
            envelope.constraint.disregard();
        }
    }

    fn trace_tick(&mut self, envelope: EnvelopeId) {
        self.trace_envelope(envelope, Decision::Send);
        if let Payload::Tick(ticker) = self.mailboxes[envelope].payload() {
            let TickerConfig { period, catches_up, .. } = self.tickers.get(ticker).config;
            let period = period.as_nanos().try_into().unwrap_or(u64::MAX);
            self.trace_envelope(envelope, Decision::Tick { period, catches_up });
        }
    }
}

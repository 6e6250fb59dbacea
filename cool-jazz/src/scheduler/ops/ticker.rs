use std::time::Duration;

use sched_policies::{ThreadId, Time};

use crate::scheduler::Scheduler;
use crate::scheduler::envelope::Payload;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{EnvelopeId, InputId, TickerId};
use crate::scheduler::ticker::{MakeTick, Tick, TickerConfig, TickerState};

impl Scheduler {
    /// Starts ticking at the thread behind `input`, unless that is closed.
    pub(crate) fn start_ticker(
        &mut self,
        input: InputId,
        first: Time,
        config: TickerConfig,
    ) -> Option<TickerId> {
        let Some(thread) = self.receiver_of(input) else {
            self.drop_later(config);
            return None;
        };
        let id = self.tickers.insert(TickerState { active: None, skipped: 0, has_handle: true });
        self.threads[thread].mailbox.extras().tickers.push(id);
        self.schedule_tick(id, thread, first, config);
        Some(id)
    }

    pub(crate) fn stop_ticker(&mut self, id: TickerId) {
        let Some((config, envelope)) = self.tickers[id].active.take() else { return };
        let thread = self.envelopes[envelope].thread;
        self.threads[thread].mailbox.extras().tickers.retain(|&other| other != id);
        self.trace(thread, Some(envelope), Decision::Withdraw);
        self.remove_envelope(envelope);
        self.note_if_mailbox_full(thread);
        self.drop_later(config);
        if !self.tickers[id].has_handle {
            self.tickers.release(id);
        }
    }

    pub(super) fn stop_tickers(&mut self, thread: ThreadId) {
        let tickers = self.threads[thread].mailbox.extras.as_ref().map(|it| it.tickers.clone());
        tickers.into_iter().flatten().for_each(|ticker| self.stop_ticker(ticker));
    }

    pub(crate) fn drop_ticker_handle(&mut self, id: TickerId) {
        self.tickers[id].has_handle = false;
        if self.tickers[id].active.is_none() {
            self.tickers.release(id);
        }
    }

    pub(crate) fn has_tickers(&self, thread: ThreadId) -> bool {
        self.threads[thread]
            .mailbox
            .extras
            .as_ref()
            .is_some_and(|extras| !extras.tickers.is_empty())
    }

    pub(crate) fn is_ticking(&self, id: TickerId) -> bool {
        self.tickers[id].active.is_some()
    }

    pub(crate) fn skipped_ticks(&self, id: TickerId) -> u64 {
        self.tickers[id].skipped
    }

    /// The tick that the ticker's queued envelope stands for by now, and how to make its message.
    pub(super) fn current_tick(&self, id: TickerId) -> (Tick, MakeTick) {
        let (config, envelope) = self.tickers[id].active.as_ref().expect("a queued tick is active");
        let release = self.envelopes[*envelope].constraint.release().unwrap_or(Time::ZERO);
        let (behind, period) = ((self.now - release).as_nanos(), config.period.as_nanos());
        let skipped = if config.catches_up { 0 } else { behind / period };
        let time = release + Duration::from_nanos((skipped * period) as u64);
        (Tick { time, skipped: skipped as u64 }, config.make.clone())
    }

    /// The ticker's envelope has become the current one, as `tick`.
    pub(super) fn advance_ticker(&mut self, id: TickerId, tick: Tick) {
        let (config, envelope) = self.tickers[id].active.take().expect("a queued tick is active");
        let thread = self.envelopes[envelope].thread;
        if tick.skipped() > 0 {
            self.tickers[id].skipped += tick.skipped();
            self.trace(thread, Some(envelope), Decision::Skip(tick.skipped()));
            self.move_tick(envelope, tick.time(), &config);
            if let Some(timer) = self.envelopes[envelope].timer.take() {
                self.cancel_timer(timer);
            }
            self.trace_envelope(envelope, Decision::Send);
            self.rank(envelope);
            self.watch_deadline(envelope);
        }
        // The thread's own tick is of no use to it before its step ends, and a dispatch follows.
        let hints = self.run_queue.resched().hints();
        self.schedule_tick(id, thread, tick.time() + config.period, config);
        self.run_queue.resched_mut().restore_hints(hints);
    }

    /// Gives up the ticker's queued envelope, and goes on with the next.
    pub(super) fn skip_tick(&mut self, id: TickerId) {
        let (tick, _) = self.current_tick(id);
        let (config, envelope) = self.tickers[id].active.take().expect("a queued tick is active");
        let thread = self.envelopes[envelope].thread;
        self.tickers[id].skipped += tick.skipped() + 1;
        self.trace(thread, Some(envelope), Decision::Withdraw);
        self.remove_envelope(envelope);
        self.schedule_tick(id, thread, tick.time() + config.period, config);
    }

    fn schedule_tick(&mut self, id: TickerId, thread: ThreadId, at: Time, config: TickerConfig) {
        let envelope = self.new_envelope(thread, Payload::Tick(id), None);
        self.envelopes[envelope].constraint = config.constraint.clone();
        self.move_tick(envelope, at, &config);
        self.tickers[id].active = Some((config, envelope));
        self.trace_envelope(envelope, Decision::Send);
        self.submit(envelope);
    }

    fn move_tick(&mut self, id: EnvelopeId, at: Time, config: &TickerConfig) {
        let envelope = &mut self.envelopes[id];
        envelope.is_demoted = false;
        envelope.constraint.set_release(at);
        envelope.constraint.set_deadline(at + config.deadline);
        if self.threads[envelope.thread].mailbox.ignores_constraints {
            envelope.constraint.disregard();
        }
    }
}

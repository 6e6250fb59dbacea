//! Periodic messages. A ticker has one letter at a time, and mails the next when that one is
//! delivered, so a stalled thread collects no backlog.

use std::any::Any;
use std::sync::Arc;
use std::time::Duration;

use sched_policies::{Constraint, ThreadId, Time};

use super::letter::{LetterId, Payload};
use super::pool::Id;
use super::{InputId, Scheduler};

pub(crate) type TickerId = Id<Ticker>;

/// One beat of a [`Ticker`](crate::time::Ticker).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Tick {
    time: Time,
    skipped: u64,
}

impl Tick {
    /// Its place on the grid: the start plus a whole number of periods.
    pub fn time(self) -> Time {
        self.time
    }

    /// How many ticks just before it were skipped, because the thread had not got to them.
    pub fn skipped(self) -> u64 {
        self.skipped
    }
}

/// Makes a tick's message, and lends it to the callback as an `Option<M>`.
pub(crate) type MakeTick = Arc<dyn Fn(Tick, &mut dyn FnMut(&mut dyn Any)) + Send + Sync>;

pub(crate) struct TickerRules {
    pub(crate) period: Duration,
    /// How long after its release a tick is due.
    pub(crate) deadline: Duration,
    pub(crate) catches_up: bool,
    pub(crate) constraint: Constraint,
    pub(crate) make: MakeTick,
}

pub(crate) struct Ticker {
    /// The rules and the next tick's letter, until the ticker stops.
    active: Option<(TickerRules, LetterId)>,
    skipped: u64,
    has_handle: bool,
}

impl Scheduler {
    /// Starts ticking at the thread behind `input`, unless that is closed.
    pub(crate) fn start_ticker(
        &mut self,
        input: InputId,
        first: Time,
        rules: TickerRules,
    ) -> Option<TickerId> {
        let Some(thread) = self.receiver_of(input) else {
            self.drop_later(rules);
            return None;
        };
        let id = self.tickers.insert(Ticker { active: None, skipped: 0, has_handle: true });
        self.threads[thread].mailbox.extras().tickers.push(id);
        self.mail_tick(id, thread, first, rules);
        Some(id)
    }

    pub(crate) fn stop_ticker(&mut self, id: TickerId) {
        let Some((rules, letter)) = self.tickers[id].active.take() else { return };
        let thread = self.letters[letter].thread;
        self.threads[thread].mailbox.extras().tickers.retain(|&other| other != id);
        self.trace(thread, Some(letter), super::Decision::Withdraw);
        self.retract(letter);
        self.suspect_mailbox(thread);
        self.drop_later(rules);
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

    /// The tick that the ticker's queued letter stands for by now, and how to make its message.
    pub(super) fn current_tick(&self, id: TickerId) -> (Tick, MakeTick) {
        let (rules, letter) = self.tickers[id].active.as_ref().expect("a queued tick is active");
        let release = self.letters[*letter].constraint.release().unwrap_or(Time::ZERO);
        let (behind, period) = ((self.now - release).as_nanos(), rules.period.as_nanos());
        let skipped = if rules.catches_up { 0 } else { behind / period };
        let time = release + Duration::from_nanos((skipped * period) as u64);
        (Tick { time, skipped: skipped as u64 }, rules.make.clone())
    }

    /// The ticker's letter has been taken in hand as `tick`.
    pub(super) fn advance_ticker(&mut self, id: TickerId, tick: Tick) {
        let (rules, letter) = self.tickers[id].active.take().expect("a queued tick is active");
        let thread = self.letters[letter].thread;
        if tick.skipped() > 0 {
            self.tickers[id].skipped += tick.skipped();
            self.trace(thread, Some(letter), super::Decision::Skip(tick.skipped()));
            self.move_tick(letter, tick.time(), &rules);
            if let Some(timer) = self.letters[letter].timer.take() {
                self.timers.remove(timer);
            }
            self.trace_letter(letter, super::Decision::Send);
            self.rank(letter);
            self.watch_deadline(letter);
        }
        // The thread's own tick is of no use to it before its step ends, and a dispatch follows.
        let news = self.news;
        self.mail_tick(id, thread, tick.time() + rules.period, rules);
        self.news = news;
    }

    /// Gives up the ticker's queued letter, and goes on with the next.
    pub(super) fn skip_tick(&mut self, id: TickerId) {
        let (tick, _) = self.current_tick(id);
        let (rules, letter) = self.tickers[id].active.take().expect("a queued tick is active");
        let thread = self.letters[letter].thread;
        self.tickers[id].skipped += tick.skipped() + 1;
        self.trace(thread, Some(letter), super::Decision::Withdraw);
        self.retract(letter);
        self.mail_tick(id, thread, tick.time() + rules.period, rules);
    }

    fn mail_tick(&mut self, id: TickerId, thread: ThreadId, at: Time, rules: TickerRules) {
        let letter = self.new_letter(thread, Payload::Tick(id), None);
        self.letters[letter].constraint = rules.constraint.clone();
        self.move_tick(letter, at, &rules);
        self.tickers[id].active = Some((rules, letter));
        self.trace_letter(letter, super::Decision::Send);
        self.mail(letter);
    }

    fn move_tick(&mut self, id: LetterId, at: Time, rules: &TickerRules) {
        let letter = &mut self.letters[id];
        letter.is_demoted = false;
        letter.constraint.set_release(at);
        letter.constraint.set_deadline(at + rules.deadline);
        if self.threads[letter.thread].mailbox.ignores_constraints {
            letter.constraint.disregard();
        }
    }
}

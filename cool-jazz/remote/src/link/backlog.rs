//! How urgent the messages are that wait at an imported port.
//!
//! Locally they would boost the receiver. Here lax messages may have used up the credit, and the
//! server must be told what waits behind them. A thread sees only the message in hand, so the
//! port's admission test records each as it comes.

use std::collections::VecDeque;
use std::task::Waker;

use cool_jazz::mailbox::Arrival;

use crate::lock::Lock;
use crate::options::Urgency;

#[derive(Default)]
pub(super) struct Backlog(Lock<State>);

#[derive(Default)]
struct State {
    /// How many messages the thread has taken.
    taken: u64,
    /// Each urgency with the count by which it has been taken. Later ones are less urgent.
    urgencies: VecDeque<(Urgency, u64)>,
    /// The thread, while it waits for credit.
    waiter: Option<Waker>,
}

impl Backlog {
    pub(super) fn add(&self, arrival: &Arrival<'_>) {
        let urgency = Urgency::of(arrival.constraint());
        if urgency.is_unconstrained() || arrival.constraint().release().is_some() {
            return;
        }
        let mut state = self.0.lock();
        let position = state.taken + arrival.pending() as u64 + 1;
        while state.urgencies.back().is_some_and(|(last, _)| urgency.key() <= last.key()) {
            state.urgencies.pop_back();
        }
        if state.urgencies.back().is_none_or(|&(_, last)| last < position) {
            state.urgencies.push_back((urgency, position));
        }
        let waiter = state.waiter.take();
        drop(state);
        waiter.into_iter().for_each(Waker::wake);
    }

    /// Records that the thread has taken a message.
    pub(super) fn advance(&self) {
        let mut state = self.0.lock();
        state.taken += 1;
        state.waiter = None;
        while state.urgencies.front().is_some_and(|&(_, position)| position < state.taken) {
            state.urgencies.pop_front();
        }
    }

    /// The most urgent of those that have a constraint. `waker` is woken when another comes.
    pub(super) fn watch(&self, waker: &Waker) -> Option<Urgency> {
        let mut state = self.0.lock();
        state.waiter = Some(waker.clone());
        state.urgencies.front().map(|&(urgency, _)| urgency)
    }
}

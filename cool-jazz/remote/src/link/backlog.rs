//! How urgent the messages are that wait at an imported port.
//!
//! Locally they would boost the receiver. Here lax messages may have used up the credit, and the
//! server must be told what waits behind them. A thread sees only the message in hand, so the
//! port's admission test records each as it comes.

use std::collections::BTreeMap;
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
    /// Each urgency, under the count by which it has been taken. Later ones are less urgent.
    urgencies: BTreeMap<u64, Urgency>,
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
        while let Some(last) = state.urgencies.last_entry()
            && urgency.key() <= last.get().key()
        {
            last.remove();
            // One message may outrank any number, so it can be preempted between them.
            drop(state);
            state = self.0.lock();
        }
        if state.urgencies.last_key_value().is_none_or(|(&last, _)| last < position) {
            state.urgencies.insert(position, urgency);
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
        while state.urgencies.first_key_value().is_some_and(|(&first, _)| first < state.taken) {
            state.urgencies.pop_first();
        }
    }

    /// The most urgent of those that have a constraint. `waker` is woken when another comes.
    pub(super) fn watch(&self, waker: &Waker) -> Option<Urgency> {
        let mut state = self.0.lock();
        state.waiter = Some(waker.clone());
        state.urgencies.values().next().copied()
    }
}

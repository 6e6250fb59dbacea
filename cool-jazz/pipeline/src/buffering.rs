//! Has the clock wait for a source whose input has stalled.
//!
//! Only the source can make the clock go on. So it must not stand while the source waits for a later stage.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock::Clock;
use crate::graph::Node;

pub(crate) struct Buffering {
    node: Arc<Node>,
    clock: Clock,
    state: Mutex<State>,
}

struct State {
    /// The timestamp that all the source's tracks have got to.
    sent: Duration,
    /// It waits for a later stage, or has ended.
    is_blocked: bool,
    holds_clock: bool,
}

impl Buffering {
    pub(crate) fn new(node: Arc<Node>, clock: Clock, sent: Duration) -> Buffering {
        Buffering {
            node,
            clock,
            state: State { sent, is_blocked: false, holds_clock: false }.into(),
        }
    }

    pub(crate) fn note_starved(&self) {
        let mut state = self.state.lock();
        let is_behind = self.clock.position().saturating_sub(state.sent) > self.node.latency() / 2;
        if is_behind && !state.is_blocked && !state.holds_clock {
            state.holds_clock = true;
            self.clock.wait_for(self.node.id);
        }
    }

    pub(crate) fn note_sent(&self, sent: Duration) {
        self.change(|state| state.sent = sent);
    }

    pub(crate) fn set_blocked(&self, is_blocked: bool) {
        self.change(|state| state.is_blocked = is_blocked);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        change(&mut state);
        if state.holds_clock && (state.is_blocked || state.sent >= self.clock.position()) {
            state.holds_clock = false;
            self.clock.note_ready(self.node.id, self.clock.epoch());
        }
    }
}

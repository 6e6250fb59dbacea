//! What counts as a miss: one message that is late at the end of its way.

use serde::Serialize;

use super::{EndState, Message, Nanos, Trace};

/// The messages with a deadline, each counted once however many hops it takes.
#[derive(Clone, Copy, Default, Serialize)]
pub(crate) struct Tally {
    /// Those that have come to an end.
    pub(crate) messages: u64,
    pub(crate) missed: u64,
    /// Those that are due by the end of the trace, and unfinished.
    pub(crate) overdue: u64,
    pub(crate) worst_late_ns: Nanos,
}

/// Marks the messages that do not end a way. A parent comes before its children.
pub(super) fn mark_hops(messages: &mut [Message]) {
    let mut serves_caller = vec![false; messages.len()];
    for index in 0..messages.len() {
        let Some(parent) = messages[index].parent else { continue };
        let [earlier, this] =
            messages.get_disjoint_mut([parent, index]).expect("no message is its own parent");
        let inherits = this.deadline.is_some() && this.deadline == earlier.deadline;
        if inherits && (this.is_call || serves_caller[parent]) {
            (this.is_passed_on, serves_caller[index]) = (true, true);
        } else if inherits || (this.lateness() > Some(0) && earlier.lateness() > Some(0)) {
            earlier.is_passed_on = true;
        }
    }
}

impl Message<'_> {
    /// A tick that is skipped stands for several.
    pub(crate) fn count(&self) -> u64 {
        if let EndState::Dropped { count, .. } = self.end_state { count } else { 1 }
    }
}

impl Trace<'_> {
    pub(crate) fn tally(&self) -> Tally {
        let mut tally = Tally::default();
        for message in self.messages.iter().filter(|it| !it.is_passed_on) {
            let Some(deadline) = message.deadline else { continue };
            let late = message.lateness();
            tally.worst_late_ns = tally.worst_late_ns.max(late.unwrap_or(0).max(0).cast_unsigned());
            if message.end_state != EndState::Unfinished {
                tally.messages = tally.messages.saturating_add(late.map_or(0, |_| message.count()));
                tally.missed = tally.missed.saturating_add(if message.is_missed() {
                    message.count()
                } else {
                    0
                });
            } else if late.is_some()
                || deadline == self.end.cast_signed() && message.start() < self.end
            {
                // A ticker sends one at a time, so those behind it are not in the trace.
                let is_next = message.catches_up_every.filter(|_| message.taken.is_none());
                let behind = is_next.and_then(|period| late?.cast_unsigned().checked_div(period));
                tally.overdue = tally.overdue.saturating_add(1 + behind.unwrap_or(0));
            }
        }
        tally
    }
}

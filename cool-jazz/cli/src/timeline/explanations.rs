//! Which misses the page can explain by itself.

use std::cmp::Reverse;

use crate::trace::{Lanes, Nanos, Trace};
use crate::why::{self, CriticalPath};

/// Each adds to the size of the page.
const MAX_EXPLANATIONS: usize = 2_000;
/// How many spans the explanations may go through. In an overload, each covers much of the trace.
const MAX_SPANS: usize = 4_000_000;
/// An explanation also counts the trace's misses, at about this many messages for a span's cost.
const MESSAGES_PER_SPAN: usize = 64;

pub(super) struct Miss {
    pub(super) index: usize,
    /// When the first hop with its deadline began.
    start: Nanos,
}

/// The misses that end within the window.
pub(super) fn worst_first(lanes: &Lanes) -> Vec<Miss> {
    let trace = lanes.trace;
    let mut starts = Vec::<Nanos>::with_capacity(trace.messages.len());
    for message in &trace.messages {
        let earlier = message.parent.filter(|&it| trace.messages[it].deadline == message.deadline);
        starts.push(earlier.map_or(message.start(), |it| starts[it]));
    }
    let inside = lanes.messages().filter(|(_, it)| it.is_missed() && it.end <= lanes.to);
    let mut misses: Vec<_> =
        inside.map(|(index, _)| Miss { index, start: starts[index] }).collect();
    // The page agrees with `jazz why` wherever the window lets it.
    let worst = CriticalPath::worst(trace, None).ok().map(|path| path.message);
    misses.sort_by_key(|miss| Reverse((Some(miss.index) == worst, miss.lateness(trace))));
    misses
}

/// The lines for as many of `misses` as the limits allow, and always for the first.
pub(super) fn within_budget(
    trace: &Trace,
    misses: &[Miss],
) -> impl Iterator<Item = (usize, Vec<String>)> {
    let mut spent = 0;
    let affordable = misses.iter().take(MAX_EXPLANATIONS).take_while(move |miss| {
        let has_room = spent < MAX_SPANS;
        spent += miss.cost(trace);
        has_room
    });
    affordable.map(|miss| (miss.index, why::lines(&CriticalPath::of(trace, miss.index))))
}

impl Miss {
    /// If it was sent after its deadline, the time before that does not count.
    fn lateness(&self, trace: &Trace) -> i64 {
        let message = &trace.messages[self.index];
        let due = message.deadline.max(message.sent.map(|_| self.start.cast_signed()));
        message.end.cast_signed().saturating_sub(due.unwrap_or(0))
    }

    /// An estimate, in spans.
    fn cost(&self, trace: &Trace) -> usize {
        let end = trace.messages[self.index].end;
        let meanwhile = trace.runs.iter().map(|runs| {
            let before = runs.partition_point(|run| run.to < self.start);
            runs[before..].partition_point(|run| run.from <= end)
        });
        meanwhile.sum::<usize>() + trace.messages.len() / MESSAGES_PER_SPAN
    }
}

//! Whether a stage needs more time for a message than it has between two.

use crate::trace::{EndState, Message, Nanos, State, Trace, pieces};

/// It is judged by this many of its messages, up to the one in question.
const MESSAGES: usize = 32;
const FEWEST: usize = 4;
const MAX_SEARCHED: usize = 4096;

pub(super) struct Overload<'a> {
    pub(super) stage: &'a str,
    pub(super) cost: Nanos,
    pub(super) period: Nanos,
}

impl<'a> Overload<'a> {
    pub(super) fn of(trace: &Trace, stage: &'a str, up_to: usize) -> Option<Overload<'a>> {
        let is_its = |it: &&Message| {
            trace.threads[it.thread].name == stage
                && it.end_state == EndState::Finished
                && !it.is_scope
        };
        let mut earlier = trace.messages[..=up_to].iter().rev().take(MAX_SEARCHED).filter(is_its);
        let last = earlier.next()?;
        let all = Vec::from_iter(
            [last].into_iter().chain(earlier.filter(|it| it.thread == last.thread)).take(MESSAGES),
        );
        let first = all.last().filter(|_| all.len() >= FEWEST)?;
        // A full mailbox slows its arrivals down, but not its deadlines.
        let by_deadline =
            last.deadline.zip(first.deadline).map(|(last, first)| last.saturating_sub(first));
        let span = by_deadline
            .map_or(last.start().saturating_sub(first.start()), |it| it.max(0).cast_unsigned());
        let thread = &trace.threads[last.thread];
        let cost = |it: &&Message| -> Nanos {
            let (from, to) = (it.taken.unwrap_or(it.end), it.end);
            let runs = pieces(&thread.phases, from, to).filter(|piece| {
                piece.what.is_some_and(|it| matches!(it.state, State::Running { .. }))
            });
            let stalls = &thread.stalls[thread.stalls.partition_point(|it| it.to <= from)..];
            let off_cpu =
                stalls.iter().take_while(|it| it.to <= to).map(|it| it.what.lost + it.what.asleep);
            runs.map(|it| it.length())
                .sum::<Nanos>()
                .saturating_sub(off_cpu.fold(0, Nanos::saturating_add))
        };
        let count = all.len() as Nanos;
        let (cost, period) =
            (all.iter().map(cost).fold(0, Nanos::saturating_add) / count, span / (count - 1));
        // Messages that come all at once are a burst, and have no period.
        (period > cost / 100 && cost > period).then_some(Overload { stage, cost, period })
    }
}

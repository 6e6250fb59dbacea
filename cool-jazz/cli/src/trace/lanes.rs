//! What a picture of a trace shows, and on which row.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, HashMap};

use super::{Message, Nanos, Phase, Span, State, Thread, Trace, Window, time};

pub(crate) struct Lanes<'t, 'a> {
    pub(crate) trace: &'t Trace<'a>,
    pub(crate) from: Nanos,
    pub(crate) to: Nanos,
    /// Threads of one name share a lane if they never live at once, as short tasks do.
    pub(crate) lanes: Vec<Vec<&'t Thread<'a>>>,
    /// By thread.
    pub(crate) lane_of: Vec<usize>,
}

impl<'t, 'a> Lanes<'t, 'a> {
    pub(super) fn new(trace: &'t Trace<'a>, window: Window) -> Result<Self, String> {
        let (from, to) = (window.from(), window.to().min(trace.end));
        if from > to {
            return Err(format!("--from is after --to, or after the end at {}", time(trace.end)));
        }
        let life = |thread: &Thread| {
            let ends = thread.phases.first().zip(thread.phases.last());
            ends.map_or((0, 0), |(first, last)| (first.from, last.to))
        };
        let mut by_birth: Vec<_> = trace.threads.iter().enumerate().collect();
        by_birth.sort_by_key(|(_, thread)| life(thread));
        let (mut lanes, mut lane_of) = (Vec::<Vec<_>>::new(), vec![0; trace.threads.len()]);
        let mut free_from = HashMap::<_, BinaryHeap<Reverse<(Nanos, usize)>>>::new();
        for (id, thread) in by_birth {
            let (namesakes, (birth, death)) =
                (free_from.entry(thread.name).or_default(), life(thread));
            let is_free = namesakes.peek().is_some_and(|first| first.0.0 <= birth);
            let lane = is_free.then(|| namesakes.pop()).flatten().map_or(lanes.len(), |it| it.0.1);
            lanes.resize_with(lanes.len().max(lane + 1), Vec::new);
            lanes[lane].push(thread);
            lane_of[id] = lane;
            namesakes.push(Reverse((death, lane)));
        }
        Ok(Self { trace, from, to, lanes, lane_of })
    }

    pub(crate) fn within<'s, T>(&self, spans: &'s [Span<T>]) -> &'s [Span<T>] {
        let spans = &spans[spans.partition_point(|span| span.to < self.from)..];
        &spans[..spans.partition_point(|span| span.from <= self.to)]
    }

    /// In order of time.
    pub(crate) fn phases(&self, lane: usize) -> impl Iterator<Item = &'t Span<Phase<'a>>> {
        let phases = self.lanes[lane].iter().flat_map(|&thread| self.within(&thread.phases));
        phases.filter(|phase| phase.what.state != State::Idle)
    }

    /// The spans on `processor`, with their threads.
    pub(crate) fn runs(&self, processor: usize) -> impl Iterator<Item = (usize, Span<Phase<'a>>)> {
        self.within(&self.trace.runs[processor]).iter().map(|run| {
            let (thread, index) = run.what;
            (thread, run.with(self.trace.threads[thread].phases[index].what))
        })
    }

    /// With their indices in the trace.
    pub(crate) fn messages(&self) -> impl Iterator<Item = (usize, &'t Message<'a>)> {
        let is_shown = |it: &Message| it.end >= self.from && it.start() <= self.to;
        self.trace.messages.iter().enumerate().filter(move |(_, message)| is_shown(message))
    }
}

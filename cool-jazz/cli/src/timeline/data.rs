//! What the page is told. `model.js` reads it.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::{explanations, pipelines};
use crate::text::printable;
use crate::trace::{Lanes, Message, Nanos, Phase, Span, Trace, plural, quoted, time};

/// Less time off the CPU than this is not worth a mark.
const MIN_STALL: Nanos = 100_000;

#[derive(Serialize)]
pub(super) struct Data {
    title: String,
    about: String,
    from: Nanos,
    to: Nanos,
    lanes: Vec<Lane>,
    /// The lanes of each pipeline, in the order in which messages flow.
    pipelines: Vec<Vec<usize>>,
    gaps: Track,
    /// One after the other, each as the numbers that [`Texts::message`] gives.
    messages: Vec<Option<i64>>,
    /// By message, the time for which a handler had put it back in the mailbox.
    saved: BTreeMap<usize, [Nanos; 2]>,
    worst: Option<usize>,
    /// By message, the texts of its lines.
    explanations: BTreeMap<usize, Vec<usize>>,
    texts: Vec<String>,
}

#[derive(Default, Serialize)]
struct Lane {
    name: usize,
    is_processor: bool,
    phases: Track,
    donations: Track,
    stalls: Track,
}

/// Six numbers a span: the time since the last, its length, the texts of its style, thread and
/// details, and its message plus one.
#[derive(Default, Serialize)]
#[serde(transparent)]
struct Track {
    numbers: Vec<u64>,
    #[serde(skip)]
    end: Nanos,
}

/// Each text is stored once, and known by its index.
#[derive(Default)]
struct Texts {
    all: Vec<String>,
    indices: HashMap<String, usize>,
}

impl Data {
    pub(super) fn new(title: &str, lanes: &Lanes) -> Self {
        let (trace, mut texts, mut all) = (lanes.trace, Texts::default(), Vec::new());
        for p in 0..trace.runs.len() {
            let name = texts.intern(&format!("processor {p}"));
            let mut lane = Lane { name, is_processor: true, ..Lane::default() };
            for (thread, run) in lanes.runs(p) {
                let name = texts.intern(trace.threads[thread].name);
                lane.phases.add(texts.phase(trace, name, &run));
            }
            all.push(lane);
        }
        all.extend((0..lanes.lanes.len()).map(|lane| texts.lane(lanes, lane)));
        let mut gaps = Track::default();
        for gap in lanes.within(&trace.gaps) {
            let details = format!("the recorder lost {}", plural(gap.what, "event"));
            gaps.add(texts.note(gap.with("gap"), 0, &details));
        }
        let messages = lanes.messages().flat_map(|(index, it)| texts.message(lanes, index, it));
        let messages = messages.collect();
        let mut pipelines = pipelines::find(lanes);
        pipelines.iter_mut().flatten().for_each(|lane| *lane += trace.runs.len());
        let misses = explanations::worst_first(lanes);
        let explanations = explanations::within_budget(trace, &misses)
            .map(|(index, lines)| (index, lines.iter().map(|line| texts.intern(line)).collect()))
            .collect();
        let clock = if trace.is_simulated { "simulated" } else { "real time" };
        let about = format!("{}, {clock}, {}", trace.policy, plural(trace.events, "event"));
        Self {
            title: printable(title),
            about: printable(&[vec![about + "."], trace.caveats()].concat().join(" ")),
            from: lanes.from,
            to: lanes.to,
            lanes: all,
            pipelines,
            gaps,
            messages,
            saved: saved(lanes),
            worst: misses.first().map(|miss| miss.index),
            explanations,
            texts: texts.all,
        }
    }
}

/// A message knows when it was saved, but only its thread's phases tell when it was taken again.
fn saved(lanes: &Lanes) -> BTreeMap<usize, [Nanos; 2]> {
    let waits = lanes.messages().filter_map(|(index, it)| Some((index, [it.saved?, it.end])));
    let mut waits: BTreeMap<_, _> = waits.collect();
    for phase in lanes.trace.threads.iter().flat_map(|thread| &thread.phases) {
        if let Some([from, to]) = phase.what.in_hand.and_then(|index| waits.get_mut(&index))
            && phase.to > *from
        {
            *to = phase.from.min(*to);
        }
    }
    waits
}

impl Track {
    fn add(&mut self, span: Span<[usize; 4]>) {
        let from = span.from.max(self.end);
        self.numbers.extend([from - self.end, span.to.saturating_sub(from)]);
        self.numbers.extend(span.what.map(|number| number as u64));
        self.end = span.to.max(from);
    }
}

impl Texts {
    fn intern(&mut self, text: &str) -> usize {
        self.indices.get(text).copied().unwrap_or_else(|| {
            self.indices.insert(text.to_owned(), self.all.len());
            self.all.push(printable(text));
            self.all.len() - 1
        })
    }

    fn lane(&mut self, lanes: &Lanes, index: usize) -> Lane {
        let (trace, threads) = (lanes.trace, &lanes.lanes[index]);
        let mut lane = Lane { name: self.intern(threads[0].name), ..Lane::default() };
        lanes.phases(index).for_each(|it| lane.phases.add(self.phase(trace, lane.name, it)));
        for donation in threads.iter().flat_map(|thread| lanes.within(&thread.donors)) {
            let details = format!("inherits from {}", quoted(trace.threads[donation.what].name));
            lane.donations.add(self.note(donation.with("inherits"), lane.name, &details));
        }
        let stalls = threads.iter().flat_map(|thread| lanes.within(&thread.stalls));
        for stall in stalls.filter(|it| it.what.lost + it.what.asleep >= MIN_STALL) {
            let [lost, asleep] = [stall.what.lost, stall.what.asleep].map(time);
            let details = format!("in this step, {lost} lost to other programs, {asleep} asleep");
            lane.stalls.add(self.note(stall.with("stall"), lane.name, &details));
        }
        lane
    }

    fn phase(&mut self, trace: &Trace, name: usize, phase: &Span<Phase>) -> Span<[usize; 4]> {
        let mut span =
            self.note(phase.with(Trace::title(&phase.what)), name, &trace.details(phase));
        span.what[3] = phase.what.in_hand.map_or(0, |index| index + 1);
        span
    }

    fn note(&mut self, style: Span<&str>, name: usize, details: &str) -> Span<[usize; 4]> {
        style.with([self.intern(style.what), name, self.intern(details), 0])
    }

    /// Its times but `end` count back from that, which keeps them short.
    fn message(&mut self, lanes: &Lanes, index: usize, it: &Message) -> [Option<i64>; 13] {
        let number = |number: usize| number as i64;
        let lane = |thread: usize| number(lanes.trace.runs.len() + lanes.lane_of[thread]);
        let before_end = |at: Nanos| it.end.cast_signed() - at.cast_signed();
        [
            Some(number(index)),
            Some(lane(it.thread)),
            it.sender.map(lane),
            it.parent.map(|parent| number(index - parent)),
            Some(it.end.cast_signed()),
            Some(before_end(it.start())),
            it.sent.map(before_end),
            it.taken.map(before_end),
            it.deadline.map(|deadline| it.end.cast_signed().saturating_sub(deadline)),
            Some(it.is_missed().into()),
            it.priority.map(Into::into),
            it.label.map(|label| number(self.intern(label))),
            Some(number(self.intern(&it.end_state.text()))),
        ]
    }
}

//! Gives each nanosecond of a stretch of time exactly one cause.

use std::collections::BTreeMap;

use cool_jazz::trace::format::{Rank, Resource};

use crate::trace::{Nanos, Phase, Span, State, Trace, Wait, pieces, span_at};

/// How far a chain of waits is followed. It may be a cycle.
const MAX_DEPTH: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Cause<'a> {
    Queued,
    Saved,
    Outranked {
        by: &'a str,
        relative: RelativeUrgency,
    },
    Running,
    Waiting {
        on: Resource,
        name: Option<&'a str>,
        holder: Option<&'a str>,
    },
    Blocked {
        is_declared: bool,
    },
    /// It slept on a lock or a channel that the runtime knows nothing of.
    Futex,
    Lost(Taker),
    /// It was ready while a processor idled.
    Waking,
    Sleeping,
    /// The thread that ended the await, if one did.
    Awaiting(Option<&'a str>),
    Suspended,
    /// Its release time had not come.
    Delayed,
    Idle,
    Unrecorded,
}

/// Who had the CPU that a thread was denied.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Taker {
    Programs,
    /// This program's kernel threads that are not the runtime's.
    Threads,
    Runtime,
    /// The trace has no figures.
    Unknown,
}

/// The urgency of a running thread, compared with one that waits for its processor.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum RelativeUrgency {
    Higher,
    Equal,
    Lower,
    /// It is less urgent too.
    Unpreemptible,
}

#[derive(Default)]
pub(super) struct Parts<'a>(BTreeMap<Cause<'a>, Part<'a>>);

#[derive(Default)]
pub(super) struct Part<'a> {
    pub(super) nanos: Nanos,
    /// What the thread that was in the way did meanwhile. It is empty, or adds up to the same.
    pub(super) meanwhile: Parts<'a>,
    /// How long it was queued behind each message.
    pub(super) behind: BTreeMap<usize, Nanos>,
}

impl<'a> Parts<'a> {
    pub(super) fn total(&self) -> Nanos {
        self.0.values().map(|part| part.nanos).sum()
    }

    pub(super) fn longest_first(&self) -> Vec<(Cause<'a>, &Part<'a>)> {
        let mut parts: Vec<_> = self.0.iter().map(|(&cause, part)| (cause, part)).collect();
        parts.retain(|(_, part)| part.nanos > 0);
        parts.sort_by_key(|(_, part)| std::cmp::Reverse(part.nanos));
        parts
    }

    fn add(&mut self, cause: Cause<'a>, nanos: Nanos) -> &mut Part<'a> {
        let part = self.0.entry(cause).or_default();
        part.nanos += nanos;
        part
    }
}

/// The time of the message at `index`, which is at its thread throughout.
pub(super) fn of_message<'a>(trace: &Trace<'a>, index: usize, from: Nanos, to: Nanos) -> Parts<'a> {
    let (message, mut parts) = (&trace.messages[index], Parts::default());
    let released = message.start().clamp(from, to);
    parts.add(Cause::Delayed, released - from);
    let accounting = Accounting { trace, id: message.thread, depth: 0 };
    for piece in pieces(&trace.threads[message.thread].phases, released, to) {
        let in_hand = piece.what.and_then(|phase| phase.in_hand);
        let is_saved = message.saved.is_some_and(|saved| saved <= piece.from);
        match in_hand {
            _ if in_hand == Some(index) || message.is_scope => accounting.charge(piece, &mut parts),
            _ if is_saved => drop(parts.add(Cause::Saved, piece.length())),
            None => accounting.charge(piece, &mut parts),
            Some(other) => {
                let queued = parts.add(Cause::Queued, piece.length());
                *queued.behind.entry(other).or_default() += piece.length();
                accounting.charge(piece, &mut queued.meanwhile);
            }
        }
    }
    parts
}

pub(super) fn of_thread<'a>(trace: &Trace<'a>, id: usize, from: Nanos, to: Nanos) -> Parts<'a> {
    let mut parts = Parts::default();
    Accounting { trace, id, depth: 0 }.charge_range(from, to, &mut parts);
    parts
}

/// Accounts for the time of one thread.
#[derive(Clone, Copy)]
struct Accounting<'t, 'a> {
    trace: &'t Trace<'a>,
    id: usize,
    depth: usize,
}

impl<'a> Accounting<'_, 'a> {
    fn charge_range(self, from: Nanos, to: Nanos, parts: &mut Parts<'a>) {
        let phases = &self.trace.threads[self.id].phases;
        pieces(phases, from, to).for_each(|piece| self.charge(piece, parts));
    }

    fn charge(self, piece: Span<Option<&Phase<'a>>>, parts: &mut Parts<'a>) {
        let cause = match piece.what.map(|phase| phase.state) {
            Some(State::Running { .. }) => return self.running(piece.with(()), parts),
            Some(State::Ready(_) | State::Due) => {
                return self.ready(piece.with(piece.what.and_then(|phase| phase.rank)), parts);
            }
            Some(State::Waiting(wait)) => return self.waiting(piece.with(wait), parts),
            Some(State::Blocked { is_declared }) => {
                let stall = span_at(&self.trace.threads[self.id].stalls, piece.from);
                let lost = stall.filter(|_| !is_declared).map_or(0, |stall| {
                    share(piece.length(), stall.what.lost_in_blocks, stall.what.blocked)
                });
                self.lose(piece.from, lost, parts);
                let step = stall.map_or(piece.with(()), |it| it.with(()));
                let cause =
                    if is_declared { Cause::Blocked { is_declared } } else { self.sleep_in(step) };
                parts.add(cause, piece.length() - lost);
                return;
            }
            Some(State::Sleeping) => Cause::Sleeping,
            Some(State::Awaiting) => return self.awaiting(piece.with(()), parts),
            Some(State::Suspended) => Cause::Suspended,
            Some(State::Idle) => Cause::Idle,
            None => Cause::Unrecorded,
        };
        parts.add(cause, piece.length());
    }

    fn running(self, run: Span<()>, parts: &mut Parts<'a>) {
        for piece in pieces(&self.trace.threads[self.id].stalls, run.from, run.to) {
            let length = piece.length();
            let lost = piece.what.map_or(0, |stall| share(length, stall.lost, stall.ran));
            let asleep = piece.what.map_or(0, |stall| share(length, stall.asleep, stall.ran));
            let step =
                span_at(&self.trace.threads[self.id].stalls, piece.from).map(|it| it.with(()));
            self.lose(piece.from + length / 2, lost, parts);
            step.inspect(|&step| _ = parts.add(self.sleep_in(step), asleep));
            parts.add(Cause::Running, length - lost - asleep);
        }
    }

    /// What an undeclared sleep within `step` was for.
    fn sleep_in(self, step: Span<()>) -> Cause<'a> {
        let futexes = &self.trace.threads[self.id].futexes;
        let next = futexes.get(futexes.partition_point(|&at| at < step.from));
        if next.is_some_and(|&at| at <= step.to) {
            Cause::Futex
        } else {
            Cause::Blocked { is_declared: false }
        }
    }

    fn lose(self, at: Nanos, nanos: Nanos, parts: &mut Parts<'a>) {
        let Some(takers) = span_at(&self.trace.takers, at) else {
            parts.add(Cause::Lost(Taker::Unknown), nanos);
            return;
        };
        let [programs, threads] =
            takers.what.map(|share| ((nanos as f64 * share) as Nanos).min(nanos));
        let threads = threads.min(nanos - programs);
        parts.add(Cause::Lost(Taker::Programs), programs);
        parts.add(Cause::Lost(Taker::Threads), threads);
        parts.add(Cause::Lost(Taker::Runtime), nanos - programs - threads);
    }

    fn awaiting(self, span: Span<()>, parts: &mut Parts<'a>) {
        for piece in pieces(&self.trace.threads[self.id].wakers, span.from, span.to) {
            let part =
                parts.add(Cause::Awaiting(piece.what.map(|&it| self.name(it))), piece.length());
            if let Some(&id) = piece.what.filter(|_| self.depth < MAX_DEPTH) {
                Self { id, depth: self.depth + 1, ..self }.charge_range(
                    piece.from,
                    piece.to,
                    &mut part.meanwhile,
                );
            }
        }
    }

    fn waiting(self, span: Span<Wait<'a>>, parts: &mut Parts<'a>) {
        let Wait { on, resource, name, holder } = span.what;
        let mut wait_for = |from, to, holder: Option<usize>| {
            let cause = Cause::Waiting { on, name, holder: holder.map(|it| self.name(it)) };
            let part = parts.add(cause, to - from);
            if let Some(id) = holder.filter(|_| self.depth < MAX_DEPTH) {
                let holder = Self { id, depth: self.depth + 1, ..self };
                holder.charge_range(from, to, &mut part.meanwhile);
            }
        };
        match self.trace.holders.get(&resource).filter(|_| on == Resource::Lock) {
            Some(holders) => pieces(holders, span.from, span.to)
                .for_each(|piece| wait_for(piece.from, piece.to, piece.what.copied())),
            None => wait_for(span.from, span.to, holder.map(|holder| holder as usize)),
        }
    }

    fn ready(self, span: Span<Option<Rank>>, parts: &mut Parts<'a>) {
        let mut from = span.from;
        while from < span.to {
            let Span { to, what: rival, .. } = self.rival(from, span.to);
            let relative = rival.map(|(id, rank)| (id, self.compare(id, rank, span.what)));
            let outranked = |id, relative| Cause::Outranked { by: self.name(id), relative };
            match relative {
                None => self.charge_delay(from, to, 0, Cause::Waking, parts),
                // A kernel thread that has no CPU cannot be preempted either.
                Some((id, relative @ RelativeUrgency::Lower)) if !is_proportional(self.trace) => {
                    let stall = span_at(&self.trace.threads[id].stalls, from);
                    let lost = stall.map_or(0, |it| {
                        share((to - from).min(it.what.ran), it.what.lost, it.what.ran)
                    });
                    self.charge_delay(from, to, lost, outranked(id, relative), parts);
                }
                Some((id, relative)) => {
                    let part = parts.add(outranked(id, relative), to - from);
                    Self { id, ..self }.running(Span { from, to, what: () }, &mut part.meanwhile);
                }
            }
            from = to;
        }
    }

    /// The thread should have been running. That is `cause`, where other programs are not to blame.
    fn charge_delay(
        self,
        from: Nanos,
        to: Nanos,
        lost: Nanos,
        cause: Cause<'a>,
        parts: &mut Parts<'a>,
    ) {
        let delays = pieces(&self.trace.threads[self.id].delays, from, to);
        let delayed: Nanos = delays.filter(|it| it.what.is_some()).map(|it| it.length()).sum();
        let lost = lost.saturating_add(delayed).min(to - from);
        self.lose(from, lost, parts);
        parts.add(cause, to - from - lost);
    }

    /// The least urgent thread on the processors that this one may use, unless one of them idles,
    /// for as long after `from` as that holds.
    fn rival(self, from: Nanos, mut to: Nanos) -> Span<Option<(usize, Option<Rank>)>> {
        let Trace { processors, runs, threads, .. } = self.trace;
        let count = pieces(processors, from, to).next().expect("there is time between them");
        let (active, affinity) =
            (count.what.map_or(runs.len(), |it| *it), threads[self.id].affinity);
        let is_free = affinity == 0 || affinity.trailing_zeros() as usize >= active;
        let may_use = |&p: &usize| is_free || affinity.checked_shr(p as u32).unwrap_or(0) & 1 == 1;
        to = count.to;
        let occupants = (0..active).filter(may_use).map(|p| {
            let occupant = pieces(&runs[p], from, to).next().expect("there is time between them");
            to = occupant.to;
            occupant.what.map(|&(id, index)| (id, threads[id].phases[index].what.rank))
        });
        let weakest = occupants.collect::<Option<Vec<_>>>().and_then(|occupants| {
            occupants.into_iter().reduce(|a, b| if outranks(a.1, b.1) { b } else { a })
        });
        Span { from, to, what: weakest }
    }

    fn compare(self, rival: usize, theirs: Option<Rank>, ours: Option<Rank>) -> RelativeUrgency {
        match (outranks(theirs, ours), outranks(ours, theirs)) {
            (true, _) => RelativeUrgency::Higher,
            (_, false) => RelativeUrgency::Equal,
            _ if self.trace.threads[rival].is_preemptible => RelativeUrgency::Lower,
            _ => RelativeUrgency::Unpreemptible,
        }
    }

    fn name(self, id: usize) -> &'a str {
        self.trace.threads[id].name
    }
}

/// Whether its policy goes by weights.
pub(super) fn is_proportional(trace: &Trace) -> bool {
    matches!(trace.policy, "stride" | "lottery" | "real-rate")
}

fn outranks(a: Option<Rank>, b: Option<Rank>) -> bool {
    a.zip(b).is_some_and(|(a, b)| a.urgency().outranks(b.urgency()))
}

/// `part` is at most `whole`.
fn share(length: Nanos, part: Nanos, whole: Nanos) -> Nanos {
    (u128::from(length) * u128::from(part)).checked_div(whole.into()).unwrap_or(0) as Nanos
}

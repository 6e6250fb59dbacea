//! The likeliest cause of a delay, and what to do about it.

use cool_jazz::trace::format::Resource;

use super::CriticalPath;
use super::account::{Cause, Part, RelativeUrgency, Taker, is_proportional};
use super::overload::Overload;
use crate::trace::{Message, Nanos, quoted, time};

/// A part of the time of `thread`.
#[derive(Clone, Copy)]
pub(super) struct Bottleneck<'p, 'a> {
    pub(super) thread: &'a str,
    pub(super) cause: Cause<'a>,
    pub(super) part: &'p Part<'a>,
    /// A thread that awaited this one, and lent it nothing.
    awaiter: Option<&'a str>,
    /// It held up the sending.
    is_sender: bool,
}

/// The largest part, unless that is its own work and would have fitted. Where that part was spent
/// waiting for a thread that was itself held up, the cause is what held that up.
pub(super) fn bottleneck<'p, 'a>(path: &'p CriticalPath<'_, 'a>) -> Option<Bottleneck<'p, 'a>> {
    let all = path.hops.iter().enumerate().flat_map(|(index, hop)| {
        let (parts, is_sender) =
            (hop.parts.longest_first().into_iter(), index == 0 && path.sent_late.is_some());
        parts.map(move |(cause, part)| Bottleneck {
            thread: hop.thread,
            cause,
            part,
            awaiter: None,
            is_sender,
        })
    });
    let all: Vec<_> = all.collect();
    let total = |kind| -> Nanos {
        all.iter().filter(|it| it.cause.kind() == kind).map(|it| it.part.nanos).sum()
    };
    let would_fit = path.last().is_missed()
        && path.relative_deadline().is_some_and(|it| total(Cause::Running.kind()) <= it);
    let mut totals = std::collections::HashMap::new();
    let mut bottleneck = *all.iter().max_by_key(|it| {
        let kind = it.cause.kind();
        let is_excused = would_fit && it.cause == Cause::Running;
        (!is_excused, *totals.entry(kind).or_insert_with(|| total(kind)), it.part.nanos)
    })?;
    while let Some(deeper) = bottleneck.deeper() {
        bottleneck = deeper;
    }
    Some(bottleneck)
}

impl<'p, 'a> Bottleneck<'p, 'a> {
    fn deeper(self) -> Option<Self> {
        let &(cause, part) = self.part.meanwhile.longest_first().first()?;
        let thread = match (self.cause, cause) {
            (_, Cause::Running | Cause::Idle | Cause::Unrecorded) => return None,
            // The fault is to hold a lock meanwhile.
            (
                Cause::Waiting { on: Resource::Lock, .. },
                Cause::Blocked { .. } | Cause::Futex | Cause::Sleeping | Cause::Awaiting(_),
            ) => return None,
            // The policy chose the other, and would have for as long had it kept its CPU.
            (Cause::Outranked { .. }, Cause::Lost(Taker::Runtime)) => return None,
            (
                Cause::Waiting { holder: Some(other), .. }
                | Cause::Outranked { by: other, .. }
                | Cause::Awaiting(Some(other)),
                _,
            ) => other,
            _ => self.thread,
        };
        let awaiter = matches!(self.cause, Cause::Awaiting(_)).then_some(self.thread);
        Some(Bottleneck { thread, cause, part, awaiter, ..self })
    }

    /// The stage that needs more time for a message than it has between two, if that is at the root of this.
    pub(super) fn overload(self, path: &CriticalPath) -> Option<Overload<'a>> {
        let stage = match self.cause {
            Cause::Running | Cause::Queued => self.thread,
            Cause::Waiting { on: Resource::Room, holder, .. } => holder?,
            _ => return None,
        };
        Overload::of(path.trace, stage, path.message)
    }

    pub(super) fn remedy(self, path: &CriticalPath) -> String {
        if let Some(Overload { stage, cost, period }) = self.overload(path) {
            return format!(
                "{} needs {} for each message, which is more than its period of {}, so no policy can help. Make it cheaper, \
                 share its messages among {} or more threads, or send fewer.",
                quoted(stage),
                time(cost),
                time(period),
                cost.div_ceil(period),
            );
        }
        let (thread, long) = (quoted(self.thread), time(self.part.nanos));
        let policy = quoted(path.trace.policy);
        match self.cause {
            Cause::Running => format!(
                "{thread} itself computed for {long}. Make that cheaper, split it among threads, \
                 or allow more time."
            ),
            Cause::Queued if self.was_behind_the_less_urgent(path) => format!(
                "{thread} took less urgent messages first. If their order does not matter, give it \
                 a mailbox that delivers `by_urgency()`."
            ),
            Cause::Queued => format!(
                "{thread} was busy with earlier messages for {long}. Make those cheaper, share them \
                 among a pool of threads, or let late ones expire (`Late::Expire`)."
            ),
            Cause::Saved => format!("{thread} saved it for {long}. Replay that queue sooner."),
            Cause::Outranked { by, .. } if is_proportional(path.trace) => {
                let weight = |name| {
                    let weight = path
                        .trace
                        .threads
                        .iter()
                        .find(|it| it.name == name)
                        .and_then(|it| it.weight);
                    weight.map(|it| format!(", of weight {it},")).unwrap_or_default()
                };
                format!(
                    "The policy {policy} shares time by weight, whatever is urgent, so {thread}{} took turns with {}{} and \
                     any others. Give it a larger `weight`, or choose a policy that heeds deadlines.",
                    weight(self.thread),
                    quoted(by),
                    weight(by),
                )
            }
            Cause::Outranked { by, .. } if self.awaiter.is_some() => format!(
                "{} awaited {thread}, which gets none of its urgency that way and waited {long} behind {}. Give {thread} \
                 as high a priority, or reach it by a call, which lends urgency.",
                quoted(self.awaiter.unwrap_or_default()),
                quoted(by),
            ),
            Cause::Outranked { by, relative } => {
                let by = quoted(by);
                match relative {
                    RelativeUrgency::Higher => format!(
                        "{by} was more urgent. Add a processor, cut its work, or rank {thread} \
                         above it."
                    ),
                    RelativeUrgency::Equal => format!(
                        "{by} was as urgent, and the policy {policy} chose it. Give {thread} an \
                         earlier deadline, a higher priority or a larger share, or add a processor."
                    ),
                    RelativeUrgency::Lower => format!(
                        "{by} was less urgent, but kept its processor. Either the policy {policy} \
                         let it, or it put preemption off or was slow to get its signal."
                    ),
                    RelativeUrgency::Unpreemptible => format!(
                        "{by} was less urgent, but cannot be preempted. Turn its preemption on, or \
                         have it await more often."
                    ),
                }
            }
            Cause::Waiting { on: Resource::Lock, holder: None, name } => format!(
                "{thread} waited {long} for {}, which no thread held, so none got its urgency. Have that signalled sooner, or do \
                 not wait for it.",
                name.unwrap_or("a signal"),
            ),
            Cause::Waiting { on, holder, .. } => {
                let other = holder.map_or("Another thread".to_owned(), quoted);
                match on {
                    Resource::Lock => format!(
                        "{other} kept a lock from {thread} for {long}. Do less while holding it, \
                         and never wait meanwhile, or give the data a thread of its own."
                    ),
                    Resource::Room => format!(
                        "{other} had a full mailbox for {long}. Speed it up, raise its capacity, or \
                         let it drop messages (`Overflow`)."
                    ),
                    Resource::Home => format!(
                        "{other} occupied the home of {thread} for {long}. Give one of them a home \
                         of its own."
                    ),
                    Resource::Call | Resource::Join => format!(
                        "{other} kept {thread} waiting for {long}. Make its work cheaper, or do \
                         not wait for it."
                    ),
                }
            }
            Cause::Blocked { .. } => format!(
                "{thread} waited in the kernel for {long}. Make that call ahead of time, or on a \
                 thread that has no deadline."
            ),
            Cause::Futex => format!(
                "{thread} waited {long} for a lock or a channel that the runtime does not know, such as a `std` mutex, so whoever \
                 had it got none of its urgency. Use one from `cool_jazz::sync` or a port, and hold it briefly."
            ),
            Cause::Lost(Taker::Programs) => {
                "Other programs had the CPU. Ask for a kernel priority \
                (`Builder::kernel_priority`), or keep them off these CPUs."
                    .to_owned()
            }
            Cause::Lost(Taker::Threads) => {
                "This program's own kernel threads, such as a codec's, had the CPU. Start them \
                inside `cool_jazz::background`, or have the library start none."
                    .to_owned()
            }
            Cause::Lost(Taker::Runtime) => {
                "The runtime's own kernel threads had the CPU, as they do at each preemption. Use \
                longer slices or a policy with none, and no more processors than CPUs."
                    .to_owned()
            }
            Cause::Lost(Taker::Unknown) => {
                "Something else had the CPU, and the trace is too short or too old to tell what. \
                If it was another program, ask for a kernel priority (`Builder::kernel_priority`)."
                    .to_owned()
            }
            Cause::Sleeping if self.is_sender => format!(
                "{thread} slept until {long} after it should have sent the message. Sleep until a fixed time, so that no delay \
                 adds up, or use `port.every`."
            ),
            Cause::Awaiting(Some(other)) => format!(
                "{thread} awaited {} for {long}. Make its work cheaper, or do not wait for it.",
                quoted(other)
            ),
            Cause::Waking if path.trace.is_simulated => format!(
                "The policy {policy} held {thread} back while a processor idled. Raise its budget \
                 or share."
            ),
            Cause::Waking => format!(
                "An idle processor took {long} to start {thread}. Unless the policy held it back, \
                 that is the machine waking up: `jazz latency` tells what would help."
            ),
            Cause::Sleeping => format!(
                "{thread} slept for {long} with a message in hand. Send a delayed message in place \
                 of the sleep."
            ),
            Cause::Awaiting(None) | Cause::Idle => format!(
                "{thread} waited {long} for I/O, a message or another future. Ask for that earlier, \
                 or put a timeout on it."
            ),
            Cause::Suspended => format!("{thread} was suspended for {long}. Resume it sooner."),
            Cause::Delayed => format!("It was delayed by {long} on purpose. Release it earlier."),
            Cause::Unrecorded => {
                "Most of its time is not in the trace. Record with more capacity.".to_owned()
            }
        }
    }

    /// The one that was in hand as it arrived would have stayed there in any order.
    fn was_behind_the_less_urgent(self, path: &CriticalPath) -> bool {
        let rank =
            |it: &Message| (-i64::from(it.priority.unwrap_or(0)), it.deadline.unwrap_or(i64::MAX));
        let avoidable = self.part.behind.iter().filter(|&(&index, _)| {
            let other = &path.trace.messages[index];
            other.taken >= Some(path.from) && rank(other) > rank(path.last())
        });
        avoidable.map(|(_, nanos)| nanos).sum::<Nanos>() >= self.part.nanos.div_ceil(2)
    }
}

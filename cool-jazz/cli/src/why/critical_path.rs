//! Which message to explain, and its critical path: the hops that led to it.

use std::collections::BTreeSet;

use super::account::{self, Parts};
use crate::trace::{EndState, Message, Nanos, Phase, Span, State, Trace, quoted};

/// No constraint is inherited over more.
const MAX_HOPS: usize = 255;
/// How far back a sender's phases are searched.
const MAX_EARLIER: usize = 32;
const MAX_LABELS_LISTED: usize = 8;

pub(crate) struct CriticalPath<'t, 'a> {
    pub(super) trace: &'t Trace<'a>,
    /// The index of the last hop's message.
    pub(crate) message: usize,
    pub(super) from: Nanos,
    pub(super) to: Nanos,
    /// Each begins where the one before ends.
    pub(super) hops: Vec<Hop<'a>>,
    /// The first hop is that of a sender, which sent this much later than it could have.
    pub(super) sent_late: Option<Nanos>,
}

pub(super) struct Hop<'a> {
    pub(super) thread: &'a str,
    pub(super) parts: Parts<'a>,
}

impl<'t, 'a> CriticalPath<'t, 'a> {
    /// That of the latest message, or else of the one closest to its deadline, or else the longest.
    pub(crate) fn worst(trace: &'t Trace<'a>, label: Option<&str>) -> Result<Self, String> {
        let mut starts = Vec::<Nanos>::with_capacity(trace.messages.len());
        for message in &trace.messages {
            starts.push(earlier_hop(trace, message).map_or(message.start(), |it| starts[it]));
        }
        let messages = trace.messages.iter().enumerate().rev();
        let is_label = trace.messages.iter().any(|it| it.label == label);
        let fitting = messages.filter(|(_, it)| match label {
            None => true,
            Some(_) if is_label => it.label == label,
            Some(name) => trace.threads[it.thread].name == name,
        });
        let worst = fitting.max_by_key(|&(index, it)| {
            let is_over = !matches!(
                it.end_state,
                EndState::Unfinished | EndState::Unknown | EndState::Withdrawn
            );
            let length = it.end.saturating_sub(starts[index]);
            // A deadline in the past means "at once", and the time before is nobody's fault.
            let most = if it.sent.is_some() { length.cast_signed() } else { i64::MAX };
            (it.is_late(), it.lateness().map(|late| late.min(most)), is_over, length, it.parent)
        });
        worst.map(|(index, _)| Self::of(trace, index)).ok_or_else(|| why_not_found(trace, label))
    }

    /// That of the late message that ended nearest to `at`.
    pub(crate) fn nearest(
        trace: &'t Trace<'a>,
        at: Nanos,
        label: Option<&str>,
    ) -> Result<Self, String> {
        let fits = |it: &Message| {
            label.is_none_or(|name| it.label == label || trace.threads[it.thread].name == name)
        };
        let late = trace.messages.iter().enumerate().filter(|(_, it)| it.is_late() && fits(it));
        let nearest = late.min_by_key(|(_, it)| it.end.abs_diff(at));
        nearest
            .map(|(index, _)| Self::of(trace, index))
            .ok_or_else(|| "no such message was late".to_owned())
    }

    pub(crate) fn of(trace: &'t Trace<'a>, last: usize) -> Self {
        let earlier = |&index: &usize| earlier_hop(trace, &trace.messages[index]);
        let (mut hops, to) = (Vec::new(), trace.messages[last].end);
        let chain: Vec<_> = std::iter::successors(Some(last), earlier).take(MAX_HOPS).collect();
        let (first, mut from) = (&trace.messages[chain[chain.len() - 1]], to);
        for (i, &index) in chain.iter().enumerate() {
            let message = &trace.messages[index];
            let start =
                if i + 1 == chain.len() { message.start() } else { message.sent.unwrap_or(0) };
            let until = from;
            from = from.min(start);
            let parts = account::of_message(trace, index, from, until);
            hops.push(Hop { thread: trace.threads[message.thread].name, parts });
        }
        if let Some((sender, room_wait_start)) =
            first.sender.zip(first.room_wait_start).filter(|it| it.1 < from)
            && first.sent == Some(from)
        {
            let parts = account::of_thread(trace, sender, room_wait_start, from);
            hops.push(Hop { thread: trace.threads[sender].name, parts });
            from = room_wait_start;
        }
        let late = trace.messages[last].lateness().unwrap_or(0).max(0).cast_unsigned();
        let could_have = first.sender.zip(due_to_be_sent(trace, chain[chain.len() - 1]));
        let could_have =
            could_have.filter(|&(_, at)| late > 0 && at < from && from - at >= late / 2);
        let sent_late = could_have.map(|(sender, at)| {
            let parts = account::of_thread(trace, sender, at, from);
            hops.push(Hop { thread: trace.threads[sender].name, parts });
            std::mem::replace(&mut from, at) - at
        });
        hops.reverse();
        Self { trace, message: last, from, to, hops, sent_late }
    }

    pub(super) fn last(&self) -> &'t Message<'a> {
        &self.trace.messages[self.message]
    }

    /// The time from its start to its deadline.
    pub(super) fn relative_deadline(&self) -> Option<Nanos> {
        let relative_deadline = self.last().deadline?.saturating_sub(self.from.cast_signed());
        Some(relative_deadline.max(0).cast_unsigned())
    }
}

/// When the sender of the message at `index` was due to send it: when its timer was, or as long before the deadline as
/// it has sent others.
fn due_to_be_sent(trace: &Trace, index: usize) -> Option<Nanos> {
    let message = &trace.messages[index];
    let (sender, sent, deadline) = (message.sender?, message.sent?, message.deadline?);
    let phases = &trace.threads[sender].phases;
    let before = phases[..phases.partition_point(|it| it.from <= sent)].iter().rev();
    let is_awake = |it: &&Span<Phase>| {
        matches!(it.what.state, State::Running { .. } | State::Ready(_) | State::Due)
    };
    let mut last_pause = before.clone().take(MAX_EARLIER).skip_while(is_awake);
    let timer = last_pause.next().filter(|it| it.what.state == State::Sleeping).map(|it| it.to);
    let earlier = trace.messages[..index].iter().rev().take(MAX_EARLIER * MAX_EARLIER);
    let first = trace.messages[..index].iter().take(MAX_EARLIER * MAX_EARLIER);
    let likes = earlier.chain(first).filter(|it| {
        (it.sender, it.thread, it.label.is_some())
            == (message.sender, message.thread, message.label.is_some())
            && it.release.is_none()
    });
    let leads = Vec::from_iter(
        likes.filter_map(|it| Some(it.deadline?.saturating_sub(it.sent?.cast_signed()))),
    );
    let usual =
        leads.iter().max().map(|lead| deadline.saturating_sub(*lead).max(0).cast_unsigned());
    let has_slept = |&at: &Nanos| timer.is_some_and(|timer| at < timer);
    usual.filter(has_slept).or(timer).filter(|_| message.release.is_none())
}

/// The message that this one has its deadline from, or else its label.
fn earlier_hop(trace: &Trace, message: &Message) -> Option<usize> {
    message.parent.filter(|&index| {
        let parent = &trace.messages[index];
        match (message.deadline, parent.deadline) {
            (Some(own), Some(parents)) => own == parents,
            _ => message.label.is_some() && message.label == parent.label,
        }
    })
}

fn why_not_found(trace: &Trace, label: Option<&str>) -> String {
    let Some(label) = label else { return "it holds no message".to_owned() };
    let labels: BTreeSet<_> = trace.messages.iter().filter_map(|it| it.label).collect();
    let some: Vec<_> = labels.iter().take(MAX_LABELS_LISTED).map(|it| quoted(it)).collect();
    let others = match labels.len() {
        0 => "none has a label".to_owned(),
        1..=MAX_LABELS_LISTED => format!("the labels are {}", some.join(", ")),
        all => format!("the labels are {} and {} more", some.join(", "), all - MAX_LABELS_LISTED),
    };
    format!("no message has the label or the thread {}; {others}", quoted(label))
}

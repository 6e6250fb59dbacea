//! Which message to explain, and its critical path: the hops that led to it.

use std::collections::BTreeSet;

use super::account::{self, Parts};
use crate::trace::{EndState, Message, Nanos, Trace, quoted};

/// No constraint is inherited over more.
const MAX_HOPS: usize = 255;
const MAX_LABELS_LISTED: usize = 8;

pub(crate) struct CriticalPath<'t, 'a> {
    pub(super) trace: &'t Trace<'a>,
    /// The index of the last hop's message.
    pub(crate) message: usize,
    pub(super) from: Nanos,
    pub(super) to: Nanos,
    /// Each begins where the one before ends.
    pub(super) hops: Vec<Hop<'a>>,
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
            (it.lateness().map(|late| late.min(most)), is_over, length, it.parent)
        });
        worst.map(|(index, _)| Self::of(trace, index)).ok_or_else(|| why_not_found(trace, label))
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
        hops.reverse();
        Self { trace, message: last, from, to, hops }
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

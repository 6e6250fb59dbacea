//! Which message to explain, and the hops that led to it.

use std::collections::BTreeSet;

use super::account::{self, Parts};
use crate::trace::{Fate, Message, Nanos, Trace, quoted};

/// No constraint is inherited over more.
const MOST_HOPS: usize = 255;
const LABELS_OFFERED: usize = 8;

pub(crate) struct Journey<'t, 'a> {
    pub(super) trace: &'t Trace<'a>,
    /// The place of the last hop's message.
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

impl<'t, 'a> Journey<'t, 'a> {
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
        let worst = fitting.max_by_key(|&(place, it)| {
            let is_over = !matches!(it.fate, Fate::Unfinished | Fate::Unknown | Fate::Withdrawn);
            let length = it.end.saturating_sub(starts[place]);
            // A deadline in the past means "at once", and the time before is nobody's fault.
            let most = if it.sent.is_some() { length.cast_signed() } else { i64::MAX };
            (it.lateness().map(|late| late.min(most)), is_over, length, it.parent)
        });
        worst.map(|(place, _)| Self::of(trace, place)).ok_or_else(|| absence(trace, label))
    }

    fn of(trace: &'t Trace<'a>, last: usize) -> Self {
        let earlier = |&place: &usize| earlier_hop(trace, &trace.messages[place]);
        let (mut hops, to) = (Vec::new(), trace.messages[last].end);
        let chain: Vec<_> = std::iter::successors(Some(last), earlier).take(MOST_HOPS).collect();
        let (first, mut from) = (&trace.messages[chain[chain.len() - 1]], to);
        for (i, &place) in chain.iter().enumerate() {
            let message = &trace.messages[place];
            let start =
                if i + 1 == chain.len() { message.start() } else { message.sent.unwrap_or(0) };
            let until = from;
            from = from.min(start);
            let parts = account::of_message(trace, place, from, until);
            hops.push(Hop { thread: trace.threads[message.thread].name, parts });
        }
        if let Some((sender, offered)) = first.sender.zip(first.offered).filter(|it| it.1 < from)
            && first.sent == Some(from)
        {
            let parts = account::of_thread(trace, sender, offered, from);
            hops.push(Hop { thread: trace.threads[sender].name, parts });
            from = offered;
        }
        hops.reverse();
        Self { trace, message: last, from, to, hops }
    }

    pub(super) fn last(&self) -> &'t Message<'a> {
        &self.trace.messages[self.message]
    }

    /// The time from its start to its deadline.
    pub(super) fn allowance(&self) -> Option<Nanos> {
        let allowance = self.last().deadline?.saturating_sub(self.from.cast_signed());
        Some(allowance.max(0).cast_unsigned())
    }
}

/// The message that this one has its deadline from, or else its label.
fn earlier_hop(trace: &Trace, message: &Message) -> Option<usize> {
    message.parent.filter(|&place| {
        let parent = &trace.messages[place];
        match (message.deadline, parent.deadline) {
            (Some(own), Some(parents)) => own == parents,
            _ => message.label.is_some() && message.label == parent.label,
        }
    })
}

fn absence(trace: &Trace, label: Option<&str>) -> String {
    let Some(label) = label else { return "it holds no message".to_owned() };
    let labels: BTreeSet<_> = trace.messages.iter().filter_map(|it| it.label).collect();
    let some: Vec<_> = labels.iter().take(LABELS_OFFERED).map(|it| quoted(it)).collect();
    let others = match labels.len() {
        0 => "none has a label".to_owned(),
        1..=LABELS_OFFERED => format!("the labels are {}", some.join(", ")),
        all => format!("the labels are {} and {} more", some.join(", "), all - LABELS_OFFERED),
    };
    format!("no message has the label or the thread {}; {others}", quoted(label))
}

//! A journey, as text or as JSON.

use std::collections::BTreeMap;

use cool_jazz::trace::format::Resource;
use serde_json::{Value, json};

use super::account::{Cause, Part, Parts, Standing};
use super::{Journey, remedy};
use crate::trace::{Nanos, Trace, blocked, plural, quoted, time, waiting};

/// Further parts of one list are summed up in a row.
const MOST_ROWS: usize = 8;

impl Cause<'_> {
    /// Its word in JSON, and its heading among the totals.
    pub(super) fn kind(self) -> (&'static str, &'static str) {
        match self {
            Cause::Queued | Cause::Saved => ("queued", "queued"),
            Cause::Outranked { .. } => ("outranked", "outranked"),
            Cause::Running => ("running", "running"),
            Cause::Waiting { on: Resource::Lock, .. } => ("lock", "waiting for a lock"),
            Cause::Waiting { .. } => ("thread", "waiting for another thread"),
            Cause::Blocked { .. } => ("kernel", "blocked in the kernel"),
            Cause::Lost => ("lost", "lost to other programs"),
            Cause::Waking => ("waking", "ready while a processor idled"),
            Cause::Sleeping | Cause::Awaiting | Cause::Idle => ("awaiting", "at an await"),
            Cause::Suspended => ("suspended", "suspended"),
            Cause::Delayed => ("delayed", "delayed until its release"),
            Cause::Unrecorded => ("unrecorded", "not in the trace"),
        }
    }
}

/// They hold users' text as it is.
pub(crate) fn lines(journey: &Journey) -> Vec<String> {
    let (trace, last, whole) = (journey.trace, journey.last(), journey.to - journey.from);
    let subject = last.label.map_or("A message".to_owned(), quoted);
    let allowed = journey.allowance().map(|it| format!(", and had {}", time(it)));
    let mut lines = trace.caveats();
    lines.push(match trace.messages.iter().filter(|it| it.is_missed()).count() as u64 {
        0 => "No deadline was missed.".to_owned(),
        misses => format!("The trace has {}.", plural(misses, "miss")),
    });
    lines.push(format!(
        "{subject} at {} {}.",
        quoted(trace.threads[last.thread].name),
        last.outcome()
    ));
    lines.push(format!(
        "It began at {}, took {} over {}{}.",
        time(journey.from),
        time(whole),
        plural(journey.hops.len() as u64, "hop"),
        allowed.unwrap_or_default(),
    ));
    if last.sent.is_none() && last.release.is_none() {
        lines.push("Its sending is not in the trace, so it began before that.".to_owned());
    }
    for hop in &journey.hops {
        lines.extend([
            String::new(),
            format!("At {}: {}", quoted(hop.thread), time(hop.parts.total())),
        ]);
        list(trace, &hop.parts, whole, 0, &mut lines);
    }
    if journey.hops.len() > 1 {
        lines.extend([String::new(), format!("In all: {}", time(whole))]);
        let mut totals: Vec<_> = totals(journey).into_iter().collect();
        totals.sort_by_key(|&(_, nanos)| std::cmp::Reverse(nanos));
        lines.extend(totals.iter().map(|&((_, heading), nanos)| row(nanos, whole, 0, heading)));
    }
    let remedy = remedy::suspect(journey).map(|suspect| suspect.remedy(journey));
    let remedy = match remedy {
        Some(remedy) if last.is_missed() => format!("Likely remedy: {remedy}"),
        Some(remedy) => format!("To make it sooner: {remedy}"),
        None if last.is_missed() => {
            "Likely remedy: It was late already. Send it sooner.".to_owned()
        }
        None => "It took no time.".to_owned(),
    };
    lines.extend([String::new(), remedy]);
    lines
}

fn list(trace: &Trace, parts: &Parts, whole: Nanos, depth: usize, lines: &mut Vec<String>) {
    let parts = parts.longest_first();
    let (shown, rest) =
        parts.split_at(if parts.len() > MOST_ROWS { MOST_ROWS - 1 } else { parts.len() });
    for &(cause, part) in shown {
        lines.push(row(part.nanos, whole, depth, &describe(trace, cause, part)));
        if !matches!(part.meanwhile.longest_first()[..], [(Cause::Running, _)]) {
            list(trace, &part.meanwhile, whole, depth + 1, lines);
        }
    }
    if !rest.is_empty() {
        let nanos = rest.iter().map(|(_, part)| part.nanos).sum();
        lines.push(row(nanos, whole, depth, &plural(rest.len() as u64, "smaller part")));
    }
}

fn row(nanos: Nanos, whole: Nanos, depth: usize, text: &str) -> String {
    match depth {
        0 => format!("{:>12} {:>4.0}%  {text}", time(nanos), 100.0 * nanos as f64 / whole as f64),
        _ => format!("{:1$}meanwhile {text}: {2}", "", 20 + 2 * depth, time(nanos)),
    }
}

fn describe(trace: &Trace, cause: Cause, part: &Part) -> String {
    match cause {
        Cause::Queued => {
            let longest = part.behind.iter().rev().max_by_key(|(_, nanos)| **nanos);
            let label = longest.and_then(|(&place, _)| trace.messages[place].label).map(quoted);
            match (part.behind.len(), label) {
                (1, Some(label)) => format!("queued behind {label}"),
                (count, Some(label)) => format!("queued behind {count} messages, longest {label}"),
                (count, None) => format!("queued behind {}", plural(count as u64, "message")),
            }
        }
        Cause::Saved => "queued since it was saved".to_owned(),
        Cause::Outranked { by, standing } => {
            let though = match standing {
                Standing::MoreUrgent => "",
                Standing::AsUrgent => ", which was as urgent",
                Standing::LessUrgent => ", which was less urgent",
                Standing::Unpreemptible => ", which was less urgent but cannot be preempted",
            };
            format!("outranked by {}{though}", quoted(by))
        }
        Cause::Waiting { on, name, holder } => waiting(on, name, holder),
        Cause::Blocked { is_declared } => blocked(is_declared).to_owned(),
        Cause::Sleeping => "asleep on a timer".to_owned(),
        Cause::Idle => "idle".to_owned(),
        _ => cause.kind().1.to_owned(),
    }
}

fn totals(journey: &Journey) -> BTreeMap<(&'static str, &'static str), Nanos> {
    let mut totals = BTreeMap::new();
    for (cause, part) in journey.hops.iter().flat_map(|hop| hop.parts.longest_first()) {
        *totals.entry(cause.kind()).or_default() += part.nanos;
    }
    totals
}

pub(super) fn json(journey: &Journey) -> Value {
    let (trace, last, suspect) = (journey.trace, journey.last(), remedy::suspect(journey));
    let hops = journey.hops.iter();
    let hops = hops.map(|hop| json!({ "thread": hop.thread, "parts": parts(trace, &hop.parts) }));
    let totals = totals(journey).into_iter().map(|((word, _), nanos)| (word, nanos));
    json!({
        "label": last.label,
        "outcome": last.outcome(),
        "start_ns": journey.from,
        "whole_ns": journey.to - journey.from,
        "late_ns": last.lateness(),
        "hops": hops.collect::<Value>(),
        "totals_ns": totals.collect::<Value>(),
        "cause": suspect.map(|suspect| suspect.cause.kind().0),
        "remedy": suspect.map(|suspect| suspect.remedy(journey)),
        "caveats": trace.caveats(),
    })
}

fn parts(trace: &Trace, all: &Parts) -> Value {
    let each = all.longest_first().into_iter().map(|(cause, part)| {
        json!({
            "cause": cause.kind().0,
            "ns": part.nanos,
            "text": describe(trace, cause, part),
            "meanwhile": parts(trace, &part.meanwhile),
        })
    });
    each.collect()
}

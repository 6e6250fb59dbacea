//! A critical path, as text or as JSON.

use std::collections::BTreeMap;

use cool_jazz::trace::format::Resource;
use serde_json::{Value, json};

use super::account::{Cause, Part, Parts, RelativeUrgency};
use super::{CriticalPath, remedy};
use crate::trace::{Nanos, Trace, blocked, plural, quoted, time, waiting};

/// Further parts of one list are summed up in a row.
const MAX_ROWS: usize = 8;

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
pub(crate) fn lines(path: &CriticalPath) -> Vec<String> {
    let (trace, last, whole) = (path.trace, path.last(), path.to - path.from);
    let subject = last.label.map_or("A message".to_owned(), quoted);
    let allowed = path.relative_deadline().map(|it| format!(", and had {}", time(it)));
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
        time(path.from),
        time(whole),
        plural(path.hops.len() as u64, "hop"),
        allowed.unwrap_or_default(),
    ));
    if last.sent.is_none() && last.release.is_none() {
        lines.push("Its sending is not in the trace, so it began before that.".to_owned());
    }
    for hop in &path.hops {
        lines.extend([
            String::new(),
            format!("At {}: {}", quoted(hop.thread), time(hop.parts.total())),
        ]);
        list(trace, &hop.parts, whole, 0, &mut lines);
    }
    if path.hops.len() > 1 {
        lines.extend([String::new(), format!("In all: {}", time(whole))]);
        let mut totals: Vec<_> = totals(path).into_iter().collect();
        totals.sort_by_key(|&(_, nanos)| std::cmp::Reverse(nanos));
        lines.extend(totals.iter().map(|&((_, heading), nanos)| row(nanos, whole, 0, heading)));
    }
    let remedy = remedy::bottleneck(path).map(|bottleneck| bottleneck.remedy(path));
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
        parts.split_at(if parts.len() > MAX_ROWS { MAX_ROWS - 1 } else { parts.len() });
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
            let label = longest.and_then(|(&index, _)| trace.messages[index].label).map(quoted);
            match (part.behind.len(), label) {
                (1, Some(label)) => format!("queued behind {label}"),
                (count, Some(label)) => format!("queued behind {count} messages, longest {label}"),
                (count, None) => format!("queued behind {}", plural(count as u64, "message")),
            }
        }
        Cause::Saved => "queued since it was saved".to_owned(),
        Cause::Outranked { by, relative } => {
            let though = match relative {
                RelativeUrgency::Higher => "",
                RelativeUrgency::Equal => ", which was as urgent",
                RelativeUrgency::Lower => ", which was less urgent",
                RelativeUrgency::Unpreemptible => ", which was less urgent but cannot be preempted",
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

fn totals(path: &CriticalPath) -> BTreeMap<(&'static str, &'static str), Nanos> {
    let mut totals = BTreeMap::new();
    for (cause, part) in path.hops.iter().flat_map(|hop| hop.parts.longest_first()) {
        *totals.entry(cause.kind()).or_default() += part.nanos;
    }
    totals
}

pub(super) fn json(path: &CriticalPath) -> Value {
    let (trace, last, bottleneck) = (path.trace, path.last(), remedy::bottleneck(path));
    let hops = path.hops.iter();
    let hops = hops.map(|hop| json!({ "thread": hop.thread, "parts": parts(trace, &hop.parts) }));
    let totals = totals(path).into_iter().map(|((word, _), nanos)| (word, nanos));
    json!({
        "label": last.label,
        "outcome": last.outcome(),
        "start_ns": path.from,
        "whole_ns": path.to - path.from,
        "late_ns": last.lateness(),
        "hops": hops.collect::<Value>(),
        "totals_ns": totals.collect::<Value>(),
        "cause": bottleneck.map(|bottleneck| bottleneck.cause.kind().0),
        "remedy": bottleneck.map(|bottleneck| bottleneck.remedy(path)),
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

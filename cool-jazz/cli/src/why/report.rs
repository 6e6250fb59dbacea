//! A critical path, as text or as JSON.

use std::collections::BTreeMap;

use cool_jazz::trace::format::Resource;
use serde_json::{Value, json};

use super::CriticalPath;
use super::account::{Cause, Part, Parts, RelativeUrgency, Taker};
use super::remedy::{self, Bottleneck};
use super::summary::Summary;
use crate::trace::{Nanos, Tally, Trace, blocked, plural, quoted, time, waiting};

/// Further parts of one list, and those under half a percent, are summed up in a row.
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
            Cause::Blocked { .. } | Cause::Futex => ("kernel", "blocked in the kernel"),
            Cause::Lost(Taker::Programs) => ("lost", "lost to other programs"),
            Cause::Lost(Taker::Threads) => {
                ("own-threads", "lost to this program's other kernel threads")
            }
            Cause::Lost(Taker::Runtime) => ("hand-over", "lost in the runtime's hand-overs"),
            Cause::Lost(Taker::Unknown) => ("no-cpu", "denied a CPU"),
            Cause::Waking => ("waking", "ready while a processor idled"),
            Cause::Sleeping | Cause::Awaiting(_) | Cause::Idle => ("awaiting", "at an await"),
            Cause::Suspended => ("suspended", "suspended"),
            Cause::Delayed => ("delayed", "delayed until its release"),
            Cause::Unrecorded => ("unrecorded", "not in the trace"),
        }
    }
}

/// The whole report. It opens with the one message, then sums up all, and ends with the details of the one.
pub(super) fn all_lines(path: &CriticalPath) -> Vec<String> {
    let (trace, summary) = (path.trace, Summary::of(path.trace));
    let Tally { messages, missed, overdue, .. } = trace.tally();
    let mut counts = match missed {
        0 => "No deadline was missed.".to_owned(),
        _ => format!(
            "The trace has {}, among {} with a deadline.",
            plural(missed, "miss"),
            plural(messages, "message")
        ),
    };
    if overdue > 0 {
        counts += &format!(" Unfinished and overdue at its end: {overdue}.");
    }
    let mut lines = [opening(path), vec![String::new(), counts], trace.caveats()].concat();
    if missed + overdue > 1 {
        lines.extend(summary.lines());
    }
    [lines, details(path)].concat()
}

/// That of the one message alone. They hold users' text as it is.
pub(crate) fn lines(path: &CriticalPath) -> Vec<String> {
    [opening(path), path.trace.caveats(), details(path)].concat()
}

fn subject(path: &CriticalPath) -> String {
    let last = path.last();
    format!(
        "{} at {}",
        last.label.map_or("A message".to_owned(), quoted),
        quoted(path.trace.threads[last.thread].name)
    )
}

/// What became of it, why, and what to do.
fn opening(path: &CriticalPath) -> Vec<String> {
    let is_late = path.last().lateness() > Some(0);
    let mut lines = vec![format!("{} {}.", subject(path), path.last().outcome())];
    let Some(bottleneck) = remedy::bottleneck(path) else {
        let remedy = "Likely remedy: It was late already. Send it sooner.";
        lines.push(if is_late { remedy } else { "It took no time." }.to_owned());
        return lines;
    };
    let Bottleneck { thread, cause, part, .. } = bottleneck;
    if is_late {
        let sent = path
            .sent_late
            .map(|late| format!("It was sent {} later than it could have been. ", time(late)));
        let what = describe(path.trace, cause, part);
        lines.push(format!(
            "Cause: {}At {}, {} {what}.",
            sent.unwrap_or_default(),
            quoted(thread),
            time(part.nanos)
        ));
    }
    let heading = if is_late { "Likely remedy" } else { "To make it sooner" };
    lines.push(format!("{heading}: {}", bottleneck.remedy(path)));
    lines
}

fn details(path: &CriticalPath) -> Vec<String> {
    let (trace, last, whole) = (path.trace, path.last(), path.to - path.from);
    let allowed = path.relative_deadline().map(|it| format!(", and had {}", time(it)));
    let mut lines = vec![String::new()];
    lines.push(format!(
        "{} began at {}, took {} over {}{}.",
        subject(path),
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
    lines
}

fn list(trace: &Trace, parts: &Parts, whole: Nanos, depth: usize, lines: &mut Vec<String>) {
    let parts = parts.longest_first();
    let large =
        parts.iter().take(MAX_ROWS - 1).take_while(|(_, part)| part.nanos >= whole / 200).count();
    let (shown, rest) = parts.split_at(if parts.len() > large + 1 { large } else { parts.len() });
    for &(cause, part) in shown {
        lines.push(row(part.nanos, whole, depth, &describe(trace, cause, part)));
        if part.nanos >= whole / 200
            && !matches!(part.meanwhile.longest_first()[..], [(Cause::Running, _)])
        {
            list(trace, &part.meanwhile, whole, depth + 1, lines);
        }
    }
    let nanos = rest.iter().map(|(_, part)| part.nanos).sum();
    if nanos > 0 && (depth == 0 || nanos >= whole / 200) {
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
        Cause::Futex => "blocked on a lock or a channel that is not the runtime's".to_owned(),
        Cause::Awaiting(Some(other)) => format!("awaiting {}", quoted(other)),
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
    let (hops, tally) = (path.hops.iter(), trace.tally());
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
        "thread": bottleneck.map(|bottleneck| bottleneck.thread),
        "messages": tally.messages,
        "missed": tally.missed,
        "overdue": tally.overdue,
        "summary": Summary::of(trace).rows,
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

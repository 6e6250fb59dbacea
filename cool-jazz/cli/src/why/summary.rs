//! All the late messages of a trace, by what held them up and where.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{CriticalPath, remedy};
use crate::table::Table;
use crate::trace::{Nanos, Trace, time};

/// Explaining one takes as long as its queue was. Of more, an even sample stands for all.
const MAX_EXPLAINED: usize = 2000;
const MAX_ROWS: usize = 12;

#[derive(Serialize)]
pub(super) struct Row<'a> {
    cause: &'static str,
    #[serde(skip)]
    heading: &'static str,
    thread: &'a str,
    late: u64,
    worst_late_ns: Nanos,
    /// When the worst ended, as `--at` takes it.
    worst_at_ns: Nanos,
}

pub(super) struct Summary<'a> {
    /// The largest first.
    pub(super) rows: Vec<Row<'a>>,
    is_sampled: bool,
}

impl<'a> Summary<'a> {
    pub(super) fn of(trace: &Trace<'a>) -> Summary<'a> {
        let late = Vec::from_iter(
            (0..trace.messages.len()).filter(|&index| trace.messages[index].is_late()),
        );
        let (mut rows, stride) = (BTreeMap::new(), late.len().div_ceil(MAX_EXPLAINED).max(1));
        for group in late.chunks(stride) {
            let path = CriticalPath::of(trace, group[0]);
            let (last, found) = (path.last(), remedy::bottleneck(&path));
            let ((cause, heading), thread) = found
                .map_or((("sent-late", "sent late"), trace.threads[last.thread].name), |it| {
                    (it.cause.kind(), it.thread)
                });
            let new = Row { cause, heading, thread, late: 0, worst_late_ns: 0, worst_at_ns: 0 };
            let row = rows.entry((cause, thread)).or_insert(new);
            row.late = group
                .iter()
                .map(|&index| trace.messages[index].count())
                .fold(row.late, u64::saturating_add);
            let late_by = last.lateness().unwrap_or(0).cast_unsigned();
            if late_by > row.worst_late_ns {
                (row.worst_late_ns, row.worst_at_ns) = (late_by, last.end);
            }
        }
        let mut rows = Vec::from_iter(rows.into_values());
        rows.sort_by_key(|row| std::cmp::Reverse(row.late));
        Summary { rows, is_sampled: stride > 1 }
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let mut table = Table::new(&["at", "cause", "late", "worst", "explain with"]);
        for row in self.rows.iter().take(MAX_ROWS) {
            let at = format!(
                "--at {}.{:09}",
                row.worst_at_ns / 1_000_000_000,
                row.worst_at_ns % 1_000_000_000
            );
            let at = at.trim_end_matches('0').trim_end_matches('.').to_owned();
            table.row(
                row.thread,
                [row.heading.to_owned(), row.late.to_string(), time(row.worst_late_ns), at]
                    .map(Some),
            );
        }
        let how = if self.is_sampled { ", judged by an even sample" } else { "" };
        let mut lines =
            vec![format!("The late messages, by where and why most of their time went{how}:")];
        lines.extend(table.to_string().lines().map(str::to_owned));
        let others =
            self.rows.iter().skip(MAX_ROWS).map(|row| row.late).fold(0, u64::saturating_add);
        lines.extend((others > 0).then(|| format!("and {others} more, which --json lists")));
        lines
    }
}

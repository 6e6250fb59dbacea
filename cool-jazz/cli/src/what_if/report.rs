//! The recorded run beside the predicted ones, as a table or as JSON.

use std::io::{self, Write};

use serde_json::{Map, Value, json};

use crate::table::Table;
use crate::text::printable;
use crate::trace::{Tally, plural, time};

pub(super) struct Report<'a> {
    pub(super) recorded: Tally,
    /// The recorded policy, and the one that `predicted` is for.
    pub(super) own: &'a str,
    pub(super) chosen: &'a str,
    pub(super) recorded_on: usize,
    pub(super) processors: usize,
    /// A policy may refuse the work.
    pub(super) rows: Vec<(&'a str, Result<Tally, String>)>,
    pub(super) caveats: Vec<String>,
}

impl Report<'_> {
    pub(super) fn json(&self) -> Value {
        let row = |(name, it): &(&str, Result<Tally, String>)| {
            (
                name.to_string(),
                it.as_ref().map_or_else(|why| json!({ "refused": why }), |it| json!(it)),
            )
        };
        let policies = Map::from_iter(self.rows.iter().map(row));
        json!({
            "recorded": self.recorded,
            "predicted": policies.get(self.chosen),
            "policy": self.chosen,
            "processors": self.processors,
            "policies": policies,
            "caveats": self.caveats,
        })
    }

    pub(super) fn write(&self, out: &mut impl Write) -> io::Result<()> {
        let mut table = Table::new(&["", "messages", "missed", "overdue", "late %", "worst"]);
        table.row(&format!("recorded: {} on {}", self.own, self.recorded_on), cells(self.recorded));
        let mut predicted = Vec::from_iter(
            self.rows.iter().filter_map(|(name, it)| Some((name, *it.as_ref().ok()?))),
        );
        predicted.sort_by(|a, b| {
            share(a.1).total_cmp(&share(b.1)).then(a.1.worst_late_ns.cmp(&b.1.worst_late_ns))
        });
        predicted.into_iter().for_each(|(name, tally)| table.row(name, cells(tally)));
        writeln!(out, "Predicted on {}:\n\n{table}", plural(self.processors as u64, "processor"))?;
        let refusals = self
            .rows
            .iter()
            .filter_map(|(name, it)| Some(format!("{name}: {}", it.as_ref().err()?)));
        let has_none = self.recorded.messages + self.recorded.overdue == 0;
        let none =
            has_none.then(|| "No message has a deadline, so no policy can miss one.".to_owned());
        refusals
            .chain(none)
            .chain(self.caveats.iter().cloned())
            .try_for_each(|line| writeln!(out, "{}", printable(&line)))
    }
}

/// In percent. Without the overdue ones, the policy that starves a thread would look best.
fn share(tally: Tally) -> f64 {
    let overdue = tally.overdue as f64;
    100.0 * (tally.missed as f64 + overdue) / (tally.messages as f64 + overdue).max(1.0)
}

fn cells(tally: Tally) -> [Option<String>; 5] {
    let [messages, missed, overdue] =
        [tally.messages, tally.missed, tally.overdue].map(|it| Some(it.to_string()));
    let worst = (tally.worst_late_ns > 0).then(|| time(tally.worst_late_ns));
    [messages, missed, overdue, Some(format!("{:.1}", share(tally))), worst]
}

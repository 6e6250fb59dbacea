//! A scenario's results, as a table or as lines of JSON.

use std::collections::BTreeMap;
use std::io::{self, Write};

use serde::Serialize;

use crate::repeat::Outcome;
use crate::rounds::Row;
use crate::runtimes::Runtime;
use crate::scenario::{Scenario, Target};

pub(crate) fn json(out: &mut impl Write, scenario: &Scenario, rows: &[Row]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Line<'a> {
        scenario: &'a str,
        runtime: String,
        processors: usize,
        value: Option<f64>,
        unit: &'a str,
        repeats: usize,
        #[serde(flatten)]
        extra: Option<BTreeMap<String, f64>>,
        #[serde(skip_serializing_if = "Option::is_none")]
        error: Option<String>,
    }

    for row in rows {
        let (value, extra) = row.median().map(|median| (median.value, median.extra)).unzip();
        let line = Line {
            scenario: scenario.name,
            runtime: row.entry.runtime.to_string(),
            processors: row.processors,
            value,
            unit: scenario.unit,
            repeats: row.samples.len(),
            extra,
            error: value.is_none().then(|| why_unmeasured(row)),
        };
        writeln!(out, "{}", serde_json::to_string(&line)?)?;
    }
    Ok(())
}

pub(crate) fn table(out: &mut impl Write, scenario: &Scenario, rows: &[Row]) -> io::Result<()> {
    writeln!(out, "{}: {}", scenario.name, scenario.about)?;
    writeln!(out, "  runtime     processors {:>10}  cool-jazz/this  repeats", scenario.unit)?;
    for row in rows {
        let runtime = row.entry.runtime;
        write!(out, "  {:<11} {:>10} ", runtime.to_string(), row.processors)?;
        let Some(median) = row.median() else {
            writeln!(out, "{:>10}", why_unmeasured(row))?;
            continue;
        };
        let ratio = value_of(rows, Runtime::CoolJazz, row.processors)
            .filter(|_| runtime != Runtime::CoolJazz && median.value > 0.0)
            .map_or_else(String::new, |ours| rounded(ours / median.value));
        write!(out, "{:>10}  {ratio:>14}  {:>7}", rounded(median.value), row.samples.len())?;
        for (key, &figure) in &median.extra {
            write!(out, "  {key} {}", rounded(figure))?;
        }
        writeln!(out)?;
    }
    for ours in rows.iter().filter(|row| row.entry.runtime == Runtime::CoolJazz) {
        for &target in scenario.targets {
            let verdict = verdict(target, scenario.unit, rows, ours.processors);
            writeln!(out, "  target on {}: {verdict}", ours.processors)?;
        }
    }
    writeln!(out)
}

fn verdict(target: Target, unit: &str, rows: &[Row], processors: usize) -> String {
    let ours = value_of(rows, Runtime::CoolJazz, processors);
    let (wanted, found) = match target {
        Target::Times(limit, peer) => {
            let both = ours.zip(value_of(rows, peer, processors));
            let found = both.map(|(ours, theirs)| (ours / theirs, ours <= limit * theirs));
            (format!("at most {limit} times {peer}"), found)
        }
        Target::Below(peer) => {
            let both = ours.zip(value_of(rows, peer, processors));
            (format!("below {peer}"), both.map(|(ours, theirs)| (ours, ours < theirs)))
        }
        Target::AtLeast(limit) => {
            (format!("at least {limit} {unit}"), ours.map(|ours| (ours, ours >= limit)))
        }
        Target::AtMost(limit) => {
            (format!("at most {limit} {unit}"), ours.map(|ours| (ours, ours <= limit)))
        }
    };
    match found {
        Some((figure, true)) => format!("{wanted}: held at {}", rounded(figure)),
        Some((figure, false)) => format!("{wanted}: MISSED at {}", rounded(figure)),
        None => format!("{wanted}: not measured"),
    }
}

fn value_of(rows: &[Row], runtime: Runtime, processors: usize) -> Option<f64> {
    let row =
        rows.iter().find(|row| row.entry.runtime == runtime && row.processors == processors)?;
    Some(row.median()?.value)
}

fn why_unmeasured(row: &Row) -> String {
    match &row.ending {
        Some(Outcome::Starved) => "starved".to_owned(),
        Some(Outcome::Failed(why) | Outcome::Refused(why)) => format!("failed: {why}"),
        Some(Outcome::Measured(_)) | None => "not reached in time".to_owned(),
    }
}

/// About three significant digits.
fn rounded(figure: f64) -> String {
    let decimals = match figure.abs() {
        100.0.. => 0,
        10.0.. => 1,
        0.1.. | 0.0 => 2,
        _ => 4,
    };
    format!("{figure:.decimals$}")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::runtimes::Runtime::{CoolJazz, Tokio};
    use crate::scenario::{Entry, Sample};

    static SCENARIO: Scenario = Scenario {
        name: "test",
        about: "a test",
        unit: "ns",
        entries: &[
            Entry::new(CoolJazz, |processors| Sample::new(60.0 * processors as f64)),
            Entry::new(Tokio, |_| Sample::new(40.0).with("max", 500.0)),
        ],
        targets: &[Target::Times(1.5, Tokio), Target::AtMost(100.0)],
    };

    /// Rows on one and two processors, the last of which starved after one good repeat.
    fn rows() -> Vec<Row> {
        let mut rows = Row::choose(&SCENARIO, &[], &[1, 2]);
        rows.iter_mut().for_each(|row| row.samples.push((row.entry.run)(row.processors)));
        rows[3].ending = Some(Outcome::Starved);
        rows
    }

    #[test]
    fn the_table_gives_ratios_and_verdicts() {
        let mut out = Vec::new();
        table(&mut out, &SCENARIO, &rows()).unwrap();
        let expected = "test: a test
  runtime     processors         ns  cool-jazz/this  repeats
  cool-jazz            1       60.0                        1
  tokio                1       40.0            1.50        1  max 500
  cool-jazz            2        120                        1
  tokio                2    starved
  target on 1: at most 1.5 times tokio: held at 1.50
  target on 1: at most 100 ns: held at 60.0
  target on 2: at most 1.5 times tokio: not measured
  target on 2: at most 100 ns: MISSED at 120

";
        assert_eq!(String::from_utf8(out).unwrap(), expected);
    }

    #[test]
    fn targets_can_be_floors_or_strict() {
        let on_one = |target| verdict(target, "ns", &rows(), 1);
        assert_eq!(on_one(Target::AtLeast(60.0)), "at least 60 ns: held at 60.0");
        assert_eq!(on_one(Target::AtLeast(61.0)), "at least 61 ns: MISSED at 60.0");
        assert_eq!(on_one(Target::Below(CoolJazz)), "below cool-jazz: MISSED at 60.0");
    }

    #[test]
    fn json_has_a_line_for_each_row() {
        let mut out = Vec::new();
        json(&mut out, &SCENARIO, &rows()).unwrap();
        let out = String::from_utf8(out).unwrap();
        let tokio: Vec<_> = out.lines().skip(1).step_by(2).collect();
        let expected = [
            r#"{"scenario":"test","runtime":"tokio","processors":1,"value":40.0,"unit":"ns","repeats":1,"max":500.0}"#,
            r#"{"scenario":"test","runtime":"tokio","processors":2,"value":null,"unit":"ns","repeats":1,"error":"starved"}"#,
        ];
        assert_eq!(tokio, expected);
    }
}

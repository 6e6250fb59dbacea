//! `jazz simulate --compare`: one task set under every policy.

use std::io::Write;

use cool_jazz::{StartError, policy};
use serde::Serialize;

use super::outcome::{Outcome, Summary};
use super::progress::Progress;
use super::set::TaskSet;
use super::simulate::simulate;
use super::table::Table;
use super::{Named, Source, print_json, workload};
use crate::text::printable;

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum Trial<'a> {
    Tasks(Named<'a, Summary>),
    /// Why the policy would not admit the set.
    Refused(String),
}

pub(super) fn run(source: &Source, set: &TaskSet) -> Result<(), String> {
    let under = |policy: &str| TaskSet { policy: policy.to_owned(), ..set.clone() };
    let sets: Vec<_> = policy::names().map(under).collect();
    sets.iter().try_for_each(workload::check_size).map_err(|why| source.blame(why))?;
    let (mut progress, mut trials) = (Progress::start(), Vec::new());
    for set in &sets {
        let trial = match simulate(set, &mut progress) {
            Ok(outcomes) => Trial::Tasks(summaries(&outcomes)),
            Err(error) if error.downcast_ref().is_some_and(StartError::is_refused) => {
                Trial::Refused(error.to_string())
            }
            Err(error) => return Err(source.blame(error)),
        };
        trials.push((&*set.policy, trial));
    }
    drop(progress);
    match source.json {
        true => print_json(&Named(vec![("policies", Named(trials))])),
        false => tables(set, &trials),
    }
}

pub(super) fn summaries<'a>(outcomes: &[Outcome<'a>]) -> Named<'a, Summary> {
    Named(outcomes.iter().map(|outcome| (&*outcome.task.name, outcome.summary())).collect())
}

fn tables(set: &TaskSet, trials: &[(&str, Trial<'_>)]) -> Result<(), String> {
    let table = |title, figure: fn(&Summary) -> Option<u64>| {
        let heading: Vec<_> = [title].into_iter().chain(trials.iter().map(|it| it.0)).collect();
        let mut table = Table::new(&heading);
        for (place, task) in set.tasks.iter().enumerate() {
            let cells = trials.iter().map(|(_, trial)| match trial {
                Trial::Tasks(tasks) => figure(&tasks.0[place].1),
                Trial::Refused(_) => None,
            });
            table.row(&task.name, cells);
        }
        table
    };
    let missed = table("missed", |summary| Some(summary.missed));
    let worst = table("worst µs", |summary| summary.worst_response_us);
    let (machine, horizon, load) = (set.machine(), set.horizon(), set.utilisation());
    let is_flawless = |(_, trial): &&(_, Trial<'_>)| matches!(trial, Trial::Tasks(tasks) if tasks.0.iter().all(|(_, it)| it.missed == 0));
    let flawless: Vec<_> = trials.iter().filter(is_flawless).map(|(policy, _)| *policy).collect();
    crate::print(|out| {
        writeln!(out, "{machine} for {horizon} µs, utilisation {load:.2}\n\n{missed}\n{worst}")?;
        for (policy, trial) in trials {
            if let Trial::Refused(why) = trial {
                writeln!(out, "{policy}: {}", printable(why))?;
            }
        }
        match flawless.is_empty() {
            true => writeln!(out, "no policy keeps every deadline"),
            false => writeln!(out, "every deadline is kept by {}", flawless.join(", ")),
        }
    })
}

//! `jazz simulate --compare`: one task set under every policy.

use std::io::Write;

use cool_jazz::{StartError, policy};
use serde::Serialize;

use super::outcome::{Outcome, Summary};
use super::progress::Progress;
use super::set::TaskSet;
use super::simulate::simulate;
use super::{OrderedMap, TaskSetArgs, print_json, workload};
use crate::table::Table;
use crate::text::printable;

#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
enum PolicyResult<'a> {
    Tasks(OrderedMap<'a, Summary>),
    /// Why the policy would not admit the set.
    Refused(String),
}

pub(super) fn run(args: &TaskSetArgs, set: &TaskSet) -> Result<(), String> {
    let under = |policy: &str| TaskSet { policy: policy.to_owned(), ..set.clone() };
    let sets: Vec<_> = policy::names().map(under).collect();
    sets.iter().try_for_each(workload::check_size).map_err(|why| args.in_file(why))?;
    let (mut progress, mut results) = (Progress::start(), Vec::new());
    for set in &sets {
        let result = match simulate(set, &mut progress) {
            Ok(outcomes) => PolicyResult::Tasks(summaries(&outcomes)),
            Err(error) if error.downcast_ref().is_some_and(StartError::is_refused) => {
                PolicyResult::Refused(error.to_string())
            }
            Err(error) => return Err(args.in_file(error)),
        };
        results.push((&*set.policy, result));
    }
    drop(progress);
    match args.json {
        true => print_json(&OrderedMap(vec![("policies", OrderedMap(results))])),
        false => tables(set, &results),
    }
}

pub(super) fn summaries<'a>(outcomes: &[Outcome<'a>]) -> OrderedMap<'a, Summary> {
    OrderedMap(outcomes.iter().map(|outcome| (&*outcome.task.name, outcome.summary())).collect())
}

fn tables(set: &TaskSet, results: &[(&str, PolicyResult<'_>)]) -> Result<(), String> {
    let table = |title, figure: fn(&Summary) -> Option<u64>| {
        let heading: Vec<_> = [title].into_iter().chain(results.iter().map(|it| it.0)).collect();
        let mut table = Table::new(&heading);
        for (index, task) in set.tasks.iter().enumerate() {
            let cells = results.iter().map(|(_, result)| match result {
                PolicyResult::Tasks(tasks) => figure(&tasks.0[index].1),
                PolicyResult::Refused(_) => None,
            });
            table.row(&task.name, cells);
        }
        table
    };
    let mut missed = table("missed", |summary| Some(summary.missed)).to_string();
    let is_overdue =
        |tasks: &super::OrderedMap<'_, Summary>| tasks.0.iter().any(|(_, it)| it.overdue > 0);
    if results
        .iter()
        .any(|(_, result)| matches!(result, PolicyResult::Tasks(tasks) if is_overdue(tasks)))
    {
        missed += &format!("\n{}", table("overdue", |summary| Some(summary.overdue)));
    }
    let worst = table("worst µs", |summary| summary.worst_response_us);
    let (machine, horizon, load) = (set.machine(), set.horizon(), set.utilisation());
    let is_flawless = |(_, result): &&(_, PolicyResult<'_>)| matches!(result, PolicyResult::Tasks(tasks) if tasks.0.iter().all(|(_, it)| it.missed + it.overdue == 0));
    let flawless: Vec<_> = results.iter().filter(is_flawless).map(|(policy, _)| *policy).collect();
    crate::print(|out| {
        writeln!(out, "{machine} for {horizon} µs, utilisation {load:.2}\n\n{missed}\n{worst}")?;
        for (policy, result) in results {
            if let PolicyResult::Refused(why) = result {
                writeln!(out, "{policy}: {}", printable(why))?;
            }
        }
        match flawless.is_empty() {
            true => writeln!(out, "no policy keeps every deadline"),
            false => writeln!(out, "every deadline is kept by {}", flawless.join(", ")),
        }
    })
}

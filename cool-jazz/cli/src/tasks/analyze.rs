//! `jazz analyze`: what the schedulability tests say of a task set under its policy.

use std::io::Write;
use std::time::Duration;

use clap::Args;
use cool_jazz::analysis::{self, Demand, Response, Verdict};
use serde::{Serialize, Serializer};

use super::set::{Task, TaskSet};
use super::workload::{self, Work, Workload};
use super::{OrderedMap, TaskSetArgs, print_json};
use crate::table::Table;
use crate::text::printable;

#[derive(Args)]
pub(crate) struct Analyze {
    #[command(flatten)]
    args: TaskSetArgs,
}

#[derive(Serialize)]
struct Report<'a> {
    policy: &'a str,
    processors: usize,
    utilisation: f64,
    #[serde(serialize_with = "as_text")]
    verdict: Verdict,
    tests: Vec<Test>,
    tasks: OrderedMap<'a, Bound>,
}

#[derive(Serialize)]
struct Test {
    name: &'static str,
    /// The policy that it speaks of.
    policy: &'static str,
    #[serde(serialize_with = "as_text")]
    verdict: Verdict,
    #[serde(skip_serializing_if = "Option::is_none")]
    detail: Option<String>,
}

#[derive(Serialize)]
struct Bound {
    response_us: Option<u64>,
    #[serde(serialize_with = "as_text")]
    verdict: Verdict,
}

const ANY: &str = "any";
const ADMISSION: &str = "admission";

impl Analyze {
    pub(crate) fn run(self) -> Result<(), String> {
        let set = self.args.load()?;
        let report = Report::of(&set);
        if self.args.json { print_json(&report) } else { report.print(&set) }
    }
}

impl<'a> Report<'a> {
    fn of(set: &'a TaskSet) -> Self {
        let (policy, processors) = (set.policy_name(), set.processors);
        let tasks = model(set, policy);
        let responses = analysis::response_times(&tasks, processors);
        let mut tests = tests(set, &tasks, &responses);
        // The worst phasing may be one that the offsets rule out.
        let has_offsets = set.tasks.iter().any(|task| task.offset != set.tasks[0].offset);
        let doubt =
            |it| if has_offsets && it == Verdict::Unschedulable { Verdict::Unknown } else { it };
        for test in tests.iter_mut().filter(|test| test.policy != ANY) {
            test.verdict = doubt(test.verdict);
        }

        tests.extend((policy == "cbs").then(|| admission(set)));
        let is_admitted = tests.iter().any(|test| test.name == ADMISSION && test.detail.is_none());

        let own = || tests.iter().filter(|test| [policy, ANY].contains(&test.policy));
        let verdict = [Verdict::Unschedulable, Verdict::Schedulable]
            .into_iter()
            .find(|&verdict| own().any(|test| test.verdict == verdict))
            .unwrap_or(Verdict::Unknown);
        let bound = |(task, response): (&'a Task, &Response)| {
            let time = response.time().map(|time| time.as_nanos().div_ceil(1000) as u64);
            let bound = if verdict == Verdict::Schedulable || (is_admitted && is_covered(task)) {
                let window = task.deadline - task.jitter;
                Bound {
                    response_us: Some(time.map_or(window, |it| it.min(window))),
                    verdict: Verdict::Schedulable,
                }
            } else {
                Bound { response_us: time, verdict: doubt(response.verdict()) }
            };
            (&*task.name, bound)
        };
        let tasks = OrderedMap(set.tasks.iter().zip(&responses).map(bound).collect());
        Self { policy, processors, utilisation: set.utilisation(), verdict, tests, tasks }
    }

    fn print(&self, set: &TaskSet) -> Result<(), String> {
        let mut tasks = Table::new(&[
            "task",
            "cost µs",
            "period µs",
            "blocking µs",
            "deadline µs",
            "response bound µs",
            "verdict",
        ]);
        for (task, (_, bound)) in set.tasks.iter().zip(&self.tasks.0) {
            let given = [task.cost, task.period, task.blocking, task.deadline].map(Some);
            let times = given.into_iter().chain([bound.response_us]);
            let times = times.map(|time| time.map(|time| time.to_string()));
            tasks.row(&task.name, times.chain([Some(bound.verdict.to_string())]));
        }
        let mut tests = Table::new(&["test", "policy", "verdict"]);
        for test in &self.tests {
            tests.row(test.name, [test.policy.to_owned(), test.verdict.to_string()].map(Some));
        }
        crate::print(|out| {
            writeln!(
                out,
                "{}, utilisation {:.3}\n\n{tasks}\n{tests}",
                set.setting(),
                self.utilisation
            )?;
            for test in &self.tests {
                test.detail.iter().try_for_each(|it| writeln!(out, "{}: {it}", test.policy))?;
            }
            let conclusion = match self.verdict {
                Verdict::Schedulable => "no job can miss its deadline",
                Verdict::Unschedulable
                    if self.tests.iter().any(|it| it.name == ADMISSION && it.detail.is_some()) =>
                {
                    "it is refused"
                }
                Verdict::Unschedulable => "in the worst case a job misses its deadline",
                _ => "no test proves or refutes it; `jazz simulate` shows what these offsets give",
            };
            writeln!(out, "{} under {}: {conclusion}", self.verdict, self.policy)
        })
    }
}

/// Whatever the set's policy, the tests for the others say whether one of them would do.
fn tests(set: &TaskSet, tasks: &[analysis::Task], responses: &[Response]) -> Vec<Test> {
    let processors = set.processors;
    let test = |name, policy, verdict| Test { name, policy, verdict, detail: None };
    let of_all = |it: &[Response]| Verdict::of_all(it.iter().map(|response| response.verdict()));
    let is_overload = set.utilisation() > processors as f64 * (1.0 + 1e-9)
        || set.tasks.iter().any(|task| task.cost > task.period.min(task.deadline));
    let mut tests = Vec::from_iter(is_overload.then(|| test("load", ANY, Verdict::Unschedulable)));

    let policy = cool_jazz::policy::names().find(|&name| name == set.policy_name()).unwrap_or(ANY);
    let fixed = || analysis::response_times(&model(set, "fixed-priority"), processors);
    if policy != "fixed-priority" {
        tests.push(test("response times", "fixed-priority", of_all(&fixed())));
    }
    let name =
        if heeds_priority(policy) { "response times" } else { "response times in any order" };
    tests.push(test(name, policy, of_all(responses)));

    if processors == 1 {
        tests.push(demand("edf", analysis::edf_demand(tasks)));
        if policy == "priority-edf" {
            tests.push(demand(policy, analysis::priority_edf_demand(tasks)));
        }
    } else {
        let priorities = set.priorities();
        let is_edf = policy == "priority-edf" && priorities.iter().all(|&it| it == priorities[0]);
        let verdict = analysis::density_bound(tasks, processors);
        tests.push(test("density bound", if is_edf { policy } else { "edf" }, verdict));
    }
    tests
}

/// Asks `cbs` itself, which keeps its promise to every task that it admits.
fn admission(set: &TaskSet) -> Test {
    let spawn = || Workload::spawn(&*workload::builder(set)?.simulate(0)?, set, Work::Simulated);
    let detail = spawn().err().map(|refusal| printable(&refusal.to_string()));
    let verdict = match detail {
        Some(_) => Verdict::Unschedulable,
        None if set.tasks.iter().all(is_covered) => Verdict::Schedulable,
        None => Verdict::Unknown,
    };
    Test { name: ADMISSION, policy: "cbs", verdict, detail }
}

/// Whether its reservation alone gets each job done in time.
fn is_covered(task: &Task) -> bool {
    task.cost <= task.budget && task.blocking == 0 && task.jitter == 0
}

fn demand(policy: &'static str, demand: Demand) -> Test {
    let detail = demand.excess().map(|(span, needed)| {
        let (span, needed) = (span.as_micros(), needed.as_micros());
        format!("the jobs that are released and due within {span} µs can take {needed} µs")
    });
    Test { name: "demand", policy, verdict: demand.verdict(), detail }
}

/// The tasks as `policy` sees them. Equal priorities stand for an order that is not known.
fn model(set: &TaskSet, policy: &str) -> Vec<analysis::Task> {
    let set = TaskSet { policy: policy.to_owned(), ..set.clone() };

    let micros = Duration::from_micros;
    let model = |(task, priority): (&Task, i32)| {
        analysis::Task::new(micros(task.cost), micros(task.period))
            .deadline(micros(task.deadline))
            .blocking(micros(task.blocking))
            .jitter(micros(task.jitter))
            .priority(if heeds_priority(policy) { priority } else { 0 })
    };
    set.tasks.iter().zip(set.priorities()).map(model).collect()
}

fn heeds_priority(policy: &str) -> bool {
    matches!(policy, "fixed-priority" | "priority-edf" | "short-first")
}

fn as_text<S: Serializer>(verdict: &Verdict, to: S) -> Result<S::Ok, S::Error> {
    to.collect_str(verdict)
}

#[cfg(test)]
mod against_simulation;

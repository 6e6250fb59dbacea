//! A task set as threads of the runtime: one for each task, with a periodic message.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use cool_jazz::policy::{InClass, Reservation};
use cool_jazz::time::{self, Time};
use cool_jazz::{Builder, Context, Flow, Handle, Handler, Port, Result, Runtime, policy};
use rustix::time::{ClockId, clock_gettime};

use super::outcome::Outcome;
use super::set::{Task, TaskSet};

/// The most jobs in a run, and the most time slices.
const MAX_STEPS: u128 = 10_000_000;

/// What a job does for its cost.
#[derive(Clone, Copy)]
pub(super) enum Work {
    Simulated,
    /// It computes with no await, so only preemption takes its processor.
    Real,
}

/// Threads that have yet to be given jobs, or are at work on them.
pub(super) struct Workload<'a> {
    set: &'a TaskSet,
    /// A port keeps its thread alive. Finish times do not come from joining, as a thread may be in
    /// the middle of a job at the horizon.
    threads: Vec<(Port<Time>, Receiver<Time>)>,
    origin: Time,
}

pub(super) fn builder(set: &TaskSet) -> Result<Builder> {
    Ok(Runtime::builder().policy(policy::by_name(&set.policy)?).processors(set.processors))
}

/// Refuses a run that would take too long.
pub(super) fn check_size(set: &TaskSet) -> Result<(), String> {
    let horizon = set.horizon();
    let jobs_of = |task: &Task| u128::from(task.jobs_before(horizon));
    let jobs: u128 = set.tasks.iter().map(jobs_of).sum();
    let too_many = |what| Err(format!("{what}, and the limit is {MAX_STEPS}; shorten the horizon"));
    if jobs > MAX_STEPS {
        return too_many(format!("{jobs} jobs are released"));
    }
    let sliced = set.tasks.iter().filter_map(|task| Some((task, shortest_slice(set, task)?)));
    let (mut slices, mut shortest) = (0, u64::MAX);
    for (task, slice) in sliced {
        slices += (jobs_of(task) * u128::from(task.cost)).min(horizon.into()) / u128::from(slice);
        shortest = shortest.min(slice);
    }
    let slices = slices.min(u128::from(horizon / shortest) * set.processors as u128);
    if slices > MAX_STEPS {
        return too_many(format!("{} cuts the work into {slices} slices", set.policy));
    }
    Ok(())
}

/// In microseconds.
fn shortest_slice(set: &TaskSet, task: &Task) -> Option<u64> {
    let mut given = set.policy.split([':', ',']).filter_map(|pair| pair.split_once('='));
    if let Some((_, slice)) = given.find(|(key, _)| ["slice", "quantum"].contains(key)) {
        // What is no whole number of microseconds counts as the shortest.
        return Some(super::units::micros(slice).unwrap_or(1));
    }
    match set.policy_name() {
        "edf" | "fixed-priority" | "fifo" => None,
        "short-first" => Some(500),
        "priority-edf" | "round-robin" => Some(10_000),
        "cbs" => Some(task.budget.min(10_000)),
        _ => Some(1_000),
    }
}

impl<'a> Workload<'a> {
    pub(super) fn spawn(runtime: &Handle, set: &'a TaskSet, work: Work) -> Result<Self> {
        let spawn = |(task, priority): (&Task, i32)| {
            let (finished, finishes) = mpsc::channel();
            let jobs = Jobs { cost: Duration::from_micros(task.cost), work, finished };
            let thread = runtime.thread(&task.name).priority(priority).weight(task.weight);
            let [budget, window] = task.reservation();
            let thread = match set.policy_name() {
                "cbs" => thread.custom(Reservation::new(budget, window)),
                _ => thread.custom(InClass::named(task.class.word())),
            };
            Ok((thread.spawn(jobs)?.port(), finishes))
        };
        let threads = set.tasks.iter().zip(set.priorities()).map(spawn).collect::<Result<_>>()?;
        Ok(Self { set, threads, origin: Time::NEVER })
    }

    /// Releases jobs from `origin` on, and gives the horizon.
    pub(super) fn start(&mut self, origin: Time) -> Result<Time> {
        self.origin = origin;
        let end = origin + Duration::from_micros(self.set.horizon());
        for (task, (port, _)) in self.set.tasks.iter().zip(&self.threads) {
            port.every(Duration::from_micros(task.period), move |_| end)
                .first(origin + Duration::from_micros(task.offset))
                .deadline(Duration::from_micros(task.deadline))
                .cost(Duration::from_micros(task.cost))
                .catch_up()
                .start()?;
        }
        Ok(end)
    }

    pub(super) fn outcomes(self) -> Vec<Outcome<'a>> {
        let horizon = self.set.horizon();
        let outcome = |(task, (_, finishes)): (_, (_, Receiver<Time>))| {
            let finishes = finishes.try_iter().map(|at| (at - self.origin).as_micros() as u64);
            Outcome { task, horizon, finishes: finishes.take_while(|&at| at <= horizon).collect() }
        };
        self.set.tasks.iter().zip(self.threads).map(outcome).collect()
    }
}

struct Jobs {
    cost: Duration,
    work: Work,
    finished: mpsc::Sender<Time>,
}

impl Handler for Jobs {
    /// The horizon.
    type Message = Time;

    async fn handle(&mut self, end: Time, _: &mut Context<Time>) -> Result<Flow> {
        match self.work {
            Work::Simulated => time::work(self.cost).await,
            Work::Real if compute(self.cost, end) => {}
            Work::Real => return Ok(Flow::Stop),
        }
        Ok(if self.finished.send(time::now()).is_ok() { Flow::Continue } else { Flow::Stop })
    }
}

/// Uses `cost` of CPU time, however often it is preempted. False if `end` comes first.
fn compute(cost: Duration, end: Time) -> bool {
    let used = || cpu_time(ClockId::ThreadCPUTime);
    let done = used() + cost;
    while time::now() <= end {
        if used() >= done {
            return true;
        }
    }
    false
}

pub(super) fn cpu_time(clock: ClockId) -> Duration {
    Duration::try_from(clock_gettime(clock)).unwrap_or_default()
}

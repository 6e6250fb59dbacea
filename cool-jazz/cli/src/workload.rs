//! Runs a task set on the runtime's simulation: a thread and a periodic message for each task.

use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handle, Handler, Port, Result, Runtime, policy};

use crate::report::Outcome;
use crate::task_set::{Task, TaskSet};

/// Fixed, so that ties are broken the same way in every run.
const SEED: u64 = 0;

pub(crate) fn run(set: &TaskSet) -> Result<Vec<Outcome<'_>>> {
    let builder = Runtime::builder().policy(policy::by_name(&set.policy)?);
    let simulation = builder.processors(set.processors).simulate(SEED)?;
    let threads: Vec<_> =
        set.tasks.iter().map(|task| start(&simulation, task)).collect::<Result<_>>()?;
    simulation.run_until(at(set.horizon))?;
    let outcomes = set
        .tasks
        .iter()
        .zip(&threads)
        .map(|(task, (_port, finishes))| Outcome { task, finishes: finishes.try_iter().collect() });
    Ok(outcomes.collect())
}

/// Gives the port, which keeps the thread alive, and the finish times of its jobs. They do not
/// come from joining, as the thread may be in the middle of a job at the horizon.
fn start(runtime: &Handle, task: &Task) -> Result<(Port<()>, Receiver<u64>)> {
    let (finished, finishes) = mpsc::channel();
    let jobs = Jobs { cost: Duration::from_micros(task.cost), finished };
    let thread = runtime.thread(&task.name).priority(task.priority).weight(task.weight);
    let port = thread.spawn(jobs)?.port();
    port.every(Duration::from_micros(task.period), |_| ())
        .first(at(task.offset))
        .deadline(Duration::from_micros(task.deadline))
        .catch_up()
        .start()?;
    Ok((port, finishes))
}

fn at(micros: u64) -> Time {
    Time::ZERO + Duration::from_micros(micros)
}

struct Jobs {
    cost: Duration,
    finished: mpsc::Sender<u64>,
}

impl Handler for Jobs {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
        time::work(self.cost).await;
        self.finished.send(time::now().as_nanos() / 1000)?;
        Ok(Flow::Continue)
    }
}

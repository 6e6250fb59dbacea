//! Replays a script on the runtime's scheduler, with a virtual clock, and records the run.

use std::collections::HashMap;
use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::{Tick, Ticker};
use cool_jazz::trace::Recorder;
use cool_jazz::{Builder, Port, Result, Simulation};

use super::perform::{Message, Performer, Ports, Run, at, constrain};
use super::script::{self, Script, Step};
use super::settings::Settings;
use crate::trace::{Tally, Trace};

/// That of `jazz simulate`, so that ties are broken in the same way.
const SEED: u64 = 0;
/// No sender from outside the runtime is made to wait.
const UNBOUNDED: usize = 1 << 30;

pub(super) fn predict(
    builder: Builder,
    script: &Arc<Script>,
    settings: Vec<Settings>,
    trace: &Path,
) -> Result<Tally> {
    let (simulation, run) = (builder.simulate(SEED)?, Arc::new(Run::new(script.clone(), settings)));
    let recording =
        Recorder::to_file(trace).max_files(1).max_file_size(u64::MAX).start(&simulation)?;
    let ports = start_threads(&simulation, &run)?;
    let mut stops = Vec::new();
    for (index, ticker) in script.tickers.iter().enumerate() {
        let started = start_ticker(&run, index, &ports[&(None, script.jobs[ticker.usual].thread)])?;
        stops.extend(ticker.stop.map(|stop| (stop, started)));
    }
    stops.sort_by_key(|&(stop, _)| std::cmp::Reverse(stop));
    run.ports.get_or_init(|| ports);
    for &(time, arrival) in script.arrivals.iter().chain([&(script.end, Step::Yield)]) {
        while let Some((stop, ticker)) = stops.pop_if(|it| it.0 <= time) {
            simulation.run_until(at(stop))?;
            ticker.stop();
        }
        // All that arrive at one instant are there before any runs.
        if at(time) > simulation.now() || arrival == Step::Yield {
            simulation.run_until(at(time))?;
        }
        match arrival {
            Step::Spawn(id) => run.spawn(&simulation, id),
            Step::Send(job) => {
                _ = run
                    .port(None, job)
                    .map(|port| constrain!(run, job, port.send((job, None))).try_now())
            }
            _ => {}
        }
    }
    recording.finish()?;
    if let Some(refusal) = run.refusal.get() {
        return Err(refusal.to_string().into());
    }
    Ok(Trace::parse(&fs::read(trace)?)?.tally())
}

fn start_threads(simulation: &Simulation, run: &Arc<Run>) -> Result<Ports> {
    let mut ports = HashMap::new();
    for (id, thread) in run.script.threads.iter().enumerate().filter(|(_, it)| !it.is_task) {
        let builder = run.settings[id].thread(simulation.thread(&thread.name));
        // `real-rate` goes by how full it is.
        let capacity = thread.facts.capacity.map_or(UNBOUNDED, |it| it.max(1) as usize);
        let port = builder.capacity(capacity.min(UNBOUNDED)).spawn(Performer::new(run, id))?.port();
        ports.insert((Some(usize::MAX), id), port);
    }
    let mut inputs = Vec::from_iter(
        run.script.capacities.iter().map(|(&(from, to), &most)| ((Some(from), to), most)),
    );
    inputs.extend(ports.keys().map(|&(_, to)| ((None, to), UNBOUNDED)));
    inputs.sort_unstable();
    for (ends, capacity) in inputs {
        if let Some(own) = ports.get(&(Some(usize::MAX), ends.1)) {
            let input = own
                .input(|message: Message| message)
                .capacity(capacity.clamp(1, UNBOUNDED))
                .open()?;
            ports.insert(ends, input);
        }
    }
    Ok(ports)
}

fn start_ticker(run: &Run, index: usize, port: &Port<Message>) -> Result<Ticker> {
    let script = run.script.clone();
    let script::Ticker { period, catches_up, ref jobs, .. } = run.script.tickers[index];
    let (first, like) = (jobs[0].0, &run.script.jobs[jobs[0].1]);
    let make = move |tick: Tick| {
        let script::Ticker { jobs, usual, .. } = &script.tickers[index];
        // A tick that was skipped has no work of its own.
        let last = jobs[..jobs.partition_point(|it| at(it.0) <= tick.time())].last();
        let recorded = last.filter(|it| at(it.0) == tick.time());
        (recorded.map_or(*usual, |it| it.1), None)
    };
    let (constraint, due) =
        (run.constraint(like), like.deadline.map_or(period, |it| it.saturating_sub(first)));
    let mut ticker = port
        .every(Duration::from_nanos(period), make)
        .first(at(first))
        .deadline(Duration::from_nanos(due));
    ticker = constraint.priority().into_iter().fold(ticker, |it, priority| it.priority(priority));
    ticker = constraint.label().into_iter().fold(ticker, |it, label| it.label(label));
    Ok(if catches_up { ticker.catch_up() } else { ticker }.start()?)
}

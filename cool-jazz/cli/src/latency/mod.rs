//! `jazz latency`: how soon an urgent message starts on this machine.

mod advice;
mod distribution;
mod kernel;
mod load;
mod machine;
mod report;
mod trial;
mod worst;

use std::num::NonZeroUsize;
use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use clap::builder::TypedValueParser;
use cool_jazz::{Grant, Runtime, Status};
use serde::Serialize;

use self::load::Load;
use self::machine::{Counters, Machine};
use self::trial::Trial;
use self::worst::Worst;

#[derive(Args)]
pub(crate) struct Latency {
    /// The number of processors [default: the runtime's own choice]
    #[arg(long, value_name = "N")]
    processors: Option<NonZeroUsize>,

    /// How long to measure in all, from 0.1 to 3600
    #[arg(long, value_name = "S", default_value = "10", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(duration))]
    seconds: Duration,

    /// Turn preemption off, for comparison
    #[arg(long)]
    cooperative: bool,

    /// Print JSON in place of the histograms
    #[arg(long)]
    json: bool,

    /// Keep the trace of the worst sample, for `jazz why` and `jazz timeline`
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
}

/// All that a run found out.
#[derive(Serialize)]
struct Evidence {
    processors: usize,
    machine: Machine,
    loads: Vec<Trial>,
}

impl Latency {
    pub(crate) fn run(self) -> Result<(), String> {
        refuse_real_time()?;
        let evidence = self.measure().map_err(|error| error.to_string())?;
        let advice = advice::from(&evidence);
        let write = if self.json { report::json } else { report::text };
        crate::print(|out| write(out, &evidence, &advice))
    }

    fn measure(&self) -> cool_jazz::Result<Evidence> {
        let (root, cpus) = (Path::new("/"), kernel::allowed_cpus()?);
        let before = Counters::read(root, &cpus);
        let (mut processors, mut loads) = (self.processors.map(NonZeroUsize::get), Vec::new());
        let mut worst = self.trace.as_deref().map(Worst::new).transpose()?;
        for load in Load::ALL {
            let builder = Runtime::builder().preemption(!self.cooperative);
            let runtime = match processors {
                Some(processors) => builder.processors(processors).build()?,
                None => builder.build()?,
            };
            processors = Some(runtime.processors());
            let recording = worst.as_ref().map(|worst| worst.record(&runtime)).transpose()?;
            let trial =
                Trial::run(runtime, load, self.seconds / Load::ALL.len() as u32, recording)?;
            worst.iter_mut().try_for_each(|worst| worst.keep_if_worse(trial.latency.max_us))?;
            loads.push(trial);
        }
        let real_time = with_kernel_priority();
        let mut machine = Machine::survey(root, &cpus, &before, real_time.is_some());
        let throttle = real_time.and_then(|status| status.real_time_throttle);
        machine.real_time_throttle_us = throttle.map(|it| it.as_micros() as u64);
        Ok(Evidence { processors: processors.expect("there is a load"), machine, loads })
    }
}

/// The status of an idle runtime, if that is granted a kernel priority. Unlike a bare system call,
/// asking this way survives a system-call filter.
fn with_kernel_priority() -> Option<Status> {
    let status = Runtime::builder().processors(1).kernel_priority(1).build().ok()?.status();
    (status.kernel_priority == Grant::Granted).then_some(status)
}

/// For commands that keep processors busy.
pub(crate) fn refuse_real_time() -> Result<(), String> {
    let why = "the load would inherit this process's real-time priority and starve the machine: \
               run it under `chrt --other 0`";
    if kernel::is_real_time() { Err(why.to_owned()) } else { Ok(()) }
}

fn duration(seconds: f64) -> Result<Duration, &'static str> {
    let is_in_range = (0.1..=3600.0).contains(&seconds);
    is_in_range.then(|| Duration::from_secs_f64(seconds)).ok_or("it must be from 0.1 to 3600")
}

//! Benchmarks of cool-jazz beside its peers.
//!
//! A scenario is one file in `scenarios`, with an entry for each runtime. Every repeat is a fresh
//! process: this program again, with `--once`.

mod kernel;
mod load;
mod measure;
mod repeat;
mod report;
mod rounds;
mod runtimes;
mod scenario;
mod scenarios;

use std::io::{self, Write};
use std::num::NonZeroUsize;
use std::process::ExitCode;
use std::time::Instant;

use clap::Parser;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};

use crate::repeat::Outcome;
use crate::rounds::Row;
use crate::runtimes::Runtime;
use crate::scenario::Scenario;

/// Measures cool-jazz beside its peers. Only figures from one run can be compared.
#[derive(Parser)]
struct Options {
    /// What to measure [default: everything]
    #[arg(value_name = "SCENARIO", value_parser = scenario_parser())]
    scenarios: Vec<&'static Scenario>,

    /// Print a line of JSON for each row in place of the table
    #[arg(long)]
    json: bool,

    /// The runtimes to measure, separated by commas [default: all]
    #[arg(short, long, alias = "runtime", value_delimiter = ',')]
    runtimes: Vec<Runtime>,

    /// The numbers of processors, separated by commas; each run is confined to that many CPUs
    #[arg(short, long, value_delimiter = ',', default_value = "1,2")]
    processors: Vec<NonZeroUsize>,

    /// Repeat every row this often, however long it takes [default: 5, or what fits in 40 s]
    #[arg(long)]
    repeats: Option<NonZeroUsize>,

    /// Run the first chosen row once, in this process, as a profiler needs
    #[arg(long, requires = "scenarios", conflicts_with = "repeats")]
    once: bool,
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(code) => code,
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(options: &Options) -> io::Result<ExitCode> {
    if cfg!(debug_assertions) {
        eprintln!(
            "warning: this build is not optimised, so its figures mean little; use --release"
        );
    }
    let scenarios =
        if options.scenarios.is_empty() { scenarios::ALL } else { &options.scenarios[..] };
    let processors = usable(&options.processors)?;
    let mut chosen: Vec<_> = scenarios
        .iter()
        .map(|&scenario| (scenario, Row::choose(scenario, &options.runtimes, &processors)))
        .filter(|(_, rows)| !rows.is_empty())
        .collect();
    let Some((_, first_rows)) = chosen.first() else {
        return Err(io::Error::other("no row has that scenario, runtime and number of processors"));
    };
    if options.once {
        let outcome = repeat::here(first_rows[0].entry, first_rows[0].processors)?;
        writeln!(io::stdout(), "{}", serde_json::to_string(&outcome)?)?;
        return Ok(ExitCode::SUCCESS);
    }

    let mut failed = false;
    for (scenario, rows) in &mut chosen {
        rounds::run(rows, options.repeats, |row, limit| {
            let start = Instant::now();
            let outcome =
                repeat::in_child(scenario.name, row.entry.runtime, row.processors, &[], limit);
            (outcome, start.elapsed())
        });
        rows.retain(|row| {
            let Some(Outcome::Refused(why)) = &row.ending else { return true };
            eprintln!("{}: left out {row}: {why}", scenario.name);
            false
        });
        failed |= rows.iter().any(Row::is_failure);
        let print = if options.json { report::json } else { report::table };
        print(&mut io::stdout(), scenario, rows)?;
    }
    Ok(if failed { ExitCode::FAILURE } else { ExitCode::SUCCESS })
}

fn scenario_parser() -> impl TypedValueParser<Value = &'static Scenario> {
    let names = scenarios::ALL.iter().map(|known| PossibleValue::new(known.name).help(known.about));
    PossibleValuesParser::new(names).try_map(|name| {
        scenarios::ALL.iter().copied().find(|known| known.name == name).ok_or("unknown scenario")
    })
}

/// Those of the numbers of processors that this process has the CPUs for.
fn usable(processors: &[NonZeroUsize]) -> io::Result<Vec<usize>> {
    let cpus = kernel::allowed_cpus()?.len();
    let mut counts: Vec<_> = processors.iter().map(|count| count.get()).collect();
    counts.sort_unstable();
    counts.dedup();
    for count in counts.extract_if(.., |count| *count > cpus) {
        eprintln!("left out the rows on {count} processors: the number of usable CPUs is {cpus}");
    }
    Ok(counts)
}

//! Plays the same streams beside the same load under each policy, and without preemption.

use std::time::Duration;

use anyhow::Result;

use crate::options::Options;
use crate::pipeline::Stream;
use crate::report::{Report, count};
use crate::{print, run};

/// The default, and the textbook's policies for deadlines, priorities and shares.
pub(crate) const MAIN_POLICIES: [&str; 4] = ["priority-edf", "edf", "fixed-priority", "stride"];
const DURATION: Duration = Duration::from_secs(3);

const HEADING: &str = "policy          preemption  presented   late  dropped  p99 late (ms)  underruns  gaps  load (s)";

/// Prints each row as soon as it is known.
pub(crate) fn run(options: &Options, streams: &[Stream], policies: &[&str]) -> Result<()> {
    // The run that goes wrong comes second, so that the contrast shows at once.
    let default = MAIN_POLICIES[0];
    let mut runs = vec![(default, false), (default, true)];
    runs.extend(policies.iter().filter(|&&it| it != default).map(|&policy| (policy, false)));
    let duration = options.duration.or(Some(DURATION));
    for (number, (policy, cooperative)) in runs.into_iter().enumerate() {
        let options =
            Options { policy: policy.to_owned(), cooperative, duration, ..options.clone() };
        let report = run::once(&options, streams, number == 0)?;
        if options.json {
            print(&serde_json::to_string(&report)?)?;
        } else {
            if number == 0 {
                let threads = count(report.load.threads as u64, "thread");
                let processors = count(report.processors as u64, "processor");
                print(&format!("Playing beside {threads} that only compute, on {processors}\n"))?;
                print(HEADING)?;
            }
            print(&row(&report))?;
        }
        if report.was_quit {
            break;
        }
    }
    Ok(())
}

fn row(Report { policy, preemptions, video, audio, load, .. }: &Report) -> String {
    format!(
        "{policy:15} {:10} {:10} {:6} {:8} {:14.2} {:10} {:5} {:9.2}",
        if preemptions.is_some() { "on" } else { "off" },
        video.presented,
        video.late,
        video.dropped,
        video.lateness.percentile(99) as f64 / 1000.0,
        audio.underruns,
        audio.gaps,
        load.computed_ms as f64 / 1000.0,
    )
}

//! A run's findings, as histograms or as JSON.

use std::io::{self, Write};

use serde::Serialize;

use super::Evidence;
use super::advice::Advice;
use super::distribution::Distribution;
use super::machine::Machine;
use super::trial::PERIOD;
use crate::text::printable;

const BAR_WIDTH: usize = 40;

pub(super) fn json(out: &mut impl Write, evidence: &Evidence, advice: &[Advice]) -> io::Result<()> {
    #[derive(Serialize)]
    struct Report<'a> {
        #[serde(flatten)]
        evidence: &'a Evidence,
        advice: &'a [Advice],
    }

    serde_json::to_writer(&mut *out, &Report { evidence, advice })?;
    writeln!(out)
}

pub(super) fn text(out: &mut impl Write, evidence: &Evidence, advice: &[Advice]) -> io::Result<()> {
    let Evidence { processors, machine, loads } = evidence;
    let (period, plural) = (PERIOD.as_micros(), if *processors == 1 { "" } else { "s" });
    writeln!(
        out,
        "Latency of an urgent message every {period} µs, on {processors} processor{plural}"
    )?;
    for trial in loads {
        writeln!(out, "\n{}", trial.load.heading())?;
        distribution(out, &trial.latency)?;
    }
    writeln!(out, "\nThe machine")?;
    for (name, value) in facts(machine) {
        writeln!(out, "  {name:<19}{}", printable(value.as_deref().unwrap_or("unknown")))?;
    }
    writeln!(out, "\nWhat would improve it")?;
    for Advice { evidence, remedy, .. } in advice {
        writeln!(out, "  - {}\n    {remedy}", printable(evidence))?;
    }
    if advice.is_empty() {
        writeln!(out, "  This run found no cause of delay that a setting would remove.")?;
    }
    Ok(())
}

fn distribution(out: &mut impl Write, latency: &Distribution) -> io::Result<()> {
    let Distribution { samples, p50_us, p90_us, p99_us, p999_us, max_us, histogram } = latency;
    writeln!(
        out,
        "  p50 {p50_us:.0}  p90 {p90_us:.0}  p99 {p99_us:.0}  p99.9 {p999_us:.0}  max {max_us:.0} µs"
    )?;
    let first = histogram.iter().position(|bucket| bucket.count > 0).unwrap_or(0);
    let last = histogram.iter().rposition(|bucket| bucket.count > 0).unwrap_or(0);
    for bucket in &histogram[first..=last] {
        let range = match bucket.below_us {
            Some(below) => format!("{} to {below}", bucket.from_us),
            None => format!("from {}", bucket.from_us),
        };
        // Rounded up, so that one outlier shows.
        let bar = "#".repeat((bucket.count * BAR_WIDTH).div_ceil(*samples));
        writeln!(out, "{}", format!("  {range:>15} µs {:>7} {bar}", bucket.count).trim_end())?;
    }
    Ok(())
}

fn facts(machine: &Machine) -> [(&'static str, Option<String>); 8] {
    let percent = |share: f64| format!("{share:.1}%");
    let priority = match (machine.kernel_priority_allowed, machine.real_time_throttle_us) {
        (false, _) => "refused".to_owned(),
        (true, None) => "allowed".to_owned(),
        (true, Some(us)) => format!("allowed, but throttled for {} ms a second", us as f64 / 1e3),
    };
    [
        ("CPUs", Some(machine.cpus.to_string())),
        ("other programs", machine.other_programs_percent.map(percent)),
        ("steal time", machine.steal_percent.map(percent)),
        ("throttled periods", machine.throttled_periods.map(|periods| periods.to_string())),
        ("major page faults", machine.major_faults.map(|faults| faults.to_string())),
        ("governor", machine.governors.iter().cloned().reduce(|all, next| all + ", " + &next)),
        ("wake from sleep", machine.wake_from_sleep_us.map(|wake| format!("{wake} µs"))),
        ("kernel priority", Some(priority)),
    ]
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_histogram_spans_the_filled_buckets_and_shows_a_lone_outlier() {
        let mut latencies = vec![Duration::from_millis(15); 99];
        latencies.push(Duration::from_millis(250));
        let mut out = Vec::new();
        distribution(&mut out, &Distribution::of(latencies)).unwrap();
        let expected = "  p50 15000  p90 15000  p99 15000  p99.9 250000  max 250000 µs
   10000 to 20000 µs      99 ########################################
   20000 to 50000 µs       0
  50000 to 100000 µs       0
      from 100000 µs       1 #
";
        assert_eq!(String::from_utf8(out).unwrap(), expected);
    }
}

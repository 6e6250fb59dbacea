//! What is counted during playback, and printed at its end.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use serde::ser::SerializeMap;
use serde::{Serialize, Serializer};

/// A presented frame is late when it is more than this past its time.
pub(crate) const LATE: Duration = Duration::from_millis(10);

const PERCENTILES: [(&str, u64); 4] = [("p50", 50), ("p90", 90), ("p99", 99), ("max", 100)];

#[derive(Default, Serialize)]
pub(crate) struct Report {
    pub(crate) policy: String,
    pub(crate) processors: usize,
    /// How often a handler was stopped between awaits. `None` if preemption is off.
    pub(crate) preemptions: Option<u64>,
    pub(crate) video: VideoReport,
    pub(crate) audio: AudioReport,
    pub(crate) load: LoadReport,
}

#[derive(Default, Serialize)]
pub(crate) struct VideoReport {
    pub(crate) presented: u64,
    pub(crate) late: u64,
    pub(crate) dropped: u64,
    /// From each presented frame's time until it was presented.
    #[serde(rename = "lateness_us")]
    pub(crate) lateness: Lateness,
}

#[derive(Default, Serialize)]
pub(crate) struct AudioReport {
    pub(crate) blocks: u64,
    pub(crate) underruns: u64,
    /// From the time when the device had room for each block until it was written.
    #[serde(rename = "lateness_us")]
    pub(crate) lateness: Lateness,
}

#[derive(Default, Serialize)]
pub(crate) struct LoadReport {
    pub(crate) threads: usize,
    /// The CPU time that they got, all together.
    pub(crate) computed_ms: u64,
}

/// Counts by microseconds, rounded up to three digits so that a long run takes no more memory.
#[derive(Default)]
pub(crate) struct Lateness(BTreeMap<u64, u64>);

impl Lateness {
    pub(crate) fn record(&mut self, late: Duration) {
        let micros = late.as_micros() as u64;
        let step = 10_u64.pow(micros.checked_ilog10().unwrap_or(0).saturating_sub(2));
        *self.0.entry(micros.next_multiple_of(step)).or_default() += 1;
    }

    /// The microseconds that `percent` of the records do not exceed, or zero if there are none.
    pub(crate) fn percentile(&self, percent: u64) -> u64 {
        let rank = (self.0.values().sum::<u64>() * percent).div_ceil(100);
        let mut seen = 0;
        let found = self.0.iter().find(|&(_, count)| {
            seen += count;
            seen >= rank
        });
        found.map_or(0, |(&micros, _)| micros)
    }
}

impl Serialize for Lateness {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(PERCENTILES.len()))?;
        for (name, percent) in PERCENTILES {
            map.serialize_entry(name, &self.percentile(percent))?;
        }
        map.end()
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { policy, processors, preemptions, video, audio, load } = self;
        let VideoReport { presented, late, dropped, .. } = video;
        let preemptions = preemptions.map_or("cooperative".to_owned(), |n| count(n, "preemption"));
        writeln!(f, "{policy} on {}, {preemptions}", count(*processors as u64, "processor"))?;
        writeln!(f, "video  {presented} presented, {late} late, {dropped} dropped")?;
        write!(f, "audio  {} blocks, {} underruns", audio.blocks, audio.underruns)?;
        if load.threads > 0 {
            let seconds = load.computed_ms as f64 / 1000.0;
            write!(
                f,
                "\nload   {} computed for {seconds:.2} s",
                count(load.threads as u64, "thread")
            )?;
        }

        let mut rows = vec![("video", &video.lateness), ("audio", &audio.lateness)];
        rows.retain(|(_, lateness)| !lateness.0.is_empty());
        if !rows.is_empty() {
            write!(f, "\n\nlateness (ms)")?;
            PERCENTILES.iter().try_for_each(|(name, _)| write!(f, "{name:>9}"))?;
        }
        for (name, lateness) in rows {
            write!(f, "\n{name:13}")?;
            for (_, percent) in PERCENTILES {
                write!(f, "{:9.2}", lateness.percentile(percent) as f64 / 1000.0)?;
            }
        }
        Ok(())
    }
}

fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn report() -> Report {
        let mut report = Report { policy: "edf".to_owned(), processors: 2, ..Report::default() };
        (report.video.presented, report.video.late, report.video.dropped) = (100, 1, 3);
        for micros in (1..100).map(|n| n * 10).chain([12_345]) {
            report.video.lateness.record(Duration::from_micros(micros));
        }
        report
    }

    #[test]
    fn the_table_has_a_row_for_each_track_that_was_paced() {
        let expected = "\
edf on 2 processors, cooperative
video  100 presented, 1 late, 3 dropped
audio  0 blocks, 0 underruns

lateness (ms)      p50      p90      p99      max
video             0.50     0.90     0.99    12.40";
        assert_eq!(report().to_string(), expected);
    }

    #[test]
    fn the_table_shows_preemptions_and_the_load() {
        let load = LoadReport { threads: 8, computed_ms: 12_340 };
        let text = Report { preemptions: Some(1), load, ..report() }.to_string();
        assert!(text.starts_with("edf on 2 processors, 1 preemption\n"), "{text}");
        assert!(text.contains("underruns\nload   8 threads computed for 12.34 s\n\n"), "{text}");
    }

    #[test]
    fn the_json_always_has_every_field() {
        let expected = serde_json::json!({
            "policy": "edf",
            "processors": 2,
            "preemptions": null,
            "load": {"threads": 0, "computed_ms": 0},
            "video": {
                "presented": 100, "late": 1, "dropped": 3,
                "lateness_us": {"p50": 500, "p90": 900, "p99": 990, "max": 12_400},
            },
            "audio": {
                "blocks": 0, "underruns": 0,
                "lateness_us": {"p50": 0, "p90": 0, "p99": 0, "max": 0},
            },
        });
        assert_eq!(serde_json::to_value(report()).unwrap(), expected);
    }
}

//! What is counted during playback, and printed at its end.

use std::fmt;

use serde::Serialize;

use crate::stats::{Counts, Lateness, Network, PERCENTILES};

#[derive(Default, Serialize)]
pub struct Report {
    pub policy: String,
    pub processors: usize,
    /// How often a handler was stopped between awaits. `None` if preemption is off.
    pub preemptions: Option<u64>,
    /// All streams together.
    pub video: VideoReport,
    pub audio: AudioReport,
    pub load: LoadReport,
    pub streams: Vec<StreamReport>,
    /// Whether the user ended the run.
    #[serde(skip)]
    pub was_quit: bool,
}

#[derive(Default, Serialize)]
pub struct VideoReport {
    pub presented: u64,
    pub late: u64,
    /// The sum of the next three.
    pub dropped: u64,
    pub stale: u64,
    pub shed: u64,
    pub undecodable: u64,
    /// From each presented frame's time until it was presented.
    #[serde(rename = "lateness_us")]
    pub lateness: Lateness,
}

#[derive(Default, Serialize)]
pub struct AudioReport {
    pub blocks: u64,
    pub underruns: u64,
    /// How often a stream's sound came too late for the mix.
    pub gaps: u64,
    /// From the time when the device had room for each block until it was written.
    #[serde(rename = "lateness_us")]
    pub lateness: Lateness,
}

#[derive(Serialize)]
pub struct StreamReport {
    pub name: String,
    pub weight: u32,
    pub video: VideoReport,
    /// `None` for a file.
    pub network: Option<Network>,
}

impl Report {
    pub(crate) fn add_stream(&mut self, name: String, weight: u32, counts: &Counts, is_live: bool) {
        let (mut video, network) =
            (VideoReport::default(), is_live.then(|| counts.network.clone()));
        video.add(counts);
        self.video.add(counts);
        self.streams.push(StreamReport { name, weight, video, network });
    }
}

impl VideoReport {
    /// Adds a stream's frames.
    pub fn add(&mut self, counts: &Counts) {
        self.presented += counts.presented.get();
        self.late += counts.late.get();
        self.dropped += counts.dropped();
        self.stale += counts.stale.get();
        self.shed += counts.shed.get();
        self.undecodable += counts.undecodable.get();
        self.lateness.merge(&counts.lateness.lock().unwrap());
    }
}

#[derive(Default, Serialize)]
pub struct LoadReport {
    pub threads: usize,
    /// The CPU time that they got, all together.
    pub computed_ms: u64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { policy, processors, preemptions, video, audio, load, streams, .. } = self;
        let preemptions = preemptions.map_or("cooperative".to_owned(), |n| count(n, "preemption"));
        writeln!(f, "{policy} on {}, {preemptions}", count(*processors as u64, "processor"))?;
        writeln!(f, "video  {video}")?;
        write!(f, "audio  {} blocks, {} underruns", audio.blocks, audio.underruns)?;
        if audio.gaps > 0 {
            write!(f, ", {}", count(audio.gaps, "gap"))?;
        }
        if load.threads > 0 {
            let seconds = load.computed_ms as f64 / 1000.0;
            write!(
                f,
                "\nload   {} computed for {seconds:.2} s",
                count(load.threads as u64, "thread")
            )?;
        }
        if streams.len() > 1 || streams.iter().any(|stream| stream.network.is_some()) {
            writeln!(f)?;
            (1..)
                .zip(streams)
                .try_for_each(|(number, stream)| write!(f, "\n{number}  {stream}"))?;
        }

        let mut rows = vec![("video", &video.lateness), ("audio", &audio.lateness)];
        rows.retain(|(_, lateness)| !lateness.is_empty());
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

impl fmt::Display for VideoReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { presented, late, dropped, stale, shed, undecodable, .. } = self;
        write!(f, "{presented} presented, {late} late, {dropped} dropped")?;
        if *dropped > 0 {
            write!(f, " ({stale} stale, {shed} shed, {undecodable} undecodable)")?;
        }
        Ok(())
    }
}

impl fmt::Display for StreamReport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}: {}", crate::terminal::printable(&self.name), self.video)?;
        let Some(Network { packets, lost, duplicates, late, malformed, restarts }) = &self.network
        else {
            return Ok(());
        };
        write!(
            f,
            "\n   {packets} packets, {lost} lost, {duplicates} duplicate, {late} too late, "
        )?;
        write!(f, "{malformed} malformed, {}", count(restarts.get(), "restart"))
    }
}

pub(crate) fn count(number: u64, noun: &str) -> String {
    format!("{number} {noun}{}", if number == 1 { "" } else { "s" })
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn report() -> Report {
        let mut report = Report { policy: "edf".to_owned(), processors: 2, ..Report::default() };
        (report.video.presented, report.video.late, report.video.dropped) = (100, 1, 3);
        (report.video.stale, report.video.shed) = (1, 2);
        for micros in (1..100).map(|n| n * 10).chain([12_345]) {
            report.video.lateness.record(Duration::from_micros(micros));
        }
        report
    }

    #[test]
    fn the_table_has_a_row_for_each_track_that_was_paced() {
        let expected = "\
edf on 2 processors, cooperative
video  100 presented, 1 late, 3 dropped (1 stale, 2 shed, 0 undecodable)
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
            "streams": [],
            "load": {"threads": 0, "computed_ms": 0},
            "video": {
                "presented": 100, "late": 1, "dropped": 3, "stale": 1, "shed": 2, "undecodable": 0,
                "lateness_us": {"p50": 500, "p90": 900, "p99": 990, "max": 12_400},
            },
            "audio": {
                "blocks": 0, "underruns": 0, "gaps": 0,
                "lateness_us": {"p50": 0, "p90": 0, "p99": 0, "max": 0},
            },
        });
        assert_eq!(serde_json::to_value(report()).unwrap(), expected);
    }
}

//! The player: four streams beside eight threads that compute.

mod peers;
mod workload;

use cool_jazz_examples::load::Load;
use cool_jazz_examples::pipeline::{Config, Player, Stream};
use cool_jazz_examples::report::Report;

use self::workload::{LOAD, PROCESSORS, Workload};
use crate::runtimes::{NICE, Runtime};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static PLAYER: Scenario = Scenario {
    name: "player",
    about: "the p99 lateness of the frames of four streams that need 70% of two processors, \
            beside eight computing threads",
    unit: "µs",
    entries: &entries::<70>(),
    targets: &[Target::Times(0.1, Runtime::Tokio), Target::Times(0.5, Runtime::Nice)],
};

pub(super) static PLAYER_OVERLOAD: Scenario = Scenario {
    name: "player-overload",
    about: "the same with streams that need 130%",
    unit: "µs",
    entries: &entries::<130>(),
    targets: &[],
};

const fn entries<const DEMAND: u32>() -> [Entry; 4] {
    [
        Entry::new(Runtime::CoolJazz, |_| measure(DEMAND, on_jazz)).only_on(PROCESSORS),
        Entry::new(Runtime::Tokio, |_| measure(DEMAND, peers::on_tokio)).only_on(PROCESSORS),
        Entry::new(Runtime::Threads, |_| measure(DEMAND, |w| peers::on_threads(w, 0)))
            .only_on(PROCESSORS),
        Entry::new(Runtime::Nice, |_| measure(DEMAND, |w| peers::on_threads(w, NICE)))
            .only_on(PROCESSORS),
    ]
}

fn measure(demand: u32, play: fn(&Workload) -> Report) -> Sample {
    let workload = Workload::needing(demand);
    let Report { video, audio, load, .. } = play(&workload);
    assert_eq!(video.presented + video.dropped, workload.frames, "every frame is accounted for");
    Sample::new(video.lateness.percentile(99) as f64)
        .with(
            "late_or_dropped_%",
            100.0 * (video.late + video.dropped) as f64 / workload.frames as f64,
        )
        .with("underruns", audio.underruns as f64)
        .with("sound_gaps", audio.gaps as f64)
        .with("background_ms", load.computed_ms as f64)
        .with("frames_a_second", 1.0 / workload.period.as_secs_f64())
}

/// The very pipeline of `player --headless --load 8`.
fn on_jazz(workload: &Workload) -> Report {
    let runtime = cool_jazz::Runtime::builder().processors(PROCESSORS).build().unwrap();
    let streams: Vec<_> = workload.clips.iter().map(|clip| Stream::new("", clip.clone())).collect();
    let config = Config::new(&streams);
    let playing = Player::new(&runtime, &streams, &config).start(&streams, config).unwrap();
    let load = Load::start(&runtime, LOAD).unwrap();
    let report = runtime.block_on(playing).unwrap();
    Report { load: load.finish(), ..report }
}

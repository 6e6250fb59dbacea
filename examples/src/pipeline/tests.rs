//! The real stages on the virtual clock, where decoding takes no time.

use std::future::pending;
use std::path::Path;

use anyhow::anyhow;
use cool_jazz::time::{self, Time};
use cool_jazz::{Runtime, Simulation, policy};

use super::*;
use crate::output::sound::{Device, Speaker};
use crate::source::{Clip, mp4};

const MS: Duration = Duration::from_millis(1);

/// One second: 25 frames with B-frames among them, and 8 packets of sound in 88 blocks.
fn clip() -> Clip {
    mp4::open(&Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/data/clip.mp4")).unwrap()
}

fn simulation(policy: &str, processors: usize) -> Simulation {
    let builder = Runtime::builder().policy(policy::by_name(policy).unwrap());
    builder.processors(processors).simulate(7).unwrap()
}

fn start(simulation: &Simulation, clip: Clip, is_fast: bool) -> Pipeline {
    let mut pipeline = Pipeline::new(simulation.handle(), is_fast);
    if let Some(track) = clip.video {
        pipeline.add_video(Video::new(track).unwrap()).unwrap();
    }
    if let Some(track) = clip.audio {
        pipeline.add_audio(Audio::new(track).unwrap()).unwrap();
    }
    pipeline
}

fn play(simulation: &Simulation, clip: Clip) -> Result<Report> {
    simulation.block_on(start(simulation, clip, false).finish(pending())).unwrap()
}

/// Presented, late and dropped frames, and underruns.
fn counts(report: &Report) -> [u64; 4] {
    [report.video.presented, report.video.late, report.video.dropped, report.audio.underruns]
}

/// Plays on one processor that is taken away, from 310 ms into the clip, for `length`.
fn stalled(length: Duration) -> Report {
    let simulation = simulation("priority-edf", 1);
    let stall = async move {
        time::sleep(LEAD + 310 * MS).await;
        time::work(length).await;
    };
    simulation.task("stall").priority(100).spawn(stall).unwrap();
    play(&simulation, clip()).unwrap()
}

#[test]
fn every_frame_and_block_is_exactly_on_time_under_every_policy() {
    for policy in policy::names() {
        for processors in [1, 2] {
            let simulation = simulation(policy, processors);
            let report = play(&simulation, clip()).unwrap();
            assert_eq!((counts(&report), report.audio.blocks), ([25, 0, 0, 0], 88), "{policy}");
            assert_eq!(report.video.lateness.percentile(100), 0, "{policy}");
            assert_eq!(report.audio.lateness.percentile(100), 0, "{policy}");
            // The last block ends at 1,024 ms, and fits in the buffer 40 ms before.
            assert_eq!(simulation.now(), Time::ZERO + LEAD + 984 * MS, "{policy}");
        }
    }
}

#[test]
fn the_last_frame_is_not_presented_early() {
    let simulation = simulation("priority-edf", 2);
    play(&simulation, Clip { audio: None, ..clip() }).unwrap();
    assert_eq!(simulation.now(), Time::ZERO + LEAD + 24 * 40 * MS);
}

#[test]
fn fast_play_waits_for_nothing_and_drops_nothing() {
    let simulation = simulation("priority-edf", 1);
    let report = simulation.block_on(start(&simulation, clip(), true).finish(pending()));
    assert_eq!(counts(&report.unwrap().unwrap()), [25, 0, 0, 0]);
    assert_eq!(simulation.now(), Time::ZERO);
}

#[test]
fn work_with_no_deadline_delays_nothing() {
    for policy in ["priority-edf", "edf"] {
        let simulation = simulation(policy, 1);
        simulation.spawn(time::work(5000 * MS)).unwrap();
        let report = play(&simulation, clip()).unwrap();
        assert_eq!(counts(&report), [25, 0, 0, 0], "{policy}");
        assert_eq!(report.video.lateness.percentile(100), 0, "{policy}");
    }
}

#[test]
fn a_frame_is_late_only_past_ten_milliseconds() {
    // The frame of 320 ms waits until the stall is over.
    assert_eq!(counts(&stalled(20 * MS)), [25, 0, 0, 0]);
    assert_eq!(counts(&stalled(21 * MS)), [25, 1, 0, 0]);
}

#[test]
fn a_stall_longer_than_the_buffer_is_one_underrun() {
    assert_eq!(counts(&stalled(41 * MS)), [25, 1, 0, 1]);
}

#[test]
fn stale_frames_are_dropped_until_playback_has_caught_up() {
    // At 605 ms, 320 is shown to end the still, 360 to 520 are stale, and 560 is merely late.
    assert_eq!(counts(&stalled(295 * MS)), [20, 2, 5, 1]);
}

#[test]
fn an_error_in_one_track_ends_the_run_at_once() {
    let simulation = simulation("priority-edf", 2);
    let mut clip = clip();
    let audio = clip.audio.as_mut().unwrap();
    let first = audio.packets.by_ref().take(3).collect::<Vec<_>>();
    audio.packets = Box::new(first.into_iter().chain([Err(anyhow!("the disk is gone"))]));

    assert_eq!(play(&simulation, clip).err().unwrap().to_string(), "the disk is gone");
    assert_eq!(simulation.now(), Time::ZERO + 256 * MS);
}

#[test]
fn a_sound_device_that_fails_ends_the_run() {
    struct Unplugged;

    impl Device for Unplugged {
        fn write(&mut self, _: &[i16]) -> Result<()> {
            Err(anyhow!("it is unplugged"))
        }

        fn drain(&mut self) -> Result<u64> {
            panic!("a failed device would only be waited for in vain")
        }
    }

    let simulation = simulation("priority-edf", 2);
    let mut pipeline = Pipeline::new(simulation.handle(), false);
    let audio = Audio::new(clip().audio.unwrap()).unwrap();
    pipeline.add_audio(Audio { speaker: Speaker::Real(Box::new(Unplugged)), ..audio }).unwrap();
    let error = simulation.block_on(pipeline.finish(pending())).unwrap().err().unwrap();
    assert_eq!(format!("{error:#}"), "the sound device failed: it is unplugged");
}

#[test]
fn quitting_plays_out_what_was_read_and_reports() {
    let simulation = simulation("priority-edf", 2);
    let quit = async { time::sleep(300 * MS).await };
    let report = simulation.block_on(start(&simulation, clip(), false).finish(quit));
    assert!((1..15).contains(&report.unwrap().unwrap().video.presented));
    assert!(simulation.now() < Time::ZERO + LEAD + 600 * MS);
}

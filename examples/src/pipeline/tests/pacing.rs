//! Frames and blocks come on time, and errors end the run.

use std::sync::OnceLock;

use anyhow::anyhow;

use super::*;
use crate::output::sound::{AudioSink, Device, Written};

/// Plays on one processor that is taken away, from 315 ms into the clip, for `length`.
fn stalled(length: Duration) -> [u64; 4] {
    let rig = Rig::new([clip()]);
    rig.take_processor(100, 315 * MS, length);
    rig.play().counts()
}

#[test]
fn every_frame_and_block_is_exactly_on_time_under_every_policy() {
    for policy in policy::names() {
        for processors in [1, 2] {
            let played = Rig::on(policy, processors, [clip()]).play();
            let Report { video, audio, .. } = &played.report;
            assert_eq!(
                (played.counts(), audio.blocks, audio.gaps),
                ([25, 0, 0, 0], 103, 0),
                "{policy}"
            );
            assert_eq!(video.lateness.percentile(100), 0, "{policy}");
            assert_eq!(audio.lateness.percentile(100), 0, "{policy}");
            assert!(played.shown.iter().all(|shown| shown.at == LEAD + shown.pts), "{policy}");
            // The last block starts at 1,020 ms, and is written 30 ms before.
            assert_eq!(played.end, LEAD + 990 * MS, "{policy}");
        }
    }
}

#[test]
fn streams_play_side_by_side_each_in_its_tile() {
    let sound_only = Clip { video: None, ..long_clip(3) };
    let played = Rig::new([clip(), sound_only, long_clip(2)]).play();
    let frames = |tile| played.shown.iter().filter(|shown| shown.tile == tile).count();
    assert_eq!([0, 1].map(frames), [25, 50]);
    assert!(played.shown.iter().all(|shown| shown.at == LEAD + shown.pts));
    let Report { audio, streams, .. } = &played.report;
    assert!(streams.iter().map(|stream| stream.video.presented).eq([25, 0, 50]));
    assert_eq!((audio.blocks, audio.underruns, audio.gaps), (300, 0, 0));
}

#[test]
fn fast_play_waits_for_nothing_and_drops_nothing() {
    let mut rig = Rig::new([clip()]);
    rig.config.is_paced = false;
    let played = rig.play();
    assert_eq!((played.counts(), played.end), ([25, 0, 0, 0], Duration::ZERO));
}

#[test]
fn work_with_no_deadline_delays_nothing() {
    for policy in ["priority-edf", "edf"] {
        let rig = Rig::on(policy, 1, [clip()]);
        rig.take_processor(0, Duration::ZERO, 5 * SECOND);
        let played = rig.play();
        assert_eq!(played.counts(), [25, 0, 0, 0], "{policy}");
        assert_eq!(played.report.video.lateness.percentile(100), 0, "{policy}");
    }
}

#[test]
fn a_frame_is_late_only_past_ten_milliseconds() {
    // The frame of 320 ms waits until the stall is over.
    assert_eq!(stalled(15 * MS), [25, 0, 0, 0]);
    assert_eq!(stalled(16 * MS), [25, 1, 0, 0]);
}

#[test]
fn a_stall_longer_than_the_buffer_is_one_underrun() {
    assert_eq!(stalled(41 * MS), [25, 1, 0, 1]);
}

#[test]
fn an_error_in_one_track_ends_the_run() {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::copy(fixture("clip.mp4"), &file).unwrap();
    let audio = source::open(file.path()).unwrap().audio;
    file.as_file().set_len(5000).unwrap();
    // If the error waited for the other track, this would take an hour of frames.
    let error = Rig::new([Clip { audio, ..long_clip(3600) }]).try_play().err().unwrap();
    assert_eq!(error.to_string(), "cannot read the file");
}

#[test]
fn a_sound_device_that_fails_ends_the_run() {
    struct Unplugged;

    impl Device for Unplugged {
        fn write(&mut self, _: &[i16]) -> Result<Written> {
            Err(anyhow!("it is unplugged"))
        }

        fn drain(&mut self) -> Result<()> {
            panic!("a failed device would only be waited for in vain")
        }
    }

    let mut rig = Rig::new([clip()]);
    rig.config.audio_sink = AudioSink::Real(Box::new(Unplugged));
    let error = rig.try_play().err().unwrap();
    assert_eq!(format!("{error:#}"), "the sound device failed: it is unplugged");
}

#[test]
fn the_sound_device_is_drained_once_at_the_end_or_a_quit() {
    struct Card(Arc<OnceLock<()>>);

    impl Device for Card {
        fn write(&mut self, _: &[i16]) -> Result<Written> {
            Ok(Written::default())
        }

        fn drain(&mut self) -> Result<()> {
            self.0.set(()).map_err(|()| anyhow!("it is drained twice"))
        }
    }

    for quit_at in [500, 5000] {
        let (mut rig, drained) = (Rig::new([clip()]), Arc::new(OnceLock::new()));
        rig.config.audio_sink = AudioSink::Real(Box::new(Card(drained.clone())));
        rig.command(quit_at, Command::Quit);
        rig.play();
        assert!(drained.get().is_some());
    }
}

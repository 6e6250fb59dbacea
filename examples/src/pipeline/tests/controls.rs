//! Pause, seek and quit.

use super::*;

#[test]
fn a_pause_holds_everything_and_loses_nothing() {
    let rig = Rig::new([clip()]);
    rig.command(505, Command::Pause);
    rig.command(60_505, Command::Pause);
    let played = rig.play();
    assert_eq!((played.counts(), played.report.audio.gaps), ([25, 0, 0, 0], 0));
    assert_eq!(played.report.audio.blocks, 103);
    for Shown { pts, at, .. } in played.shown {
        assert_eq!(at, LEAD + pts + if pts > 305 * MS { 60 * SECOND } else { Duration::ZERO });
    }
}

#[test]
fn a_seek_goes_to_the_very_frame_one_lead_later() {
    for (command, from) in [(Command::Forward(5300 * MS), 7100), (Command::Back(1100 * MS), 700)] {
        let mut rig = Rig::new([long_clip(9)]);
        rig.config.simulated_cost = MS / 1000;
        // That is 1.8 s into the clip.
        rig.command(2000, command);
        let played = rig.play();
        let next = played.shown.iter().position(|shown| shown.at > 2210 * MS).unwrap();
        let expected = (from / 40 + 1..225).map(|frame| frame % 25);
        assert_eq!(played.pictures()[next..], expected.collect::<Vec<_>>(), "{command:?}");
        let [_, late, dropped, underruns] = played.counts();
        assert_eq!([late, dropped, underruns, played.report.audio.gaps], [0; 4], "{command:?}");
        // The sound has moved by as much as the pictures have. The device held 40 ms at the seek.
        let sound = (played.report.audio.blocks * 10).abs_diff(1840 + 9000 - from as u64);
        assert!(sound <= 10, "{command:?}: {sound}");
    }
}

#[test]
fn a_stream_that_has_ended_comes_back_with_a_seek() {
    let rig = Rig::new([clip(), long_clip(4)]);
    rig.command(3000, Command::Back(60 * SECOND));
    assert_eq!(rig.play().report.streams[0].video.presented, 50);
}

#[test]
fn a_seek_past_the_end_ends_even_a_paused_run() {
    let rig = Rig::new([long_clip(9)]);
    rig.command(1000, Command::Pause);
    rig.command(2000, Command::Forward(60 * SECOND));
    assert!(rig.play().end < 2400 * MS);
}

#[test]
fn quitting_plays_out_what_was_read_and_reports() {
    for pause in [None, Some(Command::Pause)] {
        let rig = Rig::new([long_clip(9)]);
        pause.into_iter().for_each(|pause| rig.command(500, pause));
        rig.command(600, Command::Quit);
        let played = rig.play();
        assert!(played.report.was_quit && played.end < 900 * MS);
        assert!(matches!(played.counts(), [10..20, 0, 0, 0]), "{}", played.report);
    }
}

#[test]
fn a_duration_ends_the_run() {
    let mut rig = Rig::new([long_clip(9)]);
    rig.config.duration = Some(2 * SECOND);
    let played = rig.play();
    assert!(!played.report.was_quit && (50..=53).contains(&played.report.video.presented));
}

/// Twenty seconds, in which some pictures and the second second of sound are stamped hours ahead.
fn misdated(pictures: std::ops::Range<usize>) -> Rig {
    let mut clip = long_clip(20);
    packets(&mut clip.video.as_mut().unwrap().feed).postpone(pictures, 7200 * SECOND);
    packets(&mut clip.audio.as_mut().unwrap().feed).postpone(5..10, 7200 * SECOND);
    Rig::new([clip])
}

#[test]
fn what_is_stamped_far_ahead_delays_no_quit_or_duration() {
    // The second is more than the mailbox of `present` holds.
    for pictures in [25..50, 25..400] {
        let rig = misdated(pictures.clone());
        rig.command(2500, Command::Back(SECOND));
        rig.command(3000, Command::Quit);
        assert!(rig.play().end < 5 * SECOND);
        let mut rig = misdated(pictures);
        rig.config.duration = Some(1500 * MS);
        assert!(rig.play().end < 3500 * MS);
    }
}

#[test]
fn a_track_ends_without_what_is_stamped_far_beyond_its_end() {
    for pictures in [25..26, 25..50] {
        let played = misdated(pictures.clone()).play();
        assert!(played.end < 21 * SECOND);
        assert_eq!(played.shown.len(), 500 - pictures.len());
    }
}

#[test]
fn a_last_picture_after_a_long_still_is_shown_unless_the_user_quits() {
    let shown = misdated(498..499).play().shown;
    assert_eq!(shown.len(), 500);
    assert!(shown[499].pts > 7200 * SECOND);
    let (wait, step) = (shown[499].at - shown[498].at, shown[499].pts - shown[498].pts);
    assert!(wait.abs_diff(step) < 5 * MS, "{wait:?} for {step:?}");
    let rig = misdated(498..499);
    rig.command(25_000, Command::Quit);
    assert!(rig.play().end < 27 * SECOND);
}

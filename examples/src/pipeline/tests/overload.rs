//! What is given up when there is too much to do, and in which order.

use super::*;
use crate::stages::priority::PICTURES;

/// Ten seconds, in which a picture takes `cost` to decode. One comes every 40 ms.
fn costing(cost: Duration, streams: usize) -> Rig {
    let mut rig = Rig::new(vec![long_clip(10); streams]);
    rig.config.simulated_cost = cost;
    rig
}

/// The clip's pictures that no other refers to.
fn disposable() -> Vec<usize> {
    let mut video = clip().video.unwrap();
    let all = packets(&mut video.feed).map(Result::unwrap);
    let disposable = all.filter(|packet| !crate::codec::nal::is_reference(&packet.data));
    disposable.map(|packet| packet.timing.pts.unwrap().as_millis() as usize / 40).collect()
}

/// Which of the clip's pictures were left out in some round.
fn missing(played: &Played) -> Vec<usize> {
    let pictures = played.pictures();
    (0..25).filter(|n| pictures.iter().filter(|&shown| shown == n).count() < 10).collect()
}

fn assert_sound_is_whole(played: &Played) {
    let AudioReport { underruns, gaps, .. } = played.report.audio;
    assert_eq!((underruns, gaps), (0, 0));
}

#[test]
fn nothing_is_shed_while_the_decoder_keeps_up() {
    assert_eq!(costing(9 * MS, 4).play().counts(), [1000, 0, 0, 0]);
}

#[test]
fn pictures_that_nothing_refers_to_go_first() {
    let played = costing(48 * MS, 1).play();
    let VideoReport { presented, shed, .. } = played.report.video;
    assert!(presented + shed == 250 && (30..60).contains(&shed), "{}", played.report);
    assert!(missing(&played).iter().all(|picture| disposable().contains(picture)));
    assert_sound_is_whole(&played);
}

#[test]
fn then_the_rest_of_a_group_goes_and_no_damaged_picture_is_shown() {
    let played = costing(20 * MS, 4).play();
    let VideoReport { presented, dropped, stale, .. } = played.report.video;
    let (pictures, disposable) = (played.pictures(), disposable());
    let references = pictures.iter().filter(|picture| !disposable.contains(picture)).count();
    assert!(references < 40 * (25 - disposable.len()) && presented + dropped == 1000);
    // The processor has time for 500. It idles where all four streams wait for a key frame.
    assert!(presented > 350 && stale == 0, "{}", played.report);
    assert_sound_is_whole(&played);
}

#[test]
fn a_heavier_stream_is_spared() {
    for heavy in [0, 1] {
        let mut rig = costing(26 * MS, 2);
        rig.streams[heavy].weight = 3;
        let Report { streams, .. } = rig.play().report;
        let dropped = |stream: usize| streams[stream].video.dropped;
        assert!(dropped(heavy) * 10 < dropped(1 - heavy), "{} {}", dropped(0), dropped(1));
    }
}

#[test]
fn playback_recovers_by_itself_once_the_overload_is_over() {
    let rig = costing(20 * MS, 1);
    // For three seconds, more urgent work leaves a tenth of the processor.
    for slice in 0..300 {
        rig.take_processor(PICTURES + 1, 2 * SECOND + slice * 10 * MS, 9 * MS);
    }
    let played = rig.play();
    assert!(played.report.video.shed > 30, "{}", played.report);
    assert_all_is_on_time_from(6 * SECOND, &played);
}

#[test]
fn after_a_stall_stale_frames_go_and_the_delay_recovers() {
    let rig = costing(10 * MS, 1);
    rig.take_processor(100, 2 * SECOND + 5 * MS, SECOND);
    let played = rig.play();
    let VideoReport { presented, dropped, stale, shed, .. } = played.report.video;
    assert!(presented + dropped == 250 && stale > 5 && shed > 5, "{}", played.report);
    // A decoder that is catching up is left its groups, so the picture stands only for the stall.
    assert!(played.longest_freeze() < 1050 * MS);
    assert_eq!(played.report.audio.underruns, 1);
    assert_all_is_on_time_from(3400 * MS, &played);
}

#[test]
fn a_budget_that_is_too_small_is_counted_and_is_no_freeze() {
    // With no lead, a picture's decoding starts when it is needed.
    let mut rig = Rig::on("priority-edf", 2, [Clip { audio: None, ..long_clip(10) }]);
    (rig.config.lead, rig.config.simulated_cost) = (Duration::ZERO, 35 * MS);
    let played = rig.play();
    let VideoReport { presented, late, dropped, stale, shed, .. } = played.report.video;
    assert!(presented + dropped == 250 && late > 50, "{}", played.report);
    // The packets do not wait long, so only the drops downstream can have made `adapt` shed.
    assert!(stale > 0 && shed > 0, "{}", played.report);
    assert!(played.longest_freeze() <= 200 * MS, "{:?}", played.longest_freeze());
}

fn assert_all_is_on_time_from(start: Duration, played: &Played) {
    let rest: Vec<_> = played.shown.iter().filter(|shown| shown.pts >= start).collect();
    assert_eq!(rest.len() as u128, (10 * SECOND - start).as_millis() / 40, "{}", played.report);
    assert!(rest.iter().all(|shown| shown.at == LEAD + shown.pts));
}

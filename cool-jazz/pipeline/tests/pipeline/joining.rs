use cool_jazz::time::{self, Time};
use cool_jazz_pipeline::{Feed, Item, Loss, Pipeline, Source};
use futures::{StreamExt, stream};

use crate::support::*;

#[test]
fn a_live_join_goes_on_without_a_silent_input_in_time_for_the_later_stages() {
    for (cost, expected) in [(5, 80), (30, 85)] {
        let (sim, log) = (sim(2), Log::new());
        let pipeline = Pipeline::new(&sim, ms(100));
        let (_port, silent) = pipeline.port::<()>("silent").unwrap();
        let joined = pipeline.iter("camera", every(200, 10)).join("overlay", silent);
        joined.then("draw", work(cost)).sink("screen", log.sink());
        let run = pipeline.start().unwrap();
        until(&sim, 2000);
        run.control().stop();
        outcome(&sim, run).unwrap();
        let expected = (1..10).map(|n| (200 * n + expected, (Some(200 * n), None)));
        assert_eq!(log.timed()[1..], Vec::from_iter(expected));
    }
}

#[test]
fn an_item_that_misses_a_live_join_is_counted_and_offline_is_waited_for() {
    for is_offline in [false, true] {
        let (sim, log) = (sim(2), Log::new());
        let pipeline =
            if is_offline { Pipeline::offline(&sim) } else { Pipeline::new(&sim, ms(100)) };
        let slow = uneven_work(|time| if time == 200 { 150 } else { 1 });
        let boxes = pipeline.iter("boxes", every(200, 3)).then("detect", slow);
        pipeline.iter("frames", every(200, 3)).join("overlay", boxes).sink("screen", log.sink());
        assert_eq!(finish(&sim, pipeline)["overlay"].dropped, u64::from(!is_offline));
        let second = (Some(200), is_offline.then_some(200));
        assert_eq!(log.values(), [(Some(0), Some(0)), second, (Some(400), Some(400))]);
    }
}

#[test]
fn a_filtered_item_leaves_a_gap_so_that_the_join_does_not_wait() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    let frames = pipeline.iter("camera", every(40, 4)).tee();
    let boxes = frames.branch(Loss::Never).filter(|time| *time == 80).then("detect", work(3));
    frames.branch(Loss::Never).join("overlay", boxes).map(|(_, it)| it).sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(0, None), (40, None), (83, Some(80)), (120, None)]);
}

#[test]
fn an_item_that_a_queue_has_dropped_leaves_a_gap_too() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(1000));
    let frames = pipeline.iter("camera", every(10, 4)).tee();
    let boxes = frames.branch(Loss::KeepLatest).then("detect", work(35));
    frames.branch(Loss::Never).join("overlay", boxes).map(|(_, it)| it).sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(35, Some(0)), (35, None), (35, None), (70, Some(30))]);
}

#[test]
fn a_gap_does_not_overtake_the_items_that_a_stage_holds() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(1000));
    let frames = pipeline.iter("camera", every(10, 30)).tee();
    let held = frames.branch(Loss::Never).filter(|time| time % 20 == 0).then("hold", encoder(1, 3));
    frames.branch(Loss::Never).join("join", held).sink("sink", log.sink());
    finish(&sim, pipeline);
    let pair = |time| (Some(time), (time % 20 == 0).then_some(time));
    assert_eq!(log.values(), Vec::from_iter(steps(0..300, 10).into_iter().map(pair)));
}

#[test]
fn a_tee_that_joins_again_behind_a_long_lookahead_needs_no_queue_of_the_users() {
    for is_offline in [false, true] {
        let (sim, log) = (sim(2), Log::new());
        let pipeline =
            if is_offline { Pipeline::offline(&sim) } else { Pipeline::new(&sim, ms(5000)) };
        let frames = pipeline.iter("camera", every(10, 1000)).tee();
        let encoded = frames.branch(Loss::Never).then("encode", encoder(1, 250));
        frames.branch(Loss::Never).join("compare", encoded).sink("sink", log.sink());
        finish(&sim, pipeline);
        assert_eq!(log.values(), Vec::from_iter((0..1000).map(|n| (Some(10 * n), Some(10 * n)))));
    }
}

#[test]
fn a_muxer_gets_its_tracks_in_order_behind_an_encoder_that_holds_frames() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::offline(&sim);
    let file = Demuxer((0..3000).map(|n| (usize::from(n % 3 > 0), n * 10)).collect());
    let mut tracks = pipeline.tracks("file", 2, file);
    let (inputs, packets) = pipeline.merge("interleave");
    inputs.add(tracks.remove(0).then("encode", encoder(5, 60)));
    inputs.add(tracks.remove(0));
    drop(inputs);
    packets.sink("mux", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.values(), steps(0..30_000, 10));
}

#[test]
fn a_live_merge_loses_nothing_of_an_input_that_it_has_given_up_on() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    let (inputs, merged) = pipeline.merge("merge");
    inputs.add(pipeline.iter("sound", items([0, 20, 400])));
    let late = stream::once(time::sleep(ms(300))).map(|()| Item::new(ms(10), 10));
    inputs.add(pipeline.stream("late", late));
    drop(inputs);
    merged.sink("mux", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(75, 0), (95, 20), (300, 10), (400, 400)]);
}

#[test]
fn a_mixer_gets_the_blocks_of_two_thousand_inputs_in_their_order() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(20));
    let (inputs, blocks) = pipeline.join("mix");
    for who in 0..2000 {
        inputs.add(pipeline.iter("voice", (0..3).map(move |n| Item::new(ms(20) * n, who))));
    }
    drop(inputs);
    blocks.sink("speaker", log.sink());
    finish(&sim, pipeline);
    assert_eq!((log.values(), sim.now()), (vec![steps(0..2000, 1); 3], Time::ZERO + ms(40)));
}

#[test]
fn an_offline_merge_ends_though_one_track_is_empty_and_the_others_fill_unevenly() {
    let sim = sim(1);
    let pipeline = Pipeline::offline(&sim);
    let file = Demuxer((0..6500).map(|n| (usize::from(n % 3 > 0), n)).collect());
    let (inputs, packets) = pipeline.merge("interleave");
    pipeline.tracks("file", 3, file).into_iter().for_each(|track| inputs.add(track));
    drop(inputs);
    packets.end();
    assert_eq!(finish(&sim, pipeline)["interleave"].items, 6500);
}

#[test]
fn a_sparse_source_that_sends_gaps_delays_no_frame() {
    struct Subtitles;

    impl Source for Subtitles {
        type Out = u64;

        async fn play(
            &mut self,
            _: std::time::Duration,
            feed: &mut Feed<u64>,
        ) -> cool_jazz::Result<()> {
            feed.gap(0, ms(119)).await;
            feed.send(ms(120), 1).await;
            Ok(())
        }
    }

    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    let joined =
        pipeline.iter("film", every(40, 4)).join("overlay", pipeline.source("text", Subtitles));
    joined.map(|(_, text)| text).sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(0, None), (40, None), (80, None), (120, Some(1))]);
}

#[test]
fn a_live_track_is_put_in_order_and_what_comes_too_late_is_kept() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    let (port, track) = pipeline.port("network").unwrap();
    track.reorder("jitter", ms(30)).sink("screen", log.sink());
    let run = pipeline.start().unwrap();
    for (at, time) in [(0, 0), (20, 20), (25, 10), (60, 15), (70, 90), (71, 80)] {
        until(&sim, at);
        port.send(Item::new(ms(time), time)).try_now().unwrap();
    }
    drop(port);
    outcome(&sim, run).unwrap();
    assert_eq!(log.timed(), [(30, 0), (40, 10), (50, 20), (60, 15), (71, 80), (71, 90)]);
}

#[test]
fn offline_a_long_track_is_put_in_order() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::offline(&sim);
    let swapped = items((0..10_000).map(|time| time ^ 1));
    pipeline.iter("read", swapped).reorder("sort", ms(0)).sink("file", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.values(), steps(0..10_000, 1));
}

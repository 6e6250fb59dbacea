//! Deadlines, pacing, the clock and bad timestamps.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Flow, Result};
use cool_jazz_pipeline::{Access, Feed, Item, Loss, Output, Pipeline, Source, Stage};

use crate::support::*;

#[test]
fn behind_a_stage_that_holds_frames_each_has_its_own_deadline_and_is_known_to_be_late() {
    let sim = sim(1);
    let pipeline = Pipeline::new(&sim, ms(100));
    let muxer = sim.thread("muxer").spawn_fn(Vec::new(), async |seen, _: Item<u64>, cx| {
        seen.push(millis(cx.constraint().deadline().unwrap() - Time::ZERO));
        Ok(Flow::Continue)
    });
    let muxer = muxer.unwrap();
    pipeline
        .iter("camera", every(40, 30))
        .then("x264", encoder(1, 10))
        .forward("file", muxer.port().into_sink());
    let latency = finish(&sim, pipeline)["file"].latency.unwrap();
    assert_eq!(sim.block_on(muxer.join()).unwrap().unwrap(), steps(100..1300, 40));
    assert_eq!((latency.max, latency.late), (ms(401), 27));
}

#[test]
fn a_paced_sink_gets_each_item_on_time_beside_work_that_never_awaits() {
    let (sim, log) = (sim(1), Log::new());
    sim.spawn(time::work(ms(10_000))).unwrap();
    let pipeline = Pipeline::new(&sim, ms(100));
    pipeline
        .iter("file", every(2, 200))
        .then("decode", work(1))
        .paced(ms(10))
        .sink("screen", log.sink());
    let stats = finish(&sim, pipeline);
    assert_eq!(log.timed(), Vec::from_iter((0..200).map(|n| (2 * n + 90, 2 * n))));
    assert_eq!((stats["screen"].latency.unwrap().late, stats["screen"].stalled), (0, ms(0)));
}

#[test]
fn a_source_that_paces_itself_is_urgent_while_it_sleeps() {
    struct Camera;

    impl Source for Camera {
        type Out = u64;

        fn access(&self) -> Access {
            Access::Live
        }

        async fn play(&mut self, _: std::time::Duration, feed: &mut Feed<u64>) -> Result<()> {
            for time in steps(0..400, 40) {
                time::sleep(feed.clock().time_of(ms(time))).await;
                feed.send(ms(time), time).await;
            }
            Ok(())
        }
    }

    let (sim, log) = (sim(1), Log::new());
    sim.task("batch").deadline(ms(5000)).spawn(time::work(ms(4000))).unwrap();
    let pipeline = Pipeline::new(&sim, ms(20));
    pipeline.source("camera", Camera).sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), Vec::from_iter(steps(0..400, 40).into_iter().map(|it| (it, it))));
}

#[test]
fn the_branch_with_the_least_latency_goes_first_and_sets_that_of_the_stages_before() {
    let (sim, [preview, recording]) = (sim(1), [Log::new(), Log::new()]);
    let pipeline = Pipeline::new(&sim, ms(1000));
    let frames = pipeline.iter("camera", every(10, 10)).then("decode", work(1)).tee();
    frames.branch(Loss::Never).queue(20).then("encode", work(30)).sink("file", recording.sink());
    frames
        .branch(Loss::Never)
        .then("scale", work(2))
        .latency(ms(5))
        .sink("preview", preview.sink());
    finish(&sim, pipeline);
    assert_eq!(preview.timed(), Vec::from_iter((0..10).map(|n| (10 * n + 3, 10 * n))));
    assert_eq!(recording.timed().last(), Some(&(330, 90)));
}

/// It plays 10 ms of sound in `period` microseconds, from 300 ms on.
struct Speaker {
    period: u64,
    errors: Arc<Mutex<Vec<i64>>>,
}

impl Stage for Speaker {
    type In = u64;
    type Out = ();

    async fn process(&mut self, item: Item<u64>, out: &mut Output<()>) -> Result<()> {
        let plays_at = Time::from_nanos(1000 * (300_000 + item.value / 10 * self.period));
        let error = plays_at.as_nanos() as i64 - out.deadline(item.time).as_nanos() as i64;
        self.errors.lock().unwrap().push(error / 1000);
        out.sync_clock(item.time, plays_at);
        Ok(())
    }
}

#[test]
fn pictures_follow_a_sound_device_that_starts_late_and_drifts() {
    for period in [9_990, 10_010] {
        let (sim, log, errors) = (sim(1), Log::new(), Arc::default());
        let pipeline = Pipeline::new(&sim, ms(100));
        let speaker = Speaker { period, errors: Arc::clone(&errors) };
        pipeline.iter("sound", every(10, 6000)).paced(ms(40)).sink("speaker", speaker);
        pipeline.iter("pictures", every(40, 1500)).paced(ms(0)).sink("screen", log.sink());
        finish(&sim, pipeline);
        assert!(errors.lock().unwrap()[1..].iter().all(|error| error.abs() < 200));
        let is_in_step =
            |&(at, time): &(u64, u64)| at.abs_diff(300 + time / 10 * period / 1000) <= 1;
        assert!(log.timed()[1..].iter().all(is_in_step));
    }
}

#[test]
fn one_bad_timestamp_from_a_source_neither_stalls_nor_ends_the_pipeline() {
    for (place, bad) in [(500, 9_000_000), (500, 0), (999, u64::MAX), (0, 9_000_000)] {
        let (sim, log, mut film) = (sim(1), Log::new(), every(10, 1000));
        film[place].time = ms(bad);
        let pipeline = Pipeline::new(&sim, ms(50));
        pipeline.iter("file", film).paced(ms(0)).sink("screen", log.sink());
        assert_eq!(finish(&sim, pipeline)["file"].bad_timestamps, 1);
        assert_eq!(log.timed(), Vec::from_iter((0..1000).map(|n| (10 * n + 50, 10 * n))));
    }
}

#[test]
fn one_bad_timestamp_from_a_stage_passes_a_join_and_a_paced_sink() {
    struct Corrupt;

    impl Stage for Corrupt {
        type In = u64;
        type Out = u64;

        async fn process(&mut self, item: Item<u64>, out: &mut Output<u64>) -> Result<()> {
            out.send(if item.value == 50 { Duration::MAX } else { item.time }, item.value).await;
            Ok(())
        }
    }

    for others in [0, 20] {
        let (sim, log) = (sim(1), Log::new());
        let pipeline = Pipeline::new(&sim, ms(50));
        let left = pipeline.iter("left", every(10, 20)).then("corrupt", Corrupt);
        let joined = left.join("join", pipeline.iter("right", every(10, others)));
        joined.filter_map(|(left, _)| left).paced(ms(0)).sink("screen", log.sink());
        let stats = finish(&sim, pipeline);
        let mut values = log.values();
        values.sort();
        assert_eq!((values, stats["screen"].bad_timestamps), (steps(0..200, 10), 1));
        assert_eq!(sim.now(), Time::ZERO + ms(240));
    }
}

#[test]
fn a_badly_interleaved_file_plays_in_step() {
    let (sim, logs) = (sim(1), [Log::new(), Log::new()]);
    let chunk = |n: u64| {
        steps(n / 2 * 3000..n / 2 * 3000 + 3000, 20).into_iter().map(move |it| (n as usize % 2, it))
    };
    let pipeline = Pipeline::new(&sim, ms(50));
    let tracks = pipeline.tracks("file", 2, Demuxer((0..8).flat_map(chunk).collect()));
    for (track, log) in tracks.into_iter().zip(&logs) {
        track.then("decode", work(0)).paced(ms(0)).sink("sink", log.sink());
    }
    finish(&sim, pipeline);
    for log in logs {
        assert_eq!(log.timed(), Vec::from_iter((0..600).map(|n| (20 * n + 50, 20 * n))));
    }
}

#[test]
fn a_file_with_an_empty_track_is_neither_rushed_nor_dropped() {
    for loss in [Loss::DropLate, Loss::KeepLatest] {
        let (sim, census, log) = (sim(1), Census::default(), Log::new());
        let (pipeline, same) = (Pipeline::new(&sim, ms(100)), census.clone());
        let mut tracks =
            pipeline.tracks("file", 2, Demuxer((0..500).map(|n| (0, 40 * n)).collect()));
        let pictures = tracks.remove(0).map(move |time| (time, same.add())).loss(loss);
        pictures.paced(ms(0)).map(|(time, _)| time).sink("screen", log.sink());
        tracks.remove(0).then("silent", work(0)).end();
        finish(&sim, pipeline);
        assert_eq!(log.timed(), Vec::from_iter((0..500).map(|n| (40 * n + 100, 40 * n))));
        assert!(census.peak() <= 5, "{}", census.peak());
    }
}

#[test]
fn a_tee_is_paced_like_any_stage() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    pipeline
        .iter("file", every(10, 2))
        .paced(ms(5))
        .tee()
        .branch(Loss::Never)
        .sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(95, 0), (105, 10)]);
}

#[test]
fn a_source_of_close_timestamps_does_not_go_before_the_items_that_it_has_sent() {
    let builder = cool_jazz::Runtime::builder().policy(cool_jazz::policy::PriorityEdf::new());
    let (sim, census) = (builder.simulate(0).unwrap(), Census::default());
    let pipeline = Pipeline::new(&sim, ms(50));
    let counter = census.clone();
    // The clock is ahead of all but the first, so only urgency holds the source back.
    let items = (0..900).map(move |n| Item::new(Duration::from_micros(n), counter.add()));
    pipeline.iter("source", items).then("sink", work(1)).end();
    assert_eq!(finish(&sim, pipeline)["sink"].items, 900);
    assert!(census.peak() <= 2, "{}", census.peak());
}

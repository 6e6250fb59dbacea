//! Queues and pools are bounded, and never deadlock.

use std::time::Duration;

use cool_jazz::{Result, time};
use cool_jazz_pipeline::{Buffer, Feed, Item, Loss, Pipeline, Pool, Source, Track};

use crate::support::*;

/// The most items that exist at once before a slow stage.
fn peak(bound: impl FnOnce(Track<Counted>) -> Track<Counted>) -> usize {
    let (sim, census) = (sim(2), Census::default());
    let (pipeline, same) = (Pipeline::offline(&sim), census.clone());
    let source = pipeline.iter("source", (0..500).map(move |n| Item::new(ms(10) * n, same.add())));
    bound(source).then("slow", work(1)).end();
    assert_eq!(finish(&sim, pipeline)["slow"].items, 500);
    census.peak()
}

#[test]
fn a_queue_is_bounded_by_items_time_or_bytes() {
    // One more is in the stage's hand, and one in the source's.
    assert_eq!(peak(|it| it), 10);
    assert_eq!(peak(|it| it.queue(2)), 4);
    // These count the one in the stage's hand.
    assert_eq!(peak(|it| it.queue_bytes(5000, |_| 100)), 51);
    assert_eq!(peak(|it| it.queue_time(ms(300))), 32);
}

#[test]
fn a_quick_source_waits_at_a_join_for_a_slow_one() {
    let (sim, census) = (sim(2), Census::default());
    let (pipeline, same) = (Pipeline::offline(&sim), census.clone());
    let quick = pipeline.iter("quick", (0..500).map(move |n| Item::new(ms(10) * n, same.add())));
    let slow = pipeline.iter("slow", every(10, 500)).then("work", work(200));
    quick.join("join", slow).for_each("sink", |pair| match pair.value {
        (Some(_), Some(_)) => Ok(()),
        _ => Err("it has not waited".into()),
    });
    finish(&sim, pipeline);
    assert!(census.peak() <= 10, "{}", census.peak());
}

#[test]
fn memory_is_bounded_for_a_file_whose_tracks_come_one_after_the_other() {
    let peak = |count: u64| {
        let (sim, census, log) = (sim(2), Census::default(), Log::new());
        let pipeline = Pipeline::offline(&sim);
        let file =
            Demuxer((0..2 * count).map(|n| ((n / count) as usize, n % count * 10)).collect());
        let (inputs, packets) = pipeline.merge("interleave");
        for track in pipeline.tracks("file", 2, file) {
            let census = census.clone();
            inputs.add(track.map(move |time| (time, census.add())));
        }
        drop(inputs);
        packets.map(|(time, _)| time).sink("mux", log.sink());
        finish(&sim, pipeline);
        assert_eq!(log.values().len() as u64, 2 * count);
        (census.peak(), log.values().is_sorted())
    };
    assert!(peak(1000).1, "it interleaves as much as it can hold");
    assert!(peak(6000).0 < 4200);
}

struct Camera(Pool<u8>, u64);

impl Source for Camera {
    type Out = Buffer<u8>;

    async fn play(&mut self, _: Duration, feed: &mut Feed<Buffer<u8>>) -> Result<()> {
        for time in steps(0..10 * self.1, 10) {
            let buffer = feed.take(&self.0).await?;
            feed.send(ms(time), buffer).await;
        }
        Ok(())
    }
}

#[test]
fn a_pool_keeps_its_size_before_a_slow_stage_and_grows_only_for_one_that_holds_its_buffers() {
    for (lookahead, count) in [(0, 3), (2, 3), (40, 41)] {
        let (sim, pool) = (sim(2), Pool::new(3, || 0));
        let pipeline = Pipeline::offline(&sim);
        let frames =
            pipeline.source("camera", Camera(pool.clone(), 200)).map(std::sync::Arc::new).tee();
        frames.branch(Loss::Never).then("encode", encoder(20, lookahead)).end();
        frames.branch(Loss::Never).then("preview", work(1)).end();
        assert_eq!((finish(&sim, pipeline)["preview"].items, pool.count()), (200, count));
    }
}

#[test]
fn a_stage_that_never_gives_buffers_back_is_an_error() {
    let sim = sim(1);
    let pipeline = Pipeline::offline(&sim);
    pipeline
        .source("camera", Camera(Pool::new(3, || 0), 1000))
        .then("hoard", encoder(0, 1000))
        .end();
    let error = outcome(&sim, pipeline.start().unwrap()).unwrap_err();
    assert_eq!(
        error.to_string(),
        r#"stage "camera" failed: later stages keep all 515 buffers of its pool"#
    );
}

#[test]
fn a_wait_for_a_buffer_lends_urgency_to_the_stage_that_holds_it() {
    let (sim, log) = (sim(1), Log::new());
    sim.task("middle").priority(1).spawn(time::work(ms(10_000))).unwrap();
    let pipeline = Pipeline::new(&sim, ms(20));
    let frames = pipeline.source("camera", Camera(Pool::new(2, || 0), 20)).priority(2);
    let frames = frames.map(std::sync::Arc::new).tee();
    frames.branch(Loss::Never).priority(0).then("lax", work(1)).end();
    frames.branch(Loss::Never).map(drop).sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(Vec::from_iter(log.timed().iter().map(|it| it.0)), steps(0..200, 10));
}

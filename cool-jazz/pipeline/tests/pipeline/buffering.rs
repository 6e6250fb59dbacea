//! A source whose input stalls.

use std::time::Duration;

use cool_jazz::Result;
use cool_jazz::time::{self, Time};
use cool_jazz_pipeline::{Buffer, Feed, Loss, Pipeline, Pool, Source};

use crate::support::*;

/// Its input comes in real time, but stalls for a second at 300 ms. A second track is this far ahead.
struct Pipe(Pool<u64>, Option<u64>);

impl Source for Pipe {
    type Out = Buffer<u64>;

    async fn play(&mut self, _: Duration, feed: &mut Feed<Self::Out>) -> Result<()> {
        let buffering = feed.buffering();
        for time in steps(0..600, 10) {
            while time::now() < Time::ZERO + ms(time + if time < 300 { 0 } else { 1000 }) {
                buffering();
                time::sleep(ms(5)).await;
            }
            for (track, time) in [0].into_iter().chain(self.1).map(|lead| time + lead).enumerate() {
                let mut buffer = feed.take(&self.0).await?;
                *buffer = time;
                feed.send_on(track, ms(time), buffer).await;
            }
        }
        Ok(())
    }
}

fn pipe(buffers: usize, lead: Option<u64>) -> Pipe {
    Pipe(Pool::new(buffers, || 0), lead)
}

#[test]
fn the_clock_waits_until_it_has_caught_up() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    pipeline.source("pipe", pipe(4, None)).map(|it| *it).paced(ms(0)).sink("screen", log.sink());
    assert_eq!(finish(&sim, pipeline)["screen"].latency.unwrap().late, 0);
    // The clock stood at 345 ms, and went on when the item at 350 came.
    let shown = |&time: &u64| (time + if time < 250 { 100 } else { 1105 }, time);
    assert_eq!(log.timed(), Vec::from_iter(steps(0..600, 10).iter().map(shown)));
}

#[test]
fn the_clock_goes_on_if_it_needs_a_buffer_to_catch_up() {
    let sim = sim(1);
    let pipeline = Pipeline::new(&sim, ms(100));
    pipeline.source("pipe", pipe(8, None)).paced(ms(0)).for_each("screen", |_| Ok(()));
    let screen = &finish(&sim, pipeline)["screen"];
    assert_eq!((screen.items, screen.latency.unwrap().late), (60, 0));
}

#[test]
fn the_clock_goes_on_if_a_queue_that_drops_waits_for_it() {
    let sim = sim(1);
    let pipeline = Pipeline::new(&sim, ms(100));
    for (track, name) in pipeline.tracks("pipe", 2, pipe(8, Some(30))).into_iter().zip(["a", "b"]) {
        track.loss(Loss::DropLate).for_each(name, |_| Ok(()));
    }
    let stats = finish(&sim, pipeline);
    assert_eq!([stats["a"].items, stats["b"].items], [60, 60]);
}

#[test]
fn the_clock_does_not_wait_for_what_a_gap_covers_or_after_the_end() {
    struct Sparse;

    impl Source for Sparse {
        type Out = u64;

        async fn play(&mut self, _: Duration, feed: &mut Feed<u64>) -> Result<()> {
            let buffering = feed.buffering();
            cool_jazz::spawn(async move {
                for _ in 0..200 {
                    buffering();
                    time::sleep(ms(5)).await;
                }
            })?;
            feed.gap(0, ms(500)).await;
            time::sleep(ms(500)).await;
            feed.send(ms(500), 500).await;
            Ok(())
        }
    }

    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    pipeline.source("subtitles", Sparse).paced(ms(0)).sink("screen", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(600, 500)]);
}

//! Pausing, seeking and stopping.

use std::time::Duration;

use cool_jazz::time::Time;
use cool_jazz_pipeline::{Access, Feed, Item, Loss, Pipeline, Source};

use crate::support::*;

fn shown(times: std::ops::Range<u64>, first_at: u64) -> impl Iterator<Item = (u64, u64)> {
    let first = times.start;
    times.step_by(10).map(move |time| (time - first + first_at, time))
}

#[test]
fn a_pause_puts_everything_off_by_its_length() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let (silent, other) = pipeline.port::<()>("silent").unwrap();
    let film = pipeline.source("film", Film(300)).join("join", other);
    film.filter_map(|it| it.0).paced(ms(0)).sink("screen", log.sink());
    let run = pipeline.start().unwrap();
    until(&sim, 145);
    run.control().pause();
    until(&sim, 1145);
    assert_eq!(run.control().clock().position(), ms(145));
    run.control().resume();
    until(&sim, 2000);
    drop(silent);
    assert_eq!(outcome(&sim, run).unwrap()["screen"].latency.unwrap().late, 0);
    assert_eq!(log.timed(), Vec::from_iter(shown(0..100, 50).chain(shown(100..300, 1150))));
}

#[test]
fn a_pause_holds_an_offline_pipeline_and_drops_what_a_live_source_gets() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::offline(&sim);
    pipeline.source("film", Film(1000)).then("work", work(1)).sink("file", log.sink());
    let run = pipeline.start().unwrap();
    run.control().pause();
    until(&sim, 500);
    assert_eq!(log.values(), []);
    run.control().resume();
    assert_eq!(outcome(&sim, run).unwrap()["file"].items, 100);

    let pipeline = Pipeline::new(&sim, ms(50));
    let (port, track) = pipeline.port("microphone").unwrap();
    track.then("sink", work(0)).end();
    let run = pipeline.start().unwrap();
    run.control().pause();
    port.send(Item::new(ms(0), ())).try_now().unwrap();
    drop(port);
    assert_eq!(outcome(&sim, run).unwrap()["microphone"].dropped, 1);
}

#[test]
fn after_a_seek_nothing_old_is_shown_and_the_clock_waits_for_the_decoder() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let pictures = pipeline.source("film", Film(5200)).then("decode", encoder(4, 2));
    pictures.parallel("scale", 2, || work(0)).paced(ms(0)).sink("screen", log.sink());
    let run = pipeline.start().unwrap();
    until(&sim, 145);
    run.control().seek(ms(5090)).unwrap();
    assert_eq!(outcome(&sim, run).unwrap()["screen"].latency.unwrap().late, 0);
    // Nine pictures from the key frame on take 36 ms.
    assert_eq!(
        log.timed(),
        Vec::from_iter(shown(0..100, 50).chain(shown(5090..5200, 145 + 36 + 50)))
    );
}

#[test]
fn a_seek_brings_back_a_track_that_had_ended() {
    let (sim, sound, pictures) = (sim(2), Log::new(), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let short = pipeline.source("sound", Film(30)).section("decode", |io| {
        while let Some(item) = io.receive()? {
            io.send(item.time, (item.value, io.take_seek()))?;
        }
        Ok(())
    });
    short.sink("speaker", sound.sink());
    let frames = pipeline.source("pictures", Film(200)).tee();
    let pairs = frames
        .branch(Loss::Never)
        .join("join", frames.branch(Loss::Never).then("hold", encoder(0, 2)));
    pairs.map(|it| it.0.zip(it.1).unwrap().0).paced(ms(0)).sink("screen", pictures.sink());
    let run = pipeline.start().unwrap();
    until(&sim, 145);
    assert!(!sound.has_finished());
    run.control().seek(ms(0)).unwrap();
    outcome(&sim, run).unwrap();
    assert_eq!(
        sound.values(),
        [(0, false), (10, false), (20, false), (0, true), (10, false), (20, false)]
    );
    assert_eq!(pictures.timed(), Vec::from_iter(shown(0..100, 50).chain(shown(0..200, 195))));
}

#[test]
fn a_seek_before_the_start_says_where_to_begin_and_one_past_the_end_ends_it() {
    for (to, expected) in [(900, steps(900..1000, 10)), (5000, Vec::new())] {
        let (sim, log) = (sim(1), Log::new());
        let pipeline = Pipeline::new(&sim, ms(50));
        pipeline.source("film", Film(1000)).paced(ms(0)).sink("screen", log.sink());
        pipeline.control().seek(ms(to)).unwrap();
        finish(&sim, pipeline);
        assert!(log.values() == expected && sim.now() <= Time::ZERO + ms(140));
    }
}

#[test]
fn a_source_that_cannot_seek_is_named_and_nothing_is_lost() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    pipeline.iter("pipe", every(10, 20)).paced(ms(0)).sink("screen", log.sink());
    let run = pipeline.start().unwrap();
    until(&sim, 100);
    assert_eq!(run.control().seek(ms(0)).unwrap_err().stage(), Some("pipe"));
    outcome(&sim, run).unwrap();
    assert_eq!(log.values(), steps(0..200, 10));
}

#[test]
fn a_stop_plays_out_what_has_been_read_even_in_a_pause() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    pipeline
        .source("film", Film(9000))
        .then("hold", encoder(0, 3))
        .paced(ms(0))
        .sink("screen", log.sink());
    pipeline.live("silent", futures::stream::pending::<()>()).then("sink", work(0)).end();
    let run = pipeline.start().unwrap();
    until(&sim, 145);
    run.control().pause();
    run.control().stop();
    outcome(&sim, run).unwrap();
    assert!(log.has_finished());
    assert_eq!(log.timed(), Vec::from_iter(shown(0..150, 50)));
}

#[test]
fn a_section_that_has_returned_early_is_called_again_after_a_seek() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let thumbnails = pipeline
        .source("film", Film(1000))
        .section("first", |io| io.receive()?.map_or(Ok(()), |item| io.send(item.time, item.value)));
    thumbnails.sink("sink", log.sink());
    let run = pipeline.start().unwrap();
    until(&sim, 105);
    run.control().seek(ms(800)).unwrap();
    outcome(&sim, run).unwrap();
    assert_eq!(log.values(), [0, 800]);
}

#[test]
fn the_clock_counts_its_starts() {
    let sim = sim(1);
    let pipeline = Pipeline::new(&sim, ms(50));
    pipeline.source("film", Film(9000)).then("sink", work(0)).end();
    let run = pipeline.start().unwrap();
    let (control, mut starts) = (run.control(), Vec::new());
    for step in 1..=4 {
        match step {
            2 => control.pause(),
            3 => control.resume(),
            4 => control.seek(ms(0)).unwrap(),
            _ => {}
        }
        until(&sim, 100 * step);
        starts.push(control.clock().starts());
    }
    assert_eq!(starts, [1, 1, 2, 3]);
}

#[test]
fn the_clock_waits_for_what_comes_before_a_cut() {
    struct Cut;

    impl Source for Cut {
        type Out = u64;

        fn access(&self) -> Access {
            Access::Seekable
        }

        async fn play(&mut self, from: Duration, feed: &mut Feed<u64>) -> cool_jazz::Result<()> {
            for _ in 0..30 {
                feed.send_preroll(u64::MAX).await;
            }
            Film(30).play(from, feed).await
        }
    }

    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let pictures = pipeline.source("film", Cut).then("decode", work(4));
    pictures.filter(|&it| it != u64::MAX).paced(ms(0)).sink("screen", log.sink());
    finish(&sim, pipeline);
    // The source looks every 2 ms whether the decoder has got there.
    assert_eq!(log.timed(), Vec::from_iter(shown(0..30, 30 * 4 + 2 + 50)));
}

#[test]
fn a_file_is_not_held_up_between_items_with_one_timestamp() {
    struct Burst;

    impl Source for Burst {
        type Out = u64;

        fn access(&self) -> Access {
            Access::Seekable
        }

        async fn play(&mut self, _: Duration, feed: &mut Feed<u64>) -> cool_jazz::Result<()> {
            for time in [0, 100, 100, 100] {
                feed.send(ms(time), time).await;
            }
            Ok(())
        }
    }

    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    pipeline.source("film", Burst).then("decode", work(5)).sink("screen", log.sink());
    pipeline.iter("other", items([102])).then("lax", work(40)).end();
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(5, 0), (115, 100), (115, 100), (115, 100)]);
}

#[test]
fn a_stop_after_a_duration_comes_on_time_and_keeps_no_shorter_run_waiting() {
    for (length, end) in [(10_000, 400), (200, 290)] {
        let (sim, log) = (sim(1), Log::new());
        let pipeline = Pipeline::new(&sim, ms(100));
        pipeline.source("film", Film(length)).paced(ms(0)).sink("screen", log.sink());
        let (run, shown) = (pipeline.start().unwrap(), length.min(310));
        run.stop_after(ms(305));
        until(&sim, 150);
        assert_eq!(run.control().position(), ms(50));
        outcome(&sim, run).unwrap();
        assert_eq!((log.values(), sim.now()), (steps(0..shown, 10), Time::ZERO + ms(end)));
    }
}

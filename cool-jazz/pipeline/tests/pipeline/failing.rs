//! A pipeline has one result, which names the root cause.

use std::io;

use cool_jazz::Runtime;
use cool_jazz_pipeline::{Item, Loss, Pipeline, Track, from_fn};

use crate::support::*;

type AddStage = fn(Track<u64>, u64) -> Track<u64>;
type Mistake = fn(Track<u64>);

fn check(item: Item<u64>, bad: u64) -> cool_jazz::Result<u64> {
    match item.value {
        value if value != bad => Ok(value),
        value if value % 2 == 0 => Err(io::Error::other("a bad frame").into()),
        _ => panic!("a bad frame"),
    }
}

#[test]
fn the_result_is_always_the_root_cause_and_no_sink_finishes() {
    let kinds: [AddStage; 4] = [
        |it, bad| it.try_map("decode", move |item| check(item, bad)),
        |it, bad| it.parallel("decode", 2, || from_fn(move |item| check(item, bad))),
        |it, bad| it.map(move |n| check(Item::new(ms(0), n), bad).unwrap()),
        |it, bad| {
            it.section("decode", move |io| {
                while let Some(item) = io.receive()? {
                    io.send(item.time, check(item, bad)?)?;
                }
                Ok(())
            })
        },
    ];
    for seed in 0..100 {
        let sim = Runtime::builder().processors(3).simulate(seed).unwrap();
        let (pipeline, logs) = (Pipeline::offline(&sim), [Log::new(), Log::new()]);
        let frames = pipeline.iter("file", every(1, 25)).tee();
        frames.branch(Loss::Never).sink("other", logs[0].sink());
        kinds[seed as usize % 4](frames.branch(Loss::Never), seed / 4)
            .then("encode", work(1))
            .sink("mux", logs[1].sink());
        let error = outcome(&sim, pipeline.start().unwrap()).unwrap_err();
        assert_eq!(error.stage(), Some(if seed % 4 == 2 { "file-map" } else { "decode" }));
        assert!(error.to_string().contains("a bad frame"), "{error}");
        assert_eq!(error.root_cause().is::<io::Error>(), seed / 4 % 2 == 0 && seed % 4 != 2);
        assert!(logs.iter().all(|log| !log.has_finished() && log.is_dropped()));
    }
}

#[test]
fn a_mistake_in_building_is_named_and_nothing_runs() {
    let mistakes: [(Mistake, &str); 6] = [
        (|it| drop(it.then("lost", work(0))), r#""lost" failed: its output goes nowhere"#),
        (|it| drop(it.map(drop)), r#""file-map" failed: its output goes nowhere"#),
        (|it| it.queue(0).then("small", work(0)).end(), "capacity"),
        (|it| it.loss(Loss::DropLate).queue_time(ms(5)).map(drop).end(), "bounded only by"),
        (|it| it.parallel("none", 0, || work(0)).end(), "at least one worker"),
        (|it| it.weight(0).queue(0).map(drop).end(), "file-map"),
    ];
    for (mistake, text) in mistakes {
        let (sim, log) = (sim(1), Log::new());
        let pipeline = Pipeline::offline(&sim);
        pipeline.iter("other", every(1, 3)).sink("sink", log.sink());
        mistake(pipeline.iter("file", every(1, 3)));
        let error = pipeline.start().unwrap_err().to_string();
        until(&sim, 10);
        assert!(error.contains(text) && log.values().is_empty() && log.is_dropped(), "{error}");
    }
}

#[test]
fn dropping_a_pipeline_or_its_run_drops_its_stages_unfinished() {
    for is_started in [false, true] {
        let (sim, log) = (sim(1), Log::new());
        let pipeline = Pipeline::new(&sim, ms(50));
        let tee = pipeline.source("film", Film(10_000)).tee();
        tee.branch(Loss::Never)
            .parallel("work", 2, || work(1))
            .paced(ms(0))
            .sink("sink", log.sink());
        let run = if is_started {
            pipeline.start().ok()
        } else {
            drop(pipeline);
            None
        };
        until(&sim, 500);
        drop(run);
        until(&sim, 600);
        assert!(log.is_dropped() && !log.has_finished());
    }
}

#[test]
fn an_abort_and_a_failure_before_a_port_are_errors() {
    let sim = sim(1);
    let pipeline = Pipeline::new(&sim, ms(50));
    pipeline.source("film", Film(10_000)).then("sink", work(0)).end();
    let run = pipeline.start().unwrap();
    run.control().abort();
    assert!(run.control().is_ending());
    assert_eq!(outcome(&sim, run).unwrap_err().to_string(), "the pipeline was aborted");

    let pipeline = Pipeline::new(&sim, ms(50));
    let (port, track) = pipeline.port("port").unwrap();
    track.then("sink", work(0)).end();
    let _sender = sim.task("driver").spawn(async move {
        port.send(Item::new(ms(0), ())).await?;
        cool_jazz::Result::<()>::Err("unplugged".into())
    });
    let error = outcome(&sim, pipeline.start().unwrap()).unwrap_err().to_string();
    assert!(error.contains("\"driver\""), "{error}");
}

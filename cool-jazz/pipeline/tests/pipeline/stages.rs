//! The kinds of stage, source and sink.

use std::io::{BufRead, BufReader};
use std::rc::Rc;

use cool_jazz::{Flow, time};
use cool_jazz_pipeline::{Item, Loss, Pipeline};
use futures::StreamExt;

use crate::support::*;

#[test]
fn adjacent_maps_and_filters_are_one_stage_and_held_items_are_drained() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::offline(&sim);
    let numbers = pipeline.iter("numbers", every(1, 100)).filter(|n| n % 2 == 0).map(|n| n * 3);
    numbers.map(|n| n.to_string()).then("encode", encoder(1, 30)).sink("file", log.sink());
    let stats = finish(&sim, pipeline);
    assert_eq!(log.values(), Vec::from_iter((0..50).map(|n| (6 * n).to_string())));
    let stages = Vec::from_iter(stats.stages.iter().map(|it| (&*it.name, it.items)));
    assert_eq!(stages, [("numbers", 100), ("numbers-map", 100), ("encode", 50), ("file", 50)]);
    assert!(log.has_finished() && log.is_dropped());
}

#[test]
fn an_empty_stream_and_a_chain_of_a_thousand_stages_both_end() {
    for (count, stages) in [(0, 1), (20, 1000)] {
        let (sim, log) = (sim(2), Log::new());
        let pipeline = Pipeline::new(&sim, ms(50));
        let track = pipeline.iter("source", every(10, count));
        (0..stages).fold(track, |track, _| track.then("stage", work(0))).sink("sink", log.sink());
        finish(&sim, pipeline);
        assert_eq!(log.values(), steps(0..10 * count, 10));
    }
}

#[test]
fn a_section_can_pull_bytes_and_keep_state_that_is_not_send() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let packets =
        [(0, "one\ntw"), (10, ""), (20, "o\nthree")].map(|(at, it)| Item::new(ms(at), it));
    let lines = pipeline.iter("net", packets).section("lines", |io| {
        let mark = Rc::new("!");
        for (number, line) in (0..).zip(BufReader::new(io).lines()) {
            io.send(ms(10) * number, line? + *mark)?;
        }
        Ok(())
    });
    lines.sink("sink", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(0, "one!".into()), (20, "two!".into()), (20, "three!".to_owned())]);
}

#[test]
fn what_a_section_leaves_unread_is_counted() {
    let sim = sim(1);
    let pipeline = Pipeline::offline(&sim);
    pipeline.iter("source", every(1, 50)).section::<()>("first", |io| io.receive().map(drop)).end();
    let stats = finish(&sim, pipeline);
    assert_eq!((stats["first"].items, stats["first"].dropped), (1, 49));
}

#[test]
fn ports_and_streams_are_sources_and_sinks() {
    let sim = sim(1);
    let pipeline = Pipeline::new(&sim, ms(50));
    let handler = sim.thread("handler").spawn_fn(Vec::new(), async |seen, item: Item<u64>, cx| {
        seen.push((item.value, cx.constraint().deadline()));
        Ok(Flow::Continue)
    });
    let (handler, (sender, receiver)) = (handler.unwrap(), futures::channel::mpsc::unbounded());
    let (port, track) = pipeline.port("port").unwrap();
    let tee = track.tee();
    tee.branch(Loss::Never).forward("to-port", handler.port().into_sink());
    tee.branch(Loss::Never).forward("to-stream", sender);
    every(10, 3).into_iter().for_each(|item| port.send(item).try_now().unwrap());
    drop(port);
    finish(&sim, pipeline);
    let due = |at| (at, Some(time::Time::ZERO + ms(at + 50)));
    assert_eq!(sim.block_on(handler.join()).unwrap().unwrap(), [0, 10, 20].map(due));
    assert_eq!(sim.block_on(receiver.collect::<Vec<_>>()).unwrap(), every(10, 3));
}

#[test]
fn a_live_source_stamps_its_values_as_they_come() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let values = futures::stream::iter([7, 30, 3000]).then(|wait| time::sleep(ms(wait)));
    pipeline
        .live("mouse", values)
        .try_map("time", |it| Ok(millis(it.time)))
        .sink("sink", log.sink());
    finish(&sim, pipeline);
    assert_eq!(log.timed(), [(7, 7), (37, 37), (3037, 3037)]);
}

#[test]
fn it_reports_its_stages_and_draws_itself_whatever_their_names() {
    let sim = sim(2);
    let pipeline = Pipeline::new(&sim, ms(50));
    let name = "a\"];\\N&amp;\nb";
    let decoded = pipeline.iter("camera", every(10, 20)).then(name, work(3));
    decoded.then("screen", work(4)).end();
    let stats = finish(&sim, pipeline);
    let latency = stats["screen"].latency.unwrap();
    assert_eq!((stats[name].cost, stats[name].latency), (Some(ms(3)), None));
    assert_eq!((latency.mean, latency.max, latency.late), (ms(7), ms(7), 0));
    let dot = r#"digraph pipeline {
    rankdir=LR;
    node [shape=box];
    s0 [label="camera\n20 items"];
    s1 [label="a\"];\\N&amp;amp;�b\n20 items, 3.0ms each"];
    s2 [label="screen\n20 items, 4.0ms each\nlatency 7.0ms, 0 late"];
    s0 -> s1 [label="0"];
    s1 -> s2 [label="0"];
}
"#;
    assert_eq!(stats.to_dot(), dot);
    let table = stats.to_string();
    let last = Vec::from_iter(table.lines().last().unwrap().split_whitespace());
    assert_eq!(
        (table.lines().count(), &last[..]),
        (4, &["screen", "20", "4.0ms", "0", "0", "7.0ms", "7.0ms", "0"][..])
    );
}

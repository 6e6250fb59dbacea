use cool_jazz::time::Time;
use cool_jazz_pipeline::{Item, Loss, Pipeline, from_fn, restarting};

use crate::support::*;

#[test]
fn results_keep_their_order_and_every_processor_is_used() {
    let (sim, log) = (sim(4), Log::new());
    let pipeline = Pipeline::offline(&sim);
    let frames = pipeline.iter("source", every(1, 400)).filter(|time| time % 2 == 0);
    frames.parallel("detect", 4, || uneven_work(|time| 8 + time % 5)).sink("sink", log.sink());
    assert_eq!(finish(&sim, pipeline)["detect"].cost, Some(ms(10)));
    assert_eq!(log.values(), steps(0..400, 2));
    assert!(sim.now() < Time::ZERO + ms(520), "{:?}", sim.now());
}

#[test]
fn one_slow_item_does_not_let_the_results_behind_it_pile_up() {
    let (sim, census) = (sim(4), Census::default());
    let (pipeline, same) = (Pipeline::offline(&sim), census.clone());
    let frames = pipeline.iter("source", (0..500).map(move |n| Item::new(ms(n), same.add())));
    frames.parallel("detect", 4, || uneven_work(|time| if time == 3 { 5000 } else { 1 })).end();
    finish(&sim, pipeline);
    assert!(census.peak() <= 8 + 8 + 2, "{}", census.peak());
}

#[test]
fn a_restarted_worker_loses_only_its_item_which_is_counted() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::offline(&sim);
    let flaky = || {
        from_fn(|item: Item<u64>| match item.value {
            20 => Err("corrupt".into()),
            100 => panic!("worse"),
            value => Ok(value),
        })
    };
    let frames = pipeline.iter("source", every(1, 240));
    frames.parallel("scale", 2, || restarting(2, flaky)).sink("sink", log.sink());
    assert_eq!(finish(&sim, pipeline)["scale"].dropped, 2);
    assert_eq!(log.values(), Vec::from_iter((0..240).filter(|n| ![20, 100].contains(n))));
}

#[test]
fn what_workers_hold_back_is_drained() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::offline(&sim);
    pipeline
        .iter("source", every(1, 50))
        .parallel("hold", 3, || encoder(1, 2))
        .sink("sink", log.sink());
    finish(&sim, pipeline);
    let mut values = log.values();
    values.sort();
    assert_eq!(values, steps(0..50, 1));
}

#[test]
fn a_worker_that_comes_free_gets_the_latest_item() {
    let (sim, log) = (sim(3), Log::new());
    let pipeline = Pipeline::new(&sim, ms(500));
    let frames = pipeline.iter("camera", every(10, 100)).loss(Loss::KeepLatest);
    frames.parallel("detect", 2, || work(73)).sink("sink", log.sink());
    finish(&sim, pipeline);
    let while_filming = Vec::from_iter(log.timed().into_iter().filter(|&(_, time)| time < 990));
    assert!(while_filming.len() > 25 && while_filming.iter().all(|(at, time)| at - time <= 83));
}

//! Nothing is dropped unless a branch asks for it, and then it is counted.

use cool_jazz::time;
use cool_jazz_pipeline::{Loss, Pipeline, Stats};

use crate::support::*;

/// A branch with `loss` that takes 25 ms for items that come every 10, beside one that takes no time.
fn overload(loss: Loss, is_offline: bool) -> (Stats, Log<u64>, Log<u64>) {
    let (sim, [slow, quick]) = (sim(2), [Log::new(), Log::new()]);
    let pipeline = if is_offline { Pipeline::offline(&sim) } else { Pipeline::new(&sim, ms(100)) };
    let frames = pipeline.iter("camera", every(10, 200)).tee();
    frames
        .branch(loss)
        .then("first", work(0))
        .then("slow", work(25))
        .sink("slow-sink", slow.sink());
    frames.branch(Loss::Never).sink("quick", quick.sink());
    let stats = finish(&sim, pipeline);
    assert_eq!(quick.values(), steps(0..2000, 10));
    assert_eq!(stats["first"].dropped + slow.values().len() as u64, 200);
    (stats, slow, quick)
}

#[test]
fn a_lossless_branch_that_stalls_its_tee_is_named() {
    let (stats, slow, _) = overload(Loss::Never, false);
    assert_eq!(slow.values().len(), 200);
    assert!(stats["first"].stalled > ms(3000) && stats["quick"].stalled.is_zero(), "{stats}");
}

#[test]
fn offline_no_rule_drops_anything() {
    for loss in [Loss::KeepLatest, Loss::DropLate] {
        assert_eq!(overload(loss, true).1.values().len(), 200);
    }
}

#[test]
fn a_branch_that_drops_holds_up_no_other_and_hides_no_delay() {
    for loss in [Loss::KeepLatest, Loss::DropLate] {
        let (_, slow, quick) = overload(loss, false);
        assert!(quick.timed().iter().all(|(at, time)| at == time));
        assert!(slow.values().len() >= 80, "{loss:?} leaves its stage idle: {:?}", slow.values());
        assert!(
            slow.timed().iter().all(|(at, time)| at - time <= 100),
            "{loss:?}: {:?}",
            slow.timed()
        );
    }
}

#[test]
fn keeping_the_latest_gives_the_newest_item_and_the_last() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(100));
    let frames = pipeline.iter("camera", every(10, 12)).loss(Loss::KeepLatest);
    frames.then("detect", work(33)).sink("sink", log.sink());
    assert_eq!(finish(&sim, pipeline)["detect"].dropped, 7);
    assert_eq!(log.values(), [0, 30, 60, 90, 110]);
}

#[test]
fn dropping_late_items_ends_when_the_cost_comes_down() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let frames = pipeline.iter("camera", every(10, 1000)).loss(Loss::DropLate);
    frames
        .then("load", uneven_work(|time| if time == 0 { 900 } else { 1 }))
        .sink("sink", log.sink());
    finish(&sim, pipeline);
    assert!(log.values().ends_with(&steps(3000..10_000, 10)), "{:?}", log.values());
}

#[test]
fn a_running_pipeline_shows_its_queues_and_a_stall_that_has_not_ended() {
    let sim = sim(2);
    let pipeline = Pipeline::new(&sim, ms(100));
    pipeline.iter("camera", every(10, 100)).queue(3).then("stuck", work(60_000)).end();
    let run = pipeline.start().unwrap();
    sim.block_on(time::sleep(ms(500))).unwrap();
    let stats = run.control().stats();
    assert_eq!((stats["stuck"].queue, stats["stuck"].stalled), (4, ms(460)));
}

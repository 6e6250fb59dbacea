//! Branches that come and go while the pipeline runs.

use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::{Result, Simulation};
use cool_jazz_pipeline::{Branch, Control, Feed, Item, Loss, Pipeline, Run, Source, Tee};

use crate::support::*;

/// Its pictures come 200 ms behind its sound.
fn camera(sim: &Simulation) -> (Run, [Tee<u64>; 2], Log<u64>) {
    let (pipeline, preview) = (Pipeline::new(sim, ms(500)), Log::new());
    let sound = pipeline.iter("microphone", every(10, 200)).tee();
    let pictures = pipeline.iter("camera", every(20, 100)).then("denoise", encoder(0, 10)).tee();
    pictures.branch(Loss::Never).sink("preview", preview.sink());
    (pipeline.start().unwrap(), [sound, pictures], preview)
}

fn record(run: &Run, tees: &[Tee<u64>; 2], file: &Log<(usize, u64)>) -> Branch {
    let branch = run.attach(|pipeline| {
        let (inputs, packets) = pipeline.merge("interleave");
        for (track, tee) in tees.iter().enumerate() {
            inputs.add(
                tee.branch(Loss::Never).then("encode", encoder(0, 3)).map(move |it| (track, it)),
            );
        }
        packets.sink("file", file.sink());
    });
    branch.unwrap()
}

fn recorded(times: std::ops::Range<u64>) -> Vec<(usize, u64)> {
    let both = times.step_by(10).flat_map(|time| [(0, time), (1, time)]);
    both.filter(|&(track, time)| track == 0 || time % 20 == 0).collect()
}

#[test]
fn a_recording_begins_and_ends_with_its_tracks_in_step_and_the_rest_goes_on() {
    let (sim, file) = (sim(2), Log::new());
    let (run, tees, preview) = camera(&sim);
    until(&sim, 505);
    let recording = record(&run, &tees, &file);
    until(&sim, 1005);
    assert_eq!(run.control().stats().stages.len(), 10);
    assert_eq!(sim.block_on(recording.detach()).unwrap().unwrap()["file"].items, 75);
    assert_eq!(file.values(), recorded(510..1010));
    assert!(file.has_finished() && file.is_dropped());
    assert_eq!(outcome(&sim, run).unwrap().stages.len(), 4);
    assert_eq!(preview.values(), steps(0..2000, 20));
}

#[test]
fn a_branch_that_is_left_or_comes_too_late_gets_the_end_of_the_stream() {
    let (sim, [file, empty]) = (sim(2), [Log::new(), Log::new()]);
    let (run, tees, _) = camera(&sim);
    until(&sim, 1505);
    drop(record(&run, &tees, &file));
    until(&sim, 3000);
    drop(record(&run, &tees, &empty));
    outcome(&sim, run).unwrap();
    assert_eq!((file.values(), empty.values()), (recorded(1510..2000), Vec::new()));
    assert!(file.has_finished() && empty.has_finished());
}

#[test]
fn a_branch_is_detached_in_a_pause_and_from_a_tee_that_has_fallen_silent() {
    for is_paused in [false, true] {
        let (sim, file) = (sim(2), Log::new());
        let pipeline = Pipeline::new(&sim, ms(50));
        let (_port, silent) = pipeline.port("silent").unwrap();
        let tees = [pipeline.source("film", Film(60_000)).tee(), silent.tee()];
        let run = pipeline.start().unwrap();
        let recording = record(&run, &tees, &file);
        until(&sim, 105);
        is_paused.then(|| run.control().pause());
        sim.block_on(recording.detach()).unwrap().unwrap();
        assert!(file.has_finished() && file.values().len() == 11);
    }
}

#[test]
fn a_branch_that_fails_ends_alone_and_is_never_overlooked() {
    for is_awaited in [true, false] {
        let sim = sim(2);
        let (run, tees, preview) = camera(&sim);
        let full = |_: &Pipeline| {
            tees[1].branch(Loss::Never).for_each("disk", |_| Err("it is full".into()))
        };
        let branch = run.attach(full).unwrap();
        if is_awaited {
            assert_eq!(sim.block_on(branch.finish()).unwrap().unwrap_err().stage(), Some("disk"));
        }
        let error = outcome(&sim, run).err();
        assert_eq!(error.as_ref().and_then(|it| it.stage()), (!is_awaited).then_some("disk"));
        assert!(preview.has_finished() && preview.values().len() == 100);
    }
}

#[test]
fn a_failure_before_the_tee_leaves_a_recording_unfinished() {
    let (sim, file) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(50));
    let check = |it: Item<u64>| if it.value < 300 { Ok(it.value) } else { Err("unplugged".into()) };
    let tee = pipeline.source("film", Film(1000)).try_map("decode", check).tee();
    let run = pipeline.start().unwrap();
    let recording = record(&run, &[tee.clone(), tee], &file);
    assert_eq!(sim.block_on(recording.finish()).unwrap().unwrap_err().stage(), Some("decode"));
    assert!(!file.has_finished() && file.is_dropped());
}

#[test]
fn a_branch_that_is_built_wrongly_disturbs_nothing() {
    let sim = sim(2);
    let (run, tees, preview) = camera(&sim);
    let error =
        run.attach(|_| drop(tees[1].branch(Loss::Never).then("lost", work(0)))).unwrap_err();
    assert_eq!(
        (error.stage(), outcome(&sim, run).unwrap().to_dot().matches("->").count()),
        (Some("lost"), 2)
    );
    assert_eq!(preview.values().len(), 100);
}

#[test]
fn sources_join_and_leave_a_running_mixer() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(20));
    let (inputs, blocks) = pipeline.join("mix");
    blocks.map(|voices| voices.len()).sink("speaker", log.sink());
    inputs.add(pipeline.iter("host", every(10, 8)));
    let run = pipeline.start().unwrap();
    until(&sim, 15);
    let guest = run.attach(|it| inputs.add(it.iter("guest", items(steps(20..900, 10))))).unwrap();
    until(&sim, 45);
    sim.block_on(guest.detach()).unwrap().unwrap();
    drop(inputs);
    outcome(&sim, run).unwrap();
    assert_eq!(
        log.timed(),
        Vec::from_iter(steps(0..80, 10).into_iter().zip([1, 1, 2, 2, 2, 1, 1, 1]))
    );
}

#[test]
fn a_branch_that_only_connects_a_tee_to_a_mixer_can_be_detached() {
    let (sim, log) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(20));
    let (microphone, (inputs, blocks)) =
        (pipeline.iter("microphone", every(10, 9)).tee(), pipeline.merge("mix"));
    blocks.sink("speaker", log.sink());
    let run = pipeline.start().unwrap();
    until(&sim, 15);
    let unmuted = run.attach(|_| inputs.add(microphone.branch(Loss::Never))).unwrap();
    until(&sim, 45);
    sim.block_on(unmuted.detach()).unwrap().unwrap();
    drop(inputs);
    outcome(&sim, run).unwrap();
    assert_eq!(log.values(), [20, 30, 40]);
}

#[test]
fn a_bad_timestamp_at_a_tee_does_not_empty_later_recordings() {
    let (sim, file) = (sim(1), Log::new());
    let pipeline = Pipeline::new(&sim, ms(20));
    let corrupt = pipeline.iter("camera", every(10, 6)).section("corrupt", |io| {
        while let Some(item) = io.receive()? {
            io.send(if item.value == 10 { ms(1 << 40) } else { item.time }, item.value)?;
        }
        Ok(())
    });
    let (frames, run) = (corrupt.tee(), pipeline.start().unwrap());
    until(&sim, 25);
    run.attach(|_| frames.branch(Loss::Never).sink("file", file.sink())).unwrap();
    outcome(&sim, run).unwrap();
    assert_eq!(file.values(), [30, 40, 50]);
}

#[test]
fn a_seek_does_not_wait_for_the_source_of_a_branch_that_is_ending() {
    let (sim, log) = (sim(2), Log::new());
    let pipeline = Pipeline::new(&sim, ms(20));
    pipeline.source("film", Film(300)).paced(ms(0)).sink("screen", log.sink());
    let run = pipeline.start().unwrap();
    let jingle = run.attach(|pipeline| {
        let slow_file = pipeline.source("jingle", Film(30)).section::<()>("file", |io| {
            while io.receive()?.is_some() {}
            assert!(io.finish()?);
            Ok(cool_jazz::section::wait(cool_jazz::time::sleep(ms(200)))?)
        });
        slow_file.end();
    });
    until(&sim, 105);
    run.control().seek(ms(200)).unwrap();
    sim.block_on(jingle.unwrap().detach()).unwrap().unwrap();
    outcome(&sim, run).unwrap();
    assert_eq!(log.timed().last(), Some(&(215, 290)));
}

#[test]
fn a_source_learns_of_its_detach_a_stop_and_an_abort() {
    type Check = Box<dyn Fn() -> bool + Send>;
    struct Silent(mpsc::Sender<Check>);

    impl Source for Silent {
        type Out = ();

        async fn play(&mut self, _: Duration, feed: &mut Feed<()>) -> Result<()> {
            let _ = self.0.send(Box::new(feed.ending()));
            std::future::pending().await
        }
    }

    for end in [Control::stop, Control::abort] {
        let (sim, (sender, checks)) = (sim(1), mpsc::channel());
        let add = |it: &Pipeline| {
            it.source("silent", Silent(sender.clone())).for_each("sink", |_| Ok(()))
        };
        let pipeline = Pipeline::new(&sim, ms(50));
        add(&pipeline);
        let run = pipeline.start().unwrap();
        until(&sim, 10);
        let branch = run.attach(add).unwrap();
        until(&sim, 20);
        let checks = Vec::from_iter(checks.try_iter());
        let answers = || Vec::from_iter(checks.iter().map(|is_ending| is_ending()));
        assert_eq!(answers(), [false, false]);
        sim.block_on(branch.detach()).unwrap().unwrap();
        assert_eq!(answers(), [false, true]);
        end(&run.control());
        assert_eq!(answers(), [true, true]);
    }
}

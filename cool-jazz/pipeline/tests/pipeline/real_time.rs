//! Races that only real kernel threads have. Nothing here bounds a time.

use std::time::Duration;

use cool_jazz::{Handle, Result, Runtime, time};
use cool_jazz_pipeline::{Loss, Pipeline, Run, Tee};

use crate::support::*;

const PATIENCE: Duration = Duration::from_secs(120);

/// Every kind of stage, behind a source that would go on for days.
fn build(
    runtime: &Handle,
    is_offline: bool,
    log: &Log<(Option<u64>, Option<u64>)>,
) -> (Run, Tee<u64>) {
    let pipeline =
        if is_offline { Pipeline::offline(runtime) } else { Pipeline::new(runtime, ms(5)) };
    let frames = pipeline.source("film", Film(1 << 30)).parallel("decode", 3, || work(0)).tee();
    let held = frames.branch(Loss::Never).then("hold", encoder(0, 20)).section("copy", |io| {
        while let Some(item) = io.receive()? {
            io.send(item.time, item.value)?;
        }
        Ok(())
    });
    frames
        .branch(Loss::Never)
        .map(|it| it)
        .join("join", held)
        .paced(ms(1))
        .sink("sink", log.sink());
    (pipeline.start().unwrap(), frames)
}

#[test]
fn controls_at_any_moment_neither_hang_nor_lose_anything() -> Result<()> {
    let runtime = Runtime::builder().processors(2).build()?;
    for seed in 0..std::env::var("ROUNDS").map_or(Ok(40), |it| it.parse())? {
        let (mut random, log, is_offline) =
            (fastrand::Rng::with_seed(seed), Log::new(), seed % 4 > 0);
        let (run, frames) = build(&runtime, is_offline, &log);
        let (control, mut recordings) = (run.control(), Vec::new());
        let round = async {
            for _ in 0..20 {
                time::sleep(Duration::from_micros(random.u64(..2000))).await;
                match random.u8(..6) {
                    0 => control.seek(ms(100 * random.u64(..1000)))?,
                    1 => control.pause(),
                    2 | 3 => control.resume(),
                    4 => {
                        let file = Log::new();
                        let branch =
                            run.attach(|_| frames.branch(Loss::Never).sink("file", file.sink()));
                        recordings.push((branch?, file));
                    }
                    _ => {
                        let Some((branch, file)) = recordings.pop() else { continue };
                        branch.detach().await?;
                        assert!(file.has_finished());
                    }
                }
            }
            control.stop();
            run.finish().await
        };
        runtime
            .block_on(time::timeout(PATIENCE, round))
            .map_err(|_| format!("{seed} hangs:\n{}", control.stats()))??;
        assert!(log.has_finished() && recordings.iter().all(|(_, file)| file.has_finished()));
        if is_offline {
            let is_whole = |pair: &[(Option<u64>, Option<u64>)]| {
                let next = pair[1].0.unwrap_or(1);
                pair[1].0 == pair[1].1
                    && (pair[0].0.map(|it| it + 10) == Some(next) || next.is_multiple_of(100))
            };
            assert_eq!(log.values().windows(2).find(|it| !is_whole(it)), None, "{seed}");
        }
    }
    Ok(())
}

#[test]
fn a_runtime_that_is_dropped_is_the_pipelines_error() -> Result<()> {
    let (runtime, other) = (Runtime::builder().build()?, Runtime::builder().build()?);
    let (run, _) = build(&runtime, false, &Log::new());
    drop(runtime);
    let error = other.block_on(time::timeout(PATIENCE, run.finish()))?.unwrap_err();
    assert!(error.stage().is_some(), "{error}");
    Ok(())
}

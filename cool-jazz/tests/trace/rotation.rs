//! A recording that is left on: its bounds, restarts, and errors that pass.

use std::fs::{self, Permissions};
use std::os::unix::fs::{PermissionsExt, symlink};
use std::path::{Path, PathBuf};
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::trace::Recorder;
use cool_jazz::{Runtime, Simulation};

use crate::recorder::{chatter, count, misses};
use crate::support::{Outcome, ms, real, sim};
use crate::{entries, scratch};

const HOUR: u64 = 3600;
const DAY: u64 = 24 * HOUR;

/// The contents of `path`, `path.1` and so on. They are whole, and alone in their folder.
fn files(path: &Path) -> Vec<Vec<u8>> {
    let count = fs::read_dir(path.parent().unwrap()).unwrap().count();
    let name = |it: usize| if it == 0 { path.into() } else { path.with_extension(it.to_string()) };
    let files: Vec<_> = (0..count).map(|it| fs::read::<PathBuf>(name(it)).unwrap()).collect();
    assert!(files.iter().all(|bytes| entries(bytes).1));
    files
}

/// The labels of the misses in each file.
fn misses_by_file(path: &Path) -> Vec<String> {
    files(path).iter().map(|bytes| misses(bytes).join(", ")).collect()
}

/// At `second`, a job begins that will be `late` milliseconds late.
fn miss(sim: &Simulation, second: u64, late: u64, label: &str) -> Outcome {
    sim.run_until(Time::ZERO + Duration::from_secs(second))?;
    let job = sim.task("job").deadline(ms(1)).label(label);
    sim.block_on(job.spawn(time::work(ms(1 + late)))?)??;
    Ok(())
}

fn simulation() -> Simulation {
    Runtime::builder().simulate(0).unwrap()
}

/// One run, with one miss.
fn run(recorder: Recorder, label: &str) -> Outcome {
    let sim = simulation();
    let recording = recorder.start(&sim)?;
    miss(&sim, 0, 1, label)?;
    Ok(recording.finish().map(drop)?)
}

#[test]
fn a_month_of_events_stays_within_its_bound_and_ends_with_the_latest() -> Outcome {
    let ((_folder, path), sim) = (scratch(), simulation());
    let recording = Recorder::to_file(&path).max_file_size(128 << 10).start(&sim)?;
    let labels: Vec<_> = (0..30 * 24 * 6).map(|it| it.to_string()).collect();
    for (label, second) in labels.iter().zip((0..).step_by(600)) {
        miss(&sim, second, 1, label)?;
    }
    assert_eq!(recording.finish()?.lost, 0);
    let files = files(&path);
    assert_eq!(files.len(), 5);
    assert!(files.iter().all(|bytes| bytes.len() <= 128 << 10));
    let kept: Vec<_> = files.iter().rev().flat_map(|bytes| misses(bytes)).collect();
    assert!((1000..labels.len()).contains(&kept.len()), "{}", kept.len());
    assert_eq!(kept, labels[labels.len() - kept.len()..]);
    Ok(())
}

#[test]
fn a_month_of_misses_leaves_the_worst_of_all_and_the_worst_of_each_day() -> Outcome {
    let ((_folder, path), sim) = (scratch(), simulation());
    let recording = Recorder::on_miss(&path).start(&sim)?;
    let mut expected = vec!["minute".to_owned(), "hour".to_owned()];
    for (second, late, label) in [(0, 500, "start-up"), (2, 400, "minute"), (70, 300, "hour")] {
        miss(&sim, second, late, label)?;
    }
    for day in 0..31 {
        miss(&sim, day * DAY + 2 * HOUR, 1, "slight")?;
        miss(&sim, day * DAY + 3 * HOUR, 100 - day, &format!("day {day}"))?;
        expected.push(format!("slight, day {day}"));
    }
    assert_eq!(recording.finish()?.lost, 0);
    expected.push("start-up".to_owned());
    expected.reverse();
    assert_eq!(misses_by_file(&path), expected);
    Ok(())
}

#[test]
fn a_period_takes_one_file_and_the_worst_miss_outlasts_the_others() -> Outcome {
    let ((_folder, path), sim) = (scratch(), simulation());
    let recording = Recorder::on_miss(&path).capacity(0).max_files(3).start(&sim)?;
    for (day, late, label, expected) in [
        (1, 5, "a", &["a"][..]),
        (2, 1, "b", &["a", "b"]),
        (2, 2, "c", &["a", "c"]),
        (2, 9, "d", &["d", "a"]),
        (3, 1, "e", &["d", "e", "a"]),
        (4, 1, "f", &["d", "f", "e"]),
    ] {
        miss(&sim, day * DAY, late, label)?;
        sim.block_on(chatter(&sim, 5_000))??;
        assert_eq!(misses_by_file(&path), expected);
    }
    Ok(recording.finish().map(drop)?)
}

#[test]
fn with_one_file_only_the_worst_miss_is_ever_written() -> Outcome {
    let ((_folder, path), sim) = (scratch(), simulation());
    let recording = Recorder::on_miss(&path).capacity(0).max_files(1).start(&sim)?;
    for (day, late, label) in [(0, 9, "worst"), (1, 1, "slight")] {
        miss(&sim, day * DAY, late, label)?;
        sim.block_on(chatter(&sim, 5_000))??;
    }
    assert_eq!((recording.finish()?.dumps, misses_by_file(&path)), (1, vec!["worst".into()]));
    Ok(())
}

#[test]
fn a_restart_moves_earlier_runs_aside_as_far_as_there_is_room() -> Outcome {
    let recorders: [fn(PathBuf) -> Recorder; 2] = [Recorder::to_file, Recorder::on_miss];
    for recorder in recorders {
        for (max_files, expected) in
            [(1, &["d"][..]), (3, &["d", "c", "b"]), (9, &["d", "c", "b", "a"])]
        {
            let (_folder, path) = scratch();
            // An empty file is not worth keeping.
            fs::write(&path, "")?;
            for label in ["a", "b", "c", "d"] {
                run(recorder(path.clone()).max_files(max_files), label)?;
            }
            assert_eq!(misses_by_file(&path), expected);
        }
    }
    Ok(())
}

#[test]
fn a_link_stays_a_link_and_a_private_trace_stays_private() -> Outcome {
    let ((_folder, path), (_other, link)) = (scratch(), scratch());
    symlink(&path, &link)?;
    let sim = sim();
    let recording = Recorder::to_file(&link).max_file_size(0).start(&sim)?;
    fs::set_permissions(&path, Permissions::from_mode(0o600))?;
    chatter(&sim, 5_000);
    sim.run();
    recording.finish()?;
    assert_eq!((link.is_symlink(), files(&path).len()), (true, 5));
    assert_eq!(fs::metadata(&path)?.permissions().mode() & 0o777, 0o600);
    Ok(())
}

#[test]
fn what_is_no_plain_file_is_never_renamed() -> Outcome {
    let ((folder, path), sim) = (scratch(), sim());
    assert!(std::process::Command::new("mkfifo").arg(&path).status()?.success());
    let pipe = path.clone();
    let drain = std::thread::spawn(move || fs::read(pipe));
    let recording = Recorder::to_file(&path).max_file_size(0).start(&sim)?;
    chatter(&sim, 5_000);
    sim.run();
    assert_eq!(recording.finish()?.events, count(&drain.join().unwrap()?).0);
    assert_eq!((fs::read_dir(folder.path())?.count(), path.is_file()), (1, false));
    Ok(())
}

/// No file can be made beside `path` while `work` runs.
fn without_folder(path: &Path, work: impl FnOnce() -> Outcome) -> Outcome {
    let ((_other, away), folder) = (scratch(), path.parent().unwrap());
    fs::rename(folder, &away)?;
    work()?;
    Ok(fs::rename(away, folder)?)
}

#[test]
fn a_stream_goes_on_after_an_error_and_accounts_for_every_event() -> Outcome {
    let ((_folder, path), sim) = (scratch(), simulation());
    let recorder = Recorder::to_file(&path).capacity(0).max_file_size(0).max_files(99);
    let recording = recorder.start(&sim)?;
    without_folder(&path, || Ok(sim.block_on(chatter(&sim, 10_000))??))?;
    sim.block_on(chatter(&sim, 10))??;
    miss(&sim, 1, 1, "afterwards")?;
    let totals = recording.finish()?;
    let counts = files(&path).into_iter().map(|bytes| count(&bytes));
    let (held, lost) = counts.fold((0, 0), |sum, it| (sum.0 + it.0, sum.1 + it.1));
    assert!(lost > 0);
    assert_eq!((held + lost, lost), (totals.events, totals.lost));
    assert_eq!(misses_by_file(&path)[0], "afterwards");
    Ok(())
}

#[test]
fn the_worst_miss_waits_out_an_error_and_the_others_are_counted() -> Outcome {
    let ((_folder, path), sim) = (scratch(), simulation());
    let recording = Recorder::on_miss(&path).start(&sim)?;
    without_folder(&path, || {
        miss(&sim, 0, 9, "worst")?;
        miss(&sim, DAY, 1, "lost")
    })?;
    miss(&sim, 2 * DAY, 1, "afterwards")?;
    assert_eq!(recording.finish()?.lost, 1);
    assert_eq!(misses_by_file(&path), ["worst", "afterwards"]);
    Ok(())
}

#[test]
fn in_real_time_it_tries_again_unprompted() -> Outcome {
    let ((_folder, path), runtime) = (scratch(), real(1));
    let recording = Recorder::on_miss(&path).capacity(0).start(&runtime)?;
    let draft = path.with_extension(format!("{}.part", std::process::id()));
    // The first try fails, and removes what it takes for its draft.
    symlink(path.join("nowhere"), &draft)?;
    runtime.task("late").deadline(Time::ZERO).label("late").spawn(async {})?.blocking()?;
    while recording.totals().dumps == 0 {
        std::thread::sleep(ms(5));
    }
    assert_eq!(misses_by_file(&path), ["late"]);
    Ok(())
}

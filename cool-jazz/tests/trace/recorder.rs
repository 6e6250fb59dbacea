//! Where events go, and what happens when they cannot.

use std::fs;
use std::io::{ErrorKind, Read};
use std::os::fd::AsRawFd;

use cool_jazz::time::{self, Time};
use cool_jazz::trace::Recorder;
use cool_jazz::trace::format::{Entry, Kind, Reader};
use cool_jazz::{Flow, Handle, JoinHandle, Port};

use crate::support::{Outcome, Rig, by_urgency, ms, real, sim};
use crate::{entries, scratch};

/// Each yield is two events, so that 20,000 go many times round the smallest ring.
pub(crate) fn chatter(runtime: &Handle, yields: u32) -> JoinHandle<()> {
    let task = async move {
        for _ in 0..yields {
            cool_jazz::yield_now().await;
        }
    };
    runtime.task("chatter").spawn(task).unwrap()
}

/// How many events a trace holds, and how many it says are lost.
pub(crate) fn count(bytes: &[u8]) -> (u64, u64) {
    entries(bytes).0.iter().fold((0, 0), |(held, lost), (_, entry)| match entry {
        Entry::Event(..) => (held + 1, lost),
        Entry::Lost(count) => (held, lost + count),
        _ => (held, lost),
    })
}

pub(crate) fn misses(bytes: &[u8]) -> Vec<&str> {
    let labels = entries(bytes).0.into_iter().filter_map(|(_, entry)| match entry {
        Entry::Event(_, Kind::Miss { label, .. }) => label,
        _ => None,
    });
    labels.collect()
}

#[test]
fn a_simulation_loses_nothing_however_small_its_ring() -> Outcome {
    let ((_folder, path), sim) = (scratch(), sim());
    let recording = Recorder::to_file(&path).capacity(0).start(&sim)?;
    chatter(&sim, 20_000);
    sim.run();
    let totals = recording.finish()?;
    assert!(totals.events > 40_000);
    assert_eq!((count(&fs::read(path)?), totals.lost), ((totals.events, 0), 0));
    Ok(())
}

#[test]
fn a_file_that_takes_nothing_holds_up_no_handler_and_the_losses_are_counted() -> Outcome {
    let (runtime, (mut reader, writer)) = (real(1), std::io::pipe()?);
    let path = format!("/proc/self/fd/{}", writer.as_raw_fd());
    let recording = Recorder::to_file(path).capacity(0).start(&runtime)?;
    drop(writer);
    chatter(&runtime, 20_000).blocking()?;
    let drain = std::thread::spawn(move || {
        let mut bytes = Vec::new();
        reader.read_to_end(&mut bytes).map(|_| bytes)
    });
    let totals = recording.finish()?;
    assert!(totals.lost > 0);
    assert_eq!(count(&drain.join().unwrap()?), (totals.events - totals.lost, totals.lost));
    Ok(())
}

#[test]
fn a_file_can_be_read_while_it_is_written() -> Outcome {
    let ((_folder, path), runtime) = (scratch(), real(2));
    let _recording = Recorder::to_file(&path).start(&runtime)?;
    runtime.task("late").deadline(Time::ZERO).label("late").spawn(async {})?.blocking()?;
    while misses(&fs::read(&path)?) != ["late"] {
        std::thread::sleep(ms(5));
    }
    assert!(!entries(&fs::read(&path)?).1);
    Ok(())
}

#[test]
fn a_dump_holds_the_last_moments_and_names_their_threads() -> Outcome {
    let ((_folder, path), sim) = (scratch(), sim());
    let recording = Recorder::in_memory().capacity(0).start(&sim)?;
    chatter(&sim, 20_000);
    sim.run();
    recording.dump(&path)?;
    let (bytes, totals) = (fs::read(path)?, recording.finish()?);
    let mut reader = Reader::new(&bytes)?;
    assert!(matches!(reader.by_ref().last(), Some((_, Entry::Event(_, Kind::End {})))));
    assert_eq!((reader.threads[0].name, reader.is_whole, totals.lost), (Some("chatter"), true, 0));
    assert!((64 << 10..=128 << 10).contains(&bytes.len()));
    Ok(())
}

#[test]
fn only_the_worst_miss_is_kept_however_long_ago() -> Outcome {
    let ((folder, path), sim) = (scratch(), sim());
    let recording = Recorder::on_miss(&path).capacity(0).start(&sim)?;
    for (label, cost) in [("timely", 1), ("bad", 3), ("worst", 9), ("also bad", 4)] {
        sim.task("job").deadline(ms(2)).label(label).spawn(time::work(ms(cost)))?;
        sim.run();
        chatter(&sim, 10_000);
        sim.run();
        assert_eq!(path.exists(), label != "timely");
    }
    let totals = recording.finish()?;
    assert_eq!((misses(&fs::read(path)?), totals.dumps, totals.lost), (vec!["worst"], 2, 0));
    assert_eq!(fs::read_dir(folder.path())?.count(), 1);
    Ok(())
}

#[test]
fn a_miss_in_real_time_is_written_while_the_program_runs() -> Outcome {
    let ((_folder, path), runtime) = (scratch(), real(1));
    let recording = Recorder::on_miss(&path).start(&runtime)?;
    runtime.task("late").deadline(Time::ZERO).label("late").spawn(async {})?.blocking()?;
    while recording.totals().dumps == 0 {
        std::thread::sleep(ms(5));
    }
    assert_eq!(misses(&fs::read(path)?), ["late"]);
    Ok(())
}

#[test]
fn a_recording_that_cannot_start_says_why_and_spoils_nothing() -> Outcome {
    let ((folder, path), runtime) = (scratch(), real(1));
    let nowhere = path.join("nowhere");
    for recorder in [Recorder::to_file(&nowhere), Recorder::on_miss(&nowhere)] {
        let error = recorder.start(&runtime).unwrap_err().to_string();
        assert!(error.contains("nowhere") && error.contains("No such file"), "{error}");
    }
    assert!(Recorder::on_miss(folder.path()).start(&runtime).is_err());
    let error = Recorder::in_memory().capacity(usize::MAX).start(&runtime).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::OutOfMemory);

    let first = Recorder::in_memory().start(&runtime)?;
    fs::write(&path, "precious")?;
    let error = Recorder::to_file(&path).start(&runtime).unwrap_err();
    assert_eq!(
        (error.kind(), &*fs::read_to_string(&path)?),
        (ErrorKind::AlreadyExists, "precious")
    );
    drop(first);

    let second = Recorder::to_file(&path).start(&runtime)?;
    chatter(&runtime, 1).blocking()?;
    drop(runtime);
    assert_eq!(second.finish()?.events, count(&fs::read(path)?).0);
    Ok(())
}

#[test]
fn a_file_that_fails_later_is_an_error_at_the_finish() -> Outcome {
    let (sim, (reader, writer)) = (sim(), std::io::pipe()?);
    let recording =
        Recorder::to_file(format!("/proc/self/fd/{}", writer.as_raw_fd())).start(&sim)?;
    drop(reader);
    chatter(&sim, 10);
    sim.run();
    assert_eq!(recording.finish().unwrap_err().kind(), ErrorKind::BrokenPipe);
    Ok(())
}

#[test]
fn no_short_cut_goes_unrecorded_once_a_recording_has_begun() -> Outcome {
    const HOPS: u32 = 5_000;
    let ((_folder, path), runtime) = (scratch(), Rig::new(by_urgency().processors(1).build()?));
    let ping = runtime.thread("ping").prepare()?;
    let pong =
        runtime.thread("pong").spawn_fn(ping.port(), async |ping: &mut Port<u32>, ball, _| {
            ping.send(ball).await?;
            Ok(Flow::Continue)
        })?;
    // It begins in the middle of a step, after many that have taken the short cuts.
    let ping = ping.spawn_fn((pong.port(), None), async |(pong, recording), ball, cx| {
        match ball {
            HOPS => *recording = Some(Recorder::in_memory().start(&cx.runtime())?),
            _ if ball == 2 * HOPS => return Ok(Flow::Stop),
            _ => {}
        }
        pong.send(ball + 1).await?;
        Ok(Flow::Continue)
    });
    ping.port().send(0).blocking()?;
    runtime.block_on(ping.join())?.1.unwrap().dump(&path)?;

    let bytes = fs::read(path)?;
    let letters = entries(&bytes).0.into_iter().filter_map(|(_, entry)| match entry {
        Entry::Event(_, Kind::Send { sender: Some(_), parent: Some(_), .. }) => Some('S'),
        Entry::Event(_, Kind::Ready { .. }) => Some('R'),
        Entry::Event(_, Kind::Finish { .. }) => Some('F'),
        Entry::Event(_, Kind::Pause { .. }) => Some('P'),
        Entry::Event(_, Kind::Dispatch { .. }) => Some('D'),
        Entry::Event(_, Kind::Take { .. }) => Some('T'),
        _ => None,
    });
    // A slice can end anywhere, which adds to the others.
    let letters: String = letters.collect();
    assert_eq!(letters.matches('S').count(), 2 * HOPS as usize);
    assert_eq!(letters.matches('F').count(), 2 * HOPS as usize + 1);
    assert!(letters.matches("SRFPDT").count() > HOPS as usize);
    Ok(())
}

//! The end of a runtime that has suspended sections.

use std::future::pending;
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, mpsc};
use std::thread::panicking;

use cool_jazz::section::Reader;
use cool_jazz::{Runtime, blocking, section, time};
use futures::channel::oneshot;

use crate::support::{Log, Outcome, ms, on_drop, sim, watchdog};
use crate::worlds::{everywhere, kernel_thread, pool};

#[test]
fn suspended_sections_run_to_their_end_at_home_before_the_runtime_is_gone() -> Outcome {
    let (log, kept) = (Log::default(), Mutex::new(Vec::new()));
    everywhere(async |runtime| {
        let pool = pool(runtime, 1);
        let pooled = || runtime.thread::<()>("pooled").home(&pool);
        for thread in [runtime.thread("own"), pooled(), pooled()] {
            let (log, (start, started)) = (log.clone(), oneshot::channel());
            let section = thread.spawn_section(move |s| {
                let home = kernel_thread();
                start.send(()).unwrap();
                let is_stopped = s.receive().is_err() && s.wait(time::sleep(ms(1))).is_err();
                log.note(is_stopped && !panicking() && kernel_thread() == home);
                Ok(())
            })?;
            kept.lock().unwrap().push(section);
            started.await?;
        }
        Ok(())
    })?;
    assert_eq!(log.take(), ["true"; 4 * 3].join(" "));
    for section in kept.into_inner()? {
        assert!(section.port().send(()).try_now().unwrap_err().is_closed());
        assert!(section.join().is_finished());
    }
    Ok(())
}

#[test]
fn a_section_that_has_not_started_is_dropped_unrun() -> Outcome {
    let sim = sim();
    let (log, ran, dropped) = (sim.log.clone(), sim.log.clone(), sim.log.clone());
    let captured = on_drop(move || dropped.note("dropped"));
    let section = sim.thread::<()>("late").spawn_section(move |_| {
        ran.note("ran");
        Ok(captured)
    })?;
    drop(sim);
    assert_eq!(log.take(), "dropped");
    assert!(section.join().blocking().is_err_and(|error| error.is_cancelled()));
    Ok(())
}

#[test]
fn a_section_that_panics_when_stopped_does_not_strand_its_neighbours() -> Outcome {
    let log = Log::default();
    everywhere(async |runtime| {
        let pool = pool(runtime, 1);
        for _ in 0..2 {
            let (log, (start, started)) = (log.clone(), oneshot::channel());
            runtime.thread::<()>("careless").home(&pool).spawn_section(move |s| {
                let _local = on_drop(move || log.note("dropped"));
                start.send(()).unwrap();
                s.wait(pending::<()>()).unwrap();
                Ok(())
            })?;
            started.await?;
        }
        Ok(())
    })?;
    assert_eq!(log.take(), ["dropped"; 4 * 2].join(" "));
    Ok(())
}

#[test]
fn a_section_can_start_nothing_once_the_runtime_is_shutting_down() -> Outcome {
    let log = Log::default();
    everywhere(async |runtime| {
        let (log, (start, started)) = (log.clone(), oneshot::channel());
        runtime.spawn(section(move |s| {
            start.send(()).unwrap();
            s.wait(pending::<()>()).unwrap_err();
            let late = s.context().runtime().thread::<()>("late").spawn_section(|_| Ok(()));
            log.note(late.is_err_and(|error| error.is_closed()));
            Ok(())
        }))?;
        Ok(started.await?)
    })?;
    assert_eq!(log.take(), "true true true true");
    Ok(())
}

#[test]
fn a_section_that_outstays_the_limit_is_named_and_keeps_its_stack() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().processors(1).build()?);
    let ((report, reports), (release, released)) = (mpsc::channel(), mpsc::channel());
    runtime.thread::<()>("stuck").spawn_section(move |s| {
        let local = std::hint::black_box([7_u32; 1000]);
        report.send(0)?;
        blocking(|| released.recv())?;
        s.wait(pending::<()>()).unwrap_err();
        Ok(report.send(local.iter().sum())?)
    })?;
    reports.recv()?;
    let error = runtime.shutdown(ms(20)).unwrap_err();
    assert_eq!(Vec::from_iter(error.threads()), [Some("stuck")]);
    release.send(())?;
    assert_eq!(reports.recv()?, 7000);
    Ok(())
}

#[test]
fn a_shutdown_that_runs_out_of_time_names_no_task_of_its_own() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().processors(1).build()?);
    let (report, reports) = mpsc::channel();
    let is_released = Arc::new(AtomicBool::new(false));
    let flag = is_released.clone();
    // It holds the only processor, so no task that the shutdown spawns can end.
    runtime.thread::<()>("hog").preemptible(false).spawn_section(move |_| {
        let _protection = cool_jazz::thread::protect();
        report.send(())?;
        while !flag.load(Ordering::Acquire) {
            std::hint::spin_loop();
        }
        Ok(())
    })?;
    reports.recv()?;
    let outcome = runtime.shutdown(ms(20));
    is_released.store(true, Ordering::Release);
    assert_eq!(Vec::from_iter(outcome.unwrap_err().threads()), [Some("hog")]);
    Ok(())
}

#[test]
fn a_section_can_drop_its_own_runtime() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().processors(1).build()?);
    let (report, reports) = mpsc::channel();
    let owner = runtime.thread::<Runtime>("owner").spawn_section(move |s| {
        drop(s.receive()?);
        Ok(report.send(s.wait(pending::<()>()).is_err())?)
    })?;
    owner.port().send(runtime).try_now()?;
    assert!(reports.recv()?);
    Ok(())
}

#[test]
fn a_section_that_never_has_to_suspend_still_learns_that_it_is_to_stop() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().processors(1).build()?);
    let (report, reports) = mpsc::channel();
    let endless = || {
        let report = report.clone();
        section(move |_| {
            report.send("started")?;
            io::copy(&mut Reader::new(futures::io::repeat(0)), &mut io::sink()).unwrap_err();
            Ok(report.send("stopped")?)
        })
    };
    let mut dropped = Box::pin(endless());
    assert!(runtime.block_on(async { futures::poll!(&mut dropped) }).is_pending());
    assert_eq!(reports.recv()?, "started");
    drop(dropped);
    assert_eq!(reports.recv()?, "stopped");

    runtime.spawn(endless())?;
    assert_eq!(reports.recv()?, "started");
    drop(runtime);
    assert_eq!(reports.try_recv()?, "stopped");
    Ok(())
}

//! Spare activations: made ahead of need, retired when idle, and capped.

use std::sync::atomic::Ordering::SeqCst;

use cool_jazz::{Result, Runtime, blocking};

use crate::child::in_child;
use crate::hog::*;
use crate::mocks::KERNEL_THREADS_LEFT;
use crate::support::*;
use crate::system;

/// Hogs that each preempt the one before, and so tie up an activation each.
fn nest(runtime: &Runtime, depth: usize) -> Vec<Hog> {
    (0..depth as i32).map(|priority| Hog::at(runtime, priority)).collect()
}

#[test]
fn spares_are_made_ahead_of_need_and_retire_when_idle() {
    in_child(|| {
        let runtime = start(strict(1));
        wait_until(|| runtime.status().spares >= 2);
        let (at_rest, kernel_threads) = (runtime.status(), system::kernel_threads().len());
        let hogs = nest(&runtime, 12);
        wait_until(|| runtime.status().spares >= 2);
        assert!(runtime.status().activations >= 14);
        hogs.into_iter().rev().try_for_each(Hog::finish)?;

        wait_until(|| system::kernel_threads().len() <= kernel_threads);
        assert_eq!(runtime.status().activations, at_rest.activations);
        nest(&runtime, 12).into_iter().rev().try_for_each(Hog::finish)
    });
}

#[test]
fn at_the_cap_handlers_keep_their_processors_and_the_runtime_says_so_once() {
    let errors = in_child(|| {
        let runtime = start(strict(1).max_activations(3));
        for _ in 0..2 {
            let mut hogs = nest(&runtime, 3);
            let shortages = runtime.status().shortages;
            let urgent = runtime.task("urgent").priority(9).spawn(async {})?;
            wait_until(|| runtime.status().shortages > shortages);
            hogs[2].let_compute(ms(50));
            assert!(!urgent.is_finished());
            assert_eq!((runtime.status().activations, runtime.status().spares), (3, 0));
            hogs.pop().unwrap().finish()?;
            urgent.blocking()?;
            hogs.into_iter().rev().try_for_each(Hog::finish)?;
        }
        Ok(())
    });
    assert_eq!(errors.matches("all 3 activations are in use").count(), 1, "{errors}");
}

#[test]
fn slices_leave_spares_for_urgent_work() -> Outcome {
    let runtime = start(Runtime::builder().processors(1).max_activations(8));
    let first = Hog::at(&runtime, 0);
    let (stop, stopped) = Flag::pair();
    let _stop = on_drop(move || stop.set());
    for stopped in [(); 20].map(|()| stopped.clone()) {
        runtime.spawn(async move { stopped.spin() })?;
    }
    wait_until(|| runtime.status().preemptions + runtime.status().undeclared_blocks >= 2);
    // Time enough for slices to have started all twenty, had nothing limited them.
    std::thread::sleep(ms(300));
    let urgent = [1, 2].map(|priority| Hog::at(&runtime, priority));
    assert_running([&first, &urgent[0], &urgent[1]], [false, false, true]);
    Ok(())
}

#[test]
fn work_that_finds_every_activation_blocked_runs_when_one_returns() -> Outcome {
    let runtime = start(strict(1).max_activations(2));
    let (release, released) = Flag::pair();
    let call = |released: Flag| async move { blocking(|| released.wait()) };
    let tasks = (0..6).map(|_| runtime.spawn(call(released.clone())));
    let tasks = tasks.collect::<Result<Vec<_>, _>>()?;
    wait_until(|| runtime.status().shortages > 0);
    release.set();
    tasks.into_iter().try_for_each(|task| task.blocking())?;
    assert_eq!(runtime.status().activations, 2);
    Ok(())
}

#[test]
fn a_home_that_finds_no_spare_for_more_urgent_work_goes_on_with_its_own() -> Outcome {
    let runtime = start(strict(1).max_activations(1));
    let (release, released) = Flag::pair();
    let section = runtime.thread::<()>("section").spawn_section(move |s| {
        s.receive()?;
        let urgent = s.context().runtime().task("urgent").priority(1).spawn(async {})?;
        s.wait(cool_jazz::yield_now())?;
        release.set();
        Ok(urgent)
    })?;
    let port = section.port();
    runtime.spawn(async move {
        blocking(|| {
            port.send(()).try_now().unwrap();
            released.wait();
        });
    })?;
    Ok(section.join().blocking()?.blocking()?)
}

#[test]
fn a_refused_kernel_thread_is_counted_and_asked_for_again_while_the_handler_carries_on() {
    in_child(|| {
        let runtime = start(strict(1));
        KERNEL_THREADS_LEFT.store(0, SeqCst);
        let hogs = nest(&runtime, runtime.status().activations);
        let urgent = runtime.task("urgent").priority(99).spawn(async {})?;
        wait_until(|| runtime.status().shortages > 0 && runtime.status().failed_starts > 1);
        hogs.last().unwrap().let_compute(ms(20));
        assert!(!urgent.is_finished());
        KERNEL_THREADS_LEFT.store(usize::MAX, SeqCst);
        Ok(urgent.blocking()?)
    });
}

#[test]
fn a_runtime_that_gets_no_kernel_thread_is_an_error() {
    in_child(|| {
        KERNEL_THREADS_LEFT.store(0, SeqCst);
        let error = strict(2).build().unwrap_err().to_string();
        assert!(error.starts_with("cannot start a processor: "), "{error}");
        Ok(())
    });
}

#[test]
fn a_cap_below_the_number_of_processors_is_refused() {
    let error = strict(3).max_activations(2).build().unwrap_err();
    assert_eq!(error.to_string(), "3 processors need as many activations, but the cap is 2");
    assert!(Runtime::builder().max_activations(0).build().is_err());
    assert!(start(strict(1).max_activations(2)).set_processors(3).is_err());
}

//! What a runtime asks of the system, and what it reports. What is granted depends on who runs the
//! tests, so each finds that out by asking too. No handler computes at a real-time priority.

use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Barrier};

use cool_jazz::{Grant, Result, Runtime, blocking};

use crate::child::in_child;
use crate::hog::*;
use crate::limits::exercise;
use crate::mocks::STARVES_ORDINARY_STARTS;
use crate::support::*;
use crate::system;

#[track_caller]
fn assert_granted_if(is_allowed: bool, grant: Grant) {
    match grant {
        Grant::Granted if is_allowed => {}
        Grant::Refused(reason) if !is_allowed => assert!(reason.contains("os error"), "{reason}"),
        _ => panic!("allowed: {is_allowed}, but the status says: {grant}"),
    }
}

#[test]
fn by_default_only_preemption_is_asked_for() {
    let status = real(1).status();
    assert_eq!(status.preemption, Grant::Granted);
    for grant in [status.pinning, status.locked_memory, status.kernel_priority] {
        assert_eq!(grant, Grant::Off);
    }
}

#[test]
fn each_pinned_processor_takes_whichever_handler_it_runs_to_its_cpu() -> Outcome {
    let allowed = system::cpus();
    let cpus = [allowed[allowed.len() - 1], allowed[0]];
    let runtime = start(strict(3).pin(cpus));
    assert_eq!(runtime.status().pinning, Grant::Granted);
    for p in 0..3 {
        let hog = Hog::start(runtime.task("hog").affinity([p]));
        let urgent = runtime.task("urgent").priority(1).affinity([p]).spawn(async {
            let before = system::cpus();
            blocking(|| std::thread::sleep(ms(1)));
            (before, system::cpus())
        })?;
        let cpu = cpus[p % 2];
        assert_eq!(urgent.blocking()?, (vec![cpu], vec![cpu]));
        assert_eq!(system::status_of(hog.tid, "Cpus_allowed_list"), cpu.to_string());
        hog.finish()?;
    }
    assert_eq!(system::cpus(), allowed);
    Ok(())
}

#[test]
fn a_victim_that_goes_on_with_another_pinned_processor_moves_to_its_cpu() -> Outcome {
    let allowed = system::cpus();
    let cpus = [allowed[allowed.len() - 1], allowed[0]];
    let runtime = start(strict(2).pin(cpus));
    let lax = Hog::at(&runtime, 0);
    for p in [0, 1].repeat(10) {
        let _urgent = Hog::start(runtime.task("urgent").priority(1).affinity([p]));
        wait_until(|| system::status_of(lax.tid, "Cpus_allowed_list") == cpus[1 - p].to_string());
    }
    Ok(())
}

#[test]
fn a_real_time_signal_goes_without_perf_events() {
    let status = start(strict(1).signal(libc::SIGRTMIN() + 5)).status();
    assert!(status.perf_events.to_string().contains("real-time"), "{}", status.perf_events);
}

#[test]
fn pinning_to_a_cpu_that_does_not_exist_is_reported_and_nothing_is_pinned() -> Outcome {
    for cpu in [1_023, usize::MAX] {
        let runtime = start(strict(1).pin([cpu]));
        assert!(runtime.status().pinning.to_string().starts_with(&format!("refused (CPU {cpu}: ")));
        assert_eq!(runtime.spawn(async { system::cpus() })?.blocking()?, system::cpus());
    }
    Ok(())
}

/// Whether memory was locked, which the status must agree with.
fn lock_memory() -> Result<bool> {
    let runtime = start(strict(1).lock_memory(true));
    let is_locked = system::status_of(system::tid(), "VmLck") != "0 kB";
    assert_granted_if(is_locked, runtime.status().locked_memory);
    runtime.spawn(async {})?.blocking()?;
    assert_eq!(is_locked, system::try_to_lock_memory());
    Ok(is_locked)
}

#[test]
fn memory_is_locked_where_that_is_allowed() {
    in_child(|| lock_memory().map(drop));
}

#[test]
fn a_refusal_to_lock_memory_is_reported() {
    in_child(|| {
        system::forbid(libc::RLIMIT_MEMLOCK);
        lock_memory().map(|is_locked| assert!(!is_locked))
    });
}

/// The real-time priorities of a handler, and of a kernel thread and a program that it starts.
fn priorities(is_allowed: bool) -> Result<[i32; 3]> {
    let runtime = start(strict(1).kernel_priority(2));
    assert_granted_if(is_allowed, runtime.status().kernel_priority);
    let task = runtime.spawn(async {
        let kernel_thread =
            blocking(|| std::thread::spawn(system::kernel_priority).join().unwrap());
        let output = blocking(|| Command::new("cat").arg("/proc/self/stat").output())?;
        let program = String::from_utf8(output.stdout)?.split(' ').nth(39).unwrap().parse()?;
        Ok([system::kernel_priority(), kernel_thread, program])
    })?;
    assert_eq!(system::kernel_priority(), 0);
    task.blocking()?
}

#[test]
fn handlers_get_a_kernel_priority_where_that_is_allowed_and_what_they_start_does_not() {
    in_child(|| {
        let is_allowed = system::may_take_kernel_priority(2);
        assert_eq!(priorities(is_allowed)?, [if is_allowed { 2 } else { 0 }, 0, 0]);
        Ok(())
    });
}

/// What `read` gives in more handlers at once than a new runtime of one processor has activations.
fn on_later_spares<T: Send + 'static>(runtime: &Runtime, read: fn() -> T) -> Result<Vec<T>> {
    let barrier = Arc::new(Barrier::new(8));
    let meet = |barrier: Arc<Barrier>| async move {
        blocking(|| barrier.wait());
        read()
    };
    let tasks = [(); 8].map(|()| runtime.spawn(meet(barrier.clone())));
    tasks.into_iter().map(|task| Ok(task?.blocking()?)).collect()
}

#[test]
fn the_runtimes_kernel_threads_need_not_run_to_get_their_kernel_priority() {
    in_child(|| {
        if !system::may_take_kernel_priority(2) {
            return Ok(());
        }
        STARVES_ORDINARY_STARTS.store(true, SeqCst);
        let runtime = strict(1).kernel_priority(2).build()?;
        assert_eq!(on_later_spares(&runtime, system::kernel_priority)?, [2; 8]);
        exercise(&runtime)
    });
}

#[test]
fn every_handler_has_the_nice_value_and_the_slices_of_whoever_built_the_runtime() {
    in_child(|| {
        for _ in [-1, 1].into_iter().filter(|&nice| system::try_to_set_nice(nice)) {
            let seen = on_later_spares(&start(strict(1)), system::nice_and_slice)?;
            assert_eq!(seen, [system::nice_and_slice(); 8]);
        }
        Ok(())
    });
}

#[test]
fn a_refusal_of_a_kernel_priority_is_reported() {
    in_child(|| {
        system::forbid(libc::RLIMIT_RTPRIO);
        assert_eq!(priorities(false)?, [0, 0, 0]);
        Ok(())
    });
}

#[test]
fn a_kernel_priority_out_of_range_is_an_error() {
    for priority in [0, 100] {
        let error = Runtime::builder().kernel_priority(priority).build().unwrap_err().to_string();
        assert_eq!(error, format!("a kernel priority must be from 1 to 99, not {priority}"));
    }
}

#[test]
fn without_timers_the_runtime_reports_that_it_cannot_preempt_and_is_cooperative() {
    in_child(|| {
        system::forbid(libc::RLIMIT_SIGPENDING);
        let runtime = start(strict(1));
        assert_granted_if(false, runtime.status().preemption);
        let hog = Hog::at(&runtime, 0);
        let urgent = runtime.task("urgent").priority(1).spawn(async { blocking(|| 7) })?;
        hog.let_compute(ms(30));
        assert!(!urgent.is_finished(), "nothing could park the hog, so both have run at once");
        hog.finish()?;
        assert_eq!(urgent.blocking()?, 7);
        Ok(())
    });
}

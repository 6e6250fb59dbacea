//! How many processors there are, which a thread may use, and the hook on their activations.

use std::cell::Cell;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use cool_jazz::time::sleep;
use cool_jazz::{Flow, Reply, Runtime, blocking, yield_now};

use crate::child::in_child;
use crate::hog::*;
use crate::mocks::{Cgroup, HAS_64_CPUS};
use crate::support::*;
use crate::{system, trace};

#[test]
fn the_default_number_follows_the_affinity_mask() {
    in_child(|| {
        system::confine_to(system::cpus()[0]);
        assert_eq!(Runtime::builder().build()?.processors(), 1);
        Ok(())
    });
}

#[test]
fn the_default_number_follows_a_cgroup_quota_up_to_eight() {
    in_child(|| {
        HAS_64_CPUS.store(true, SeqCst);
        let cgroup = Cgroup::enter();
        for (quota, processors) in [(2, 2), (5, 5), (40, 8)] {
            cgroup.allow_cpus(quota);
            assert_eq!(Runtime::builder().build()?.processors(), processors);
        }
        Ok(())
    });
}

#[test]
fn spares_and_idle_processors_do_not_spin_a_quota_away() {
    in_child(|| {
        let runtime = real(4);
        let hog = Hog::at(&runtime, 0);
        let mut others = system::kernel_threads();
        others.retain(|&tid| tid != hog.tid && tid != system::tid());
        let used = || others.iter().map(|&tid| system::cpu_time(tid)).sum::<Duration>();
        // Any that spins, or so much as wakes now and then, keeps this from ending.
        wait_until(|| {
            let before = used();
            hog.let_compute(ms(50));
            used() == before
        });
        Ok(())
    });
}

#[test]
fn fewer_processors_preempt_and_more_resume_the_most_urgent() -> Outcome {
    let runtime = start(strict(3));
    let hogs = [1, 2, 3].map(|priority| Hog::at(&runtime, priority));
    for processors in [1, 2, 3, 2, 1, 3] {
        runtime.set_processors(processors)?;
        assert_eq!(runtime.processors(), processors);
        assert_running(hogs.each_ref(), [processors > 2, processors > 1, true]);
    }
    Ok(())
}

#[test]
fn new_processors_take_work_that_was_waiting() -> Outcome {
    for is_preemptive in [true, false] {
        let runtime = start(strict(1).preemption(is_preemptive));
        let _first = Hog::at(&runtime, 1);
        let waiting = runtime.spawn(async {})?;
        runtime.set_processors(8)?;
        waiting.blocking()?;
        let _others = [(); 7].map(|()| Hog::at(&runtime, 0));
    }
    Ok(())
}

#[test]
fn nothing_is_lost_while_a_handler_keeps_changing_the_number_under_load() -> Outcome {
    let runtime = real(2);
    let _hogs = Hog::on_every_processor(&runtime);
    let echo =
        runtime.thread("echo").spawn_fn((), async |_, (n, reply): (usize, Reply<usize>), _| {
            match n % 3 {
                0 => blocking(|| ()),
                1 => sleep(Duration::from_micros(50)).await,
                _ => {}
            }
            reply.send(n);
            Ok(Flow::Continue)
        })?;
    let (handle, port) = (runtime.handle(), echo.port());
    let resizer = runtime.task("resizer").priority(1).spawn(async move {
        for n in 0..200 {
            handle.set_processors([1, 4, 2, 1, 3][n % 5]).unwrap();
            assert_eq!(port.call(|reply| (n, reply)).await.unwrap(), n);
        }
    })?;
    for n in 0..200 {
        assert_eq!(echo.port().call(|reply| (n, reply)).priority(1).blocking()?, n);
    }
    Ok(resizer.blocking()?)
}

#[test]
fn a_simulation_can_change_its_number_too() -> Outcome {
    let sim = sim_with(strict(2));
    sim.task("low").spawn(sim.job("low", 10))?;
    sim.task("high").priority(1).spawn(sim.job("high", 10))?;
    for (millis, processors) in [(2, 1), (5, 2)] {
        sim.run_to(millis);
        sim.set_processors(processors)?;
    }
    assert_eq!(sim.run(), "high@10 low@13");
    Ok(())
}

#[test]
fn a_number_out_of_range_or_after_the_shutdown_is_refused() {
    let runtime = real(2);
    for processors in [0, 65, usize::MAX] {
        let error = runtime.set_processors(processors).unwrap_err().to_string();
        assert_eq!(
            error,
            format!("the number of processors must be from 1 to 64, not {processors}")
        );
    }
    let handle = runtime.handle();
    assert_eq!(handle.processors(), 2);
    drop(runtime);
    assert!(handle.set_processors(1).unwrap_err().is_closed());
}

#[test]
fn a_thread_is_dispatched_only_on_the_processors_of_its_affinity() {
    in_child(|| {
        trace::record("cool_jazz::dispatch=debug");
        let runtime = start(strict(3));
        let tasks = ["0", "1", "2"].map(|name| {
            runtime.task(name).affinity(name.parse()).spawn(async {
                for _ in 0..10 {
                    yield_now().await;
                    blocking(|| ());
                    sleep(Duration::from_micros(100)).await;
                }
            })
        });
        tasks.into_iter().try_for_each(|task| Outcome::Ok(task?.blocking()?))?;
        drop(runtime);
        for name in ["0", "1", "2"] {
            let processors = trace::values(name, "processor");
            assert!(
                processors.len() > 20 && processors.iter().all(|p| p == name),
                "{processors:?}"
            );
        }
        Ok(())
    });
}

#[test]
fn a_confined_thread_preempts_on_its_own_processor_while_another_idles() {
    let runtime = start(strict(2));
    let confined = |priority| Hog::start(runtime.task("confined").priority(priority).affinity([1]));
    let [low, high] = [0, 1].map(confined);
    assert_running([&low, &high], [false, true]);
}

#[test]
fn a_handler_that_a_confined_thread_preempts_moves_to_an_idle_processor() {
    for processor in [0, 1] {
        let runtime = start(strict(2));
        let free = Hog::at(&runtime, 0);
        let confined = Hog::start(runtime.task("confined").priority(1).affinity([processor]));
        assert_running([&free, &confined], [true, true]);
    }
}

#[test]
fn a_thread_runs_anywhere_while_none_of_its_processors_exists() -> Outcome {
    let runtime = start(strict(2));
    let confined = Hog::start(runtime.task("confined").priority(1).affinity([1]));
    let other = Hog::at(&runtime, 0);
    runtime.set_processors(1)?;
    assert_running([&confined, &other], [true, false]);
    Ok(runtime.task("far").priority(2).affinity([63]).spawn(async {})?.blocking()?)
}

#[test]
fn an_affinity_without_a_possible_processor_is_refused() {
    let runtime = real(1);
    for processors in [vec![], vec![64], vec![0, usize::MAX]] {
        let error = runtime.task("t").affinity(processors).spawn(async {}).unwrap_err();
        assert!(error.to_string().starts_with("the affinity of thread \"t\" must"), "{error}");
    }
}

#[test]
fn the_hook_runs_once_on_each_activation_and_home_before_any_handler() -> Outcome {
    thread_local!(static HOOKS: Cell<u32> = const { Cell::new(0) });
    let runtime = start(strict(1).on_activation_start(|| HOOKS.set(HOOKS.get() + 1)));
    let check = || assert_eq!(HOOKS.get(), 1);
    let hogs = (0..8).map(|priority| Hog::after(runtime.task("hog").priority(priority), check));
    hogs.collect::<Vec<_>>().into_iter().rev().try_for_each(Hog::finish)?;
    let section = runtime.thread::<()>("section").spawn_section(|_| Ok(HOOKS.get()))?;
    assert_eq!((section.join().blocking()?, HOOKS.get()), (1, 0));
    Ok(())
}

#[test]
fn a_hook_that_panics_costs_no_activation() {
    in_child(|| {
        let calls = Arc::new(AtomicUsize::new(0));
        let count = calls.clone();
        let runtime = start(strict(2).on_activation_start(move || {
            panic!("call {} of the hook", count.fetch_add(1, SeqCst));
        }));
        assert_eq!(calls.load(SeqCst), runtime.status().activations);
        let _hogs = [0, 1, 2].map(|priority| Hog::at(&runtime, priority));
        Ok(())
    });
}

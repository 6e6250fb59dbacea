//! `blocking`, and the blocking forms inside handlers.

use std::panic::catch_unwind;
use std::sync::{Arc, Barrier, mpsc};

use cool_jazz::time::{self, Time};
use cool_jazz::{Blocking, Flow, Reply, Result, blocking, spawn};

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::{system, trace};

#[test]
fn the_call_runs_in_place_and_may_borrow_while_lax_work_gets_the_processor() -> Outcome {
    for is_preemptive in [true, false] {
        let runtime = start(strict(1).preemption(is_preemptive));
        let task = runtime.task("caller").priority(1).spawn(async {
            let ((sender, receiver), mut received) = (mpsc::channel(), Vec::new());
            spawn(async move { sender.send(7) }).unwrap();
            let tid = blocking(|| {
                received.extend(receiver.recv());
                system::tid()
            });
            (received, tid == system::tid())
        })?;
        assert_eq!(task.blocking()?, (vec![7], true));
    }
    Ok(())
}

#[test]
fn many_calls_block_at_once_on_one_processor() -> Outcome {
    let runtime = real(1);
    let barrier = Arc::new(Barrier::new(40));
    let meet = |barrier: Arc<Barrier>| async move { blocking(|| barrier.wait().is_leader()) };
    let tasks = [(); 40].map(|()| runtime.spawn(meet(barrier.clone())).unwrap());
    let leaders = tasks.into_iter().map(|task| task.blocking().map(u32::from));
    assert_eq!(leaders.sum::<Result<u32, _>>()?, 1);
    Ok(())
}

/// `call` is given a function that waits until a hog of the other priority computes.
fn assert_back_under_the_policy(call: fn(&dyn Fn())) -> Outcome {
    for (own, other) in [(0, 1), (1, 0)] {
        let runtime = start(strict(1));
        let ((release, released), (back, is_back)) = (Flag::pair(), Flag::pair());
        let caller = Hog::after(runtime.task("caller").priority(own), move || {
            call(&|| released.wait());
            back.set();
        });
        let hog = Hog::at(&runtime, other);
        release.set();
        is_back.wait();
        assert_running([&caller, &hog], [own > other, own < other]);
        drop(hog);
        caller.finish()?;
    }
    Ok(())
}

#[test]
fn on_return_the_thread_waits_for_a_processor_or_preempts_for_one() -> Outcome {
    assert_back_under_the_policy(|wait| blocking(wait))
}

#[test]
fn calls_nest() -> Outcome {
    assert_back_under_the_policy(|wait| {
        blocking(|| {
            assert_eq!(blocking(|| blocking(|| 3)), 3);
            wait();
        });
    })
}

#[test]
fn a_thread_that_catches_the_calls_panic_is_back_under_the_policy() -> Outcome {
    assert_back_under_the_policy(|wait| {
        let call = || {
            blocking(|| {
                wait();
                panic!("in the call")
            })
        };
        assert!(catch_unwind(std::panic::AssertUnwindSafe(call)).is_err());
    })
}

#[test]
fn a_panic_in_the_call_reaches_the_joiner_and_costs_no_processor() -> Outcome {
    let runtime = start(strict(1).max_activations(3));
    for _ in 0..10 {
        let task = runtime.spawn(async { blocking(|| panic!("in the call")) })?;
        let payload = task.blocking().unwrap_err().into_panic()?;
        assert_eq!(payload.downcast_ref(), Some(&"in the call"));
    }
    Ok(())
}

#[test]
fn sends_calls_and_joins_can_block_inside_a_handler() -> Outcome {
    let runtime = start(strict(1));
    let double = runtime.thread("double").capacity(1);
    let double = double.spawn_fn(0, async |count, job: Option<(u32, Reply<u32>)>, _| {
        *count += 1;
        job.into_iter().for_each(|(number, reply)| reply.send(2 * number));
        Ok(Flow::Continue)
    })?;
    let caller = runtime.task("caller").priority(1).spawn(async move {
        (0..3).try_for_each(|_| double.port().send(None).blocking())?;
        let doubled = double.port().call(|reply| Some((21, reply))).blocking()?;
        Result::<_>::Ok((doubled, double.join().blocking()?))
    })?;
    assert_eq!(caller.blocking()??, (42, 4));
    Ok(())
}

#[test]
fn outside_a_runtime_and_in_a_simulation_it_only_makes_the_call() -> Outcome {
    assert_eq!(blocking(|| 1), 1);
    let sim = sim();
    let task = sim.spawn(async {
        blocking(|| std::thread::sleep(ms(2)));
        time::now()
    })?;
    assert_eq!(sim.block_on(task)??, Time::ZERO);
    Ok(())
}

#[test]
fn the_trace_shows_one_declared_block_for_a_call() {
    in_child(|| {
        trace::record("cool_jazz::block=debug");
        let runtime = start(strict(1));
        runtime.task("caller").spawn(async { blocking(|| blocking(|| ())) })?.blocking()?;
        drop(runtime);
        assert_eq!(trace::values("caller", "reason"), ["declared"]);
        Ok(())
    });
}

#[test]
fn the_guard_passes_the_processor_on_until_it_is_dropped() -> Outcome {
    assert_back_under_the_policy(|wait| {
        let _guard = Blocking::begin();
        wait();
    })
}

#[test]
fn a_guard_that_is_never_dropped_ends_with_its_step() -> Outcome {
    let runtime = start(strict(1));
    let task = runtime.spawn(async {
        for _ in 0..20 {
            std::mem::forget(Blocking::begin());
            time::sleep(ms(1)).await;
        }
        std::mem::forget(Blocking::begin());
    })?;
    task.blocking()?;
    let hogs = [Hog::at(&runtime, 0), Hog::at(&runtime, 1)];
    assert_running(hogs.each_ref(), [false, true]);
    Ok(())
}

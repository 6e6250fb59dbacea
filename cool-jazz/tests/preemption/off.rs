//! Turning preemption off: for a stretch, for a thread, and for a runtime.

use cool_jazz::time::{self, sleep};
use cool_jazz::{
    Builder, Context, Flow, Grant, LocalHandler, Port, Result, Runtime, preemption, yield_now,
};

use crate::hog::*;
use crate::support::*;
use crate::system;

/// Makes the `setter` ready, and gives its flag, which must not be set while the caller computes.
#[track_caller]
fn keep_waiting(setter: &Port<Flag>) -> Flag {
    let (flag, handled) = Flag::pair();
    assert!(setter.send(flag).try_now().is_ok());
    burn(ms(20));
    assert!(!handled.is_set(), "the handler was preempted");
    handled
}

/// A page fault can put a handler to sleep, and it then rightly loses its processor. That is rare,
/// whereas a processor that is wrongly taken is taken every time.
fn barring_a_block(runtime: &Runtime, round: impl Fn() -> Outcome) -> Outcome {
    for _ in 0..4 {
        let blocks = runtime.status().undeclared_blocks;
        match round() {
            Err(_) if runtime.status().undeclared_blocks > blocks => {}
            outcome => return outcome,
        }
    }
    round()
}

#[test]
fn a_request_made_during_a_hold_is_honoured_when_the_last_guard_is_dropped() -> Outcome {
    let runtime = start(strict(1));
    let round = || -> Outcome {
        let setter = setter(&runtime);
        let lax = runtime.spawn(async move {
            let (outer, inner) = (preemption::hold(), preemption::hold());
            let handled = keep_waiting(&setter);
            drop(outer);
            burn(ms(5));
            assert!(!handled.is_set());
            drop(inner);
            handled.spin();
        })?;
        Ok(lax.blocking()?)
    };
    until_preempted(&runtime, || barring_a_block(&runtime, round))
}

/// The mask stands for whatever delays the signal, such as other programs taking the CPU.
#[test]
fn a_hold_keeps_the_processor_however_late_the_signal_arrives() -> Outcome {
    let runtime = start(strict(1));
    barring_a_block(&runtime, || {
        let setter = setter(&runtime);
        let lax = runtime.spawn(async move {
            let _hold = preemption::hold();
            system::masking(libc::SIGURG, || keep_waiting(&setter));
        })?;
        Ok(lax.blocking()?)
    })
}

#[test]
fn a_guard_from_before_an_await_does_not_end_a_later_hold() -> Outcome {
    struct Holder(Port<Flag>);

    impl LocalHandler for Holder {
        type Message = ();

        async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
            let stale = preemption::hold();
            yield_now().await;
            let live = preemption::hold();
            drop(stale);
            let handled = keep_waiting(&self.0);
            drop(live);
            handled.spin();
            Ok(Flow::Stop)
        }
    }

    let runtime = start(strict(1));
    barring_a_block(&runtime, || {
        let setter = setter(&runtime);
        let holder = runtime.thread("holder").spawn_bound(|| Ok(Holder(setter)))?;
        holder.port().send(()).try_now()?;
        Ok(holder.join().blocking()?)
    })
}

#[test]
fn a_forgotten_hold_ends_at_the_next_await() -> Outcome {
    let runtime = start(strict(1));
    let setter = setter(&runtime);
    let lax = runtime.spawn(async move {
        std::mem::forget(preemption::hold());
        yield_now().await;
        let (flag, handled) = Flag::pair();
        assert!(setter.send(flag).try_now().is_ok());
        handled.spin();
    })?;
    Ok(lax.blocking()?)
}

#[test]
fn a_hold_stops_no_other_processor_and_does_not_keep_one_through_a_blocking_call() -> Outcome {
    for (processors, wait) in [(2, Flag::spin as fn(&Flag)), (1, Flag::wait)] {
        let runtime = start(strict(processors));
        let setter = setter(&runtime);
        let lax = runtime.spawn(async move {
            let (_hold, (flag, handled)) = (preemption::hold(), Flag::pair());
            assert!(setter.send(flag).try_now().is_ok());
            wait(&handled);
        })?;
        lax.blocking()?;
    }
    Ok(())
}

/// A thread keeps the processor until it awaits, which a guard's drop does not change.
fn assert_cooperative(runtime: &Runtime, is_preemptible: bool) -> Outcome {
    barring_a_block(runtime, || {
        let lax = runtime.thread("lax").preemptible(is_preemptible);
        let lax = lax.spawn_fn(setter(runtime), async |setter, (), _| {
            drop(preemption::hold());
            let handled = keep_waiting(setter);
            yield_now().await;
            assert!(handled.is_set());
            Ok(Flow::Continue)
        })?;
        (0..2).try_for_each(|_| lax.port().send(()).try_now())?;
        lax.join().blocking()?;
        Ok(())
    })?;
    assert_eq!(runtime.status().preemptions, 0);
    Ok(())
}

#[test]
fn a_thread_that_is_not_preemptible_gives_way_only_at_an_await() -> Outcome {
    assert_cooperative(&start(strict(1)), false)
}

#[test]
fn without_preemption_every_thread_gives_way_only_at_an_await() -> Outcome {
    let runtime = start(strict(1).preemption(false));
    assert_eq!(runtime.status().preemption, Grant::Off);
    assert_cooperative(&runtime, true)
}

#[test]
fn a_simulation_preempts_work_only_where_a_runtime_would() -> Outcome {
    let run = |builder: Builder, is_preemptible| {
        let sim = sim_with(builder);
        let (lax, urgent) = (sim.job("lax", 10), sim.job("urgent", 1));
        sim.task("lax").preemptible(is_preemptible).spawn(async {
            time::work(ms(10)).await;
            yield_now().await;
            lax.await;
        })?;
        sim.task("urgent").priority(1).spawn(async {
            sleep(ms(2)).await;
            urgent.await;
        })?;
        cool_jazz::Result::<_>::Ok(sim.run())
    };
    assert_eq!(run(Runtime::builder(), true)?, "urgent@3 lax@21");
    assert_eq!(run(Runtime::builder(), false)?, "urgent@11 lax@21");
    assert_eq!(run(Runtime::builder().preemption(false), true)?, "urgent@11 lax@21");
    Ok(())
}

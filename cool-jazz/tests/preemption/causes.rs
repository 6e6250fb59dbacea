//! What takes a processor from a handler that never awaits, and what does not.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use cool_jazz::mailbox::Late;
use cool_jazz::policy::{self, Stride};
use cool_jazz::time::{sleep, timeout};
use cool_jazz::{Builder, Flow, Reply, Result, Runtime};
use futures::StreamExt;
use futures::channel::oneshot;
use futures::stream::FuturesUnordered;

use crate::gate::gate;
use crate::hog::*;
use crate::support::*;
use crate::system;

/// Repeats `round` while hogs fill one processor, and then two.
fn beside_hogs(round: impl Fn(&Runtime) -> Outcome) -> Outcome {
    [1, 2].into_iter().try_for_each(|processors| {
        let runtime = start(strict(processors));
        let _hogs = Hog::on_every_processor(&runtime);
        until_preempted(&runtime, || round(&runtime))
    })
}

/// Spins until `count` have arrived.
async fn meet(arrived: Arc<AtomicUsize>, count: usize) {
    arrived.fetch_add(1, SeqCst);
    while arrived.load(SeqCst) < count {}
}

#[test]
fn a_sleep_or_a_timeout_that_ends_preempts() -> Outcome {
    beside_hogs(|runtime| {
        let urgent = runtime.task("urgent").priority(1).spawn(async {
            sleep(ms(1)).await;
            timeout(ms(1), pending::<()>()).await
        })?;
        assert!(urgent.blocking()?.is_err());
        Ok(())
    })
}

#[test]
fn the_release_of_a_delayed_message_preempts() -> Outcome {
    beside_hogs(|runtime| {
        let (flag, handled) = Flag::pair();
        setter(runtime).send(flag).release(ms(2)).try_now()?;
        handled.wait();
        Ok(())
    })
}

#[test]
fn a_send_from_a_foreign_kernel_thread_preempts() -> Outcome {
    beside_hogs(|runtime| {
        let (flag, handled) = Flag::pair();
        setter(runtime).send(flag).try_now()?;
        handled.wait();
        Ok(())
    })
}

#[test]
fn a_wake_from_a_foreign_kernel_thread_preempts() -> Outcome {
    beside_hogs(|runtime| {
        let (wake, woken) = oneshot::channel();
        let urgent = runtime.task("urgent").priority(1).spawn(woken)?;
        // An equal runs after it, so by then it waits.
        runtime.task("after").priority(1).spawn(async {})?.blocking()?;
        wake.send(7).unwrap();
        assert_eq!(urgent.blocking()??, 7);
        Ok(())
    })
}

/// A sender of priority 1 goes on computing. Alone it is the victim itself; beside a hog it is not.
#[test]
fn a_send_or_a_wake_from_a_handler_preempts_on_its_own_processor_or_another() -> Outcome {
    for (processors, is_send) in [(1, true), (1, false), (2, true), (2, false)] {
        let runtime = start(strict(processors));
        let _hog = (processors == 2).then(|| Hog::at(&runtime, 0));
        until_preempted(&runtime, || {
            let ((flag, handled), (wake, woken)) = (Flag::pair(), oneshot::channel::<Flag>());
            let urgent = runtime.task("urgent").priority(5);
            urgent.spawn(async move { woken.await.map(|flag| flag.set()) })?;
            let port = setter(&runtime);
            let sender = runtime.task("sender").priority(1).spawn(async move {
                burn(ms(1));
                assert!(if is_send {
                    port.send(flag).priority(5).try_now().is_ok()
                } else {
                    wake.send(flag).is_ok()
                });
                handled.spin();
            })?;
            Ok(sender.blocking()?)
        })?;
    }
    Ok(())
}

#[test]
fn an_urgent_message_lifts_a_parked_thread_over_the_one_that_preempted_it() -> Outcome {
    let runtime = start(strict(1));
    let lax = runtime.thread("lax").spawn_fn((), async |_, (started, stop): (Flag, Flag), _| {
        started.set();
        stop.spin();
        Ok(Flow::Continue)
    })?;
    let ((started, has_started), (stop, stopped)) = (Flag::pair(), Flag::pair());
    lax.port().send((started, stopped)).try_now()?;
    has_started.wait();
    let middle = Hog::at(&runtime, 1);
    let (second, has_second) = Flag::pair();
    lax.port().send((second, stop.clone())).priority(2).try_now()?;
    wait_until(|| system::is_asleep(middle.tid));
    stop.set();
    has_second.wait();
    Ok(())
}

#[test]
fn threads_that_are_due_at_one_instant_each_get_a_processor() -> Outcome {
    beside_hogs(|runtime| {
        let (due, count) = (runtime.now() + ms(3), runtime.processors());
        let arrived = Arc::new(AtomicUsize::new(0));
        let urgent = (0..count).map(|_| {
            let meeting = meet(arrived.clone(), count);
            runtime.task("urgent").priority(1).spawn(async move {
                sleep(due).await;
                meeting.await;
            })
        });
        let urgent = urgent.collect::<Result<Vec<_>, _>>()?;
        Ok(urgent.into_iter().try_for_each(|task| task.blocking())?)
    })
}

#[test]
fn a_policys_alarm_preempts() -> Outcome {
    let runtime = start(Runtime::builder().processors(1).policy(gate(|_| ())));
    let _hog = Hog::at(&runtime, 0);
    until_preempted(&runtime, || {
        Ok(runtime.task("held").priority(1).spawn(async {})?.blocking()?)
    })
}

#[test]
fn the_end_of_a_slice_preempts() -> Outcome {
    for (name, processors) in
        [("priority-edf", 1), ("priority-edf", 2), ("stride", 1), ("stride", 2)]
    {
        let runtime =
            start(Runtime::builder().processors(processors).policy(policy::by_name(name)?));
        until_preempted(&runtime, || {
            let arrived = Arc::new(AtomicUsize::new(0));
            let equals =
                (0..=processors).map(|_| runtime.spawn(meet(arrived.clone(), processors + 1)));
            let equals = equals.collect::<Result<Vec<_>, _>>()?;
            Ok(equals.into_iter().try_for_each(|task| task.blocking())?)
        })?;
    }
    Ok(())
}

/// The policy shares out time on the clock, and beside other programs the kernel does not turn that
/// into CPU time evenly. So exact shares are tested on the virtual clock, and here only their order.
#[test]
fn under_stride_heavier_handlers_that_never_await_compute_more() {
    let mut _watchdog = watchdog();
    let runtime = Runtime::builder().processors(1).policy(Stride::new()).build().unwrap();
    // The first gets nothing but loans, which count for much on a loaded machine.
    let hogs =
        [1, 10_000, 40_000, 160_000].map(|weight| Hog::start(runtime.task("hog").weight(weight)));
    let read = || hogs.each_ref().map(|hog| system::cpu_time(hog.tid).as_secs_f64());
    let mut seen = Vec::new();
    let is_in_order = |_| {
        // On a loaded machine all the attempts together can take minutes.
        _watchdog = watchdog();
        let before = read();
        hogs[3].let_compute(ms(120));
        let after = read();
        let [loans, light, middle, heavy] = [0, 1, 2, 3].map(|hog| after[hog] - before[hog]);
        seen.push([loans, light, middle, heavy]);
        let [light, middle, heavy] = [light, middle, heavy].map(|used| used - loans);
        0.0 < light && 2.0 * light < middle && 2.0 * middle < heavy
    };
    assert!((0..30).any(is_in_order), "{seen:.3?}");
}

#[test]
fn ticks_keep_coming_while_a_handler_that_a_timer_woke_spins_or_blocks() -> Outcome {
    for (processors, is_spinning) in [(1, true), (1, false), (8, true), (8, false)] {
        let runtime = real(processors);
        let ((started, has_started), (enough, has_enough)) = (Flag::pair(), Flag::pair());
        let state = (has_started, enough, 0);
        let ticker = runtime.thread("ticker").spawn_fn(state, async |state, (), _| {
            let (has_started, enough, ticks) = state;
            *ticks += u32::from(has_started.is_set());
            if *ticks == 5 {
                enough.set();
            }
            Ok(Flow::Continue)
        })?;
        ticker.port().every(ms(10), |_| ()).start()?;
        let culprit = runtime.spawn(async move {
            sleep(ms(3)).await;
            started.set();
            while !has_enough.is_set() {
                if !is_spinning {
                    std::thread::sleep(ms(70));
                }
            }
        })?;
        culprit.blocking()?;
    }
    Ok(())
}

/// Whether a handler of priority 1 is sent a signal while it computes, beside a
/// ticker of `priority`.
fn is_signalled(builder: Builder, priority: i32) -> Result<bool> {
    let runtime = start(builder.processors(1));
    let handle = runtime.handle();
    let task = runtime.task("observer").priority(1).spawn(async move {
        system::masking(libc::SIGURG, || {
            let _ticker = tick(&handle, priority, || ());
            burn(ms(25));
            system::is_signal_in("SigPnd", libc::SIGURG)
        })
    })?;
    Ok(task.blocking()?)
}

#[test]
fn only_the_timer_of_a_thread_that_could_preempt_interrupts_a_handler() -> Outcome {
    for priority in [0, 1, 2] {
        assert_eq!(is_signalled(strict(1), priority)?, priority == 2);
    }
    Ok(())
}

#[test]
fn the_default_policys_slices_do_not_interrupt_for_less_urgent_work() -> Outcome {
    for priority in [0, 2] {
        assert_eq!(is_signalled(Runtime::builder(), priority)?, priority == 2);
    }
    Ok(())
}

#[test]
fn a_slice_that_nobody_waits_for_interrupts_nobody() -> Outcome {
    let runtime = real(1);
    let alone = runtime.spawn(async {
        system::masking(libc::SIGURG, || {
            burn(ms(25));
            system::is_signal_in("SigPnd", libc::SIGURG)
        })
    })?;
    assert!(!alone.blocking()?);
    Ok(())
}

#[test]
fn an_expiry_that_frees_an_urgent_caller_preempts() -> Outcome {
    for is_server_computing in [false, true] {
        let runtime = start(strict(1));
        let ((stop, stopped), (began, has_begun)) = (Flag::pair(), Flag::pair());
        let server = runtime.thread("server").late(Late::Expire);
        let state = (began, is_server_computing.then_some(stopped));
        let server =
            server.spawn_fn(state, async |(began, stopped), _: Option<Reply<()>>, _| {
                began.set();
                match stopped {
                    Some(stopped) => stopped.spin(),
                    None => pending().await,
                }
                Ok(Flow::Stop)
            })?;
        server.port().send(None).try_now()?;
        has_begun.wait();
        let _hog = (!is_server_computing).then(|| Hog::at(&runtime, 0));
        for _ in 0..3 {
            let port = server.port();
            let call = async move { port.call(Some).deadline(ms(5)).await };
            assert!(runtime.task("caller").priority(1).spawn(call)?.blocking()?.is_err());
        }
        stop.set();
    }
    Ok(())
}

#[test]
fn a_sleep_that_is_handed_on_inside_a_combinator_preempts_for_its_new_owner() -> Outcome {
    beside_hogs(|runtime| {
        let first = runtime.task("first").priority(1).spawn(async {
            let mut set = FuturesUnordered::from_iter([sleep(ms(20))]);
            let _ = futures::poll!(set.next());
            (set,)
        })?;
        let (set,) = first.blocking()?;
        runtime.task("heir").priority(1).spawn(set.count())?.blocking()?;
        Ok(())
    })
}

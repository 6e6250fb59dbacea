//! Choosing the signal, and sharing it with the program and with other runtimes.

use std::sync::atomic::Ordering::SeqCst;

use cool_jazz::io::{Signal, Signals};
use cool_jazz::time::{self, sleep};
use cool_jazz::{Grant, Runtime};
use libc::{SIGURG, SIGUSR1, SIGUSR2};

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::system::{self, SIGNALS};

fn assert_preempts(runtime: &Runtime) -> Outcome {
    assert_eq!(runtime.status().preemption, Grant::Granted);
    let hog = Hog::at(runtime, 0);
    until_preempted(runtime, || {
        Ok(runtime.task("urgent").priority(1).spawn(async {})?.blocking()?)
    })?;
    hog.finish()
}

#[test]
fn a_runtime_handles_only_the_signal_that_it_is_given_and_none_without_preemption() {
    in_child(|| {
        let signals = [SIGUSR2, libc::SIGRTMIN() + 3, SIGURG];
        let handled = || signals.map(|signal| system::is_signal_in("SigCgt", signal));
        start(strict(1).preemption(false)).spawn(async {})?.blocking()?;
        assert_eq!(handled(), [false, false, false]);
        assert_preempts(&start(strict(1).signal(signals[0])))?;
        assert_preempts(&start(strict(1).signal(signals[1])))?;
        assert_eq!(handled(), [true, true, false]);
        assert_preempts(&start(strict(1)))?;
        assert_eq!(handled(), [true, true, true]);
        Ok(())
    });
}

#[test]
fn a_signal_that_cannot_be_used_is_refused() {
    for signal in [i32::MIN, -1, 0, libc::SIGKILL, libc::SIGSEGV, libc::SIGINT, 32, 65, i32::MAX] {
        let error = Runtime::builder().signal(signal).build().unwrap_err().to_string();
        assert!(error.starts_with(&format!("signal {signal} cannot be used")), "{error}");
    }
}

#[test]
fn an_earlier_handler_gets_the_programs_own_signals_and_none_of_the_runtimes() {
    in_child(|| {
        system::count_signals(SIGURG);
        let runtime = start(strict(1));
        assert_preempts(&runtime)?;
        assert_eq!(SIGNALS.load(SeqCst), 0);
        let hog = Hog::at(&runtime, 0);
        system::send_signal(hog.tid, SIGURG);
        wait_until(|| SIGNALS.load(SeqCst) == 1);
        drop((hog, runtime));
        system::send_signal(system::tid(), SIGURG);
        assert_eq!(SIGNALS.load(SeqCst), 2);
        Ok(())
    });
}

#[test]
fn an_earlier_handler_runs_with_the_mask_that_it_asked_for() {
    in_child(|| {
        system::count_signals_that_mask_usr1(SIGURG);
        let _runtime = start(strict(1));
        system::send_signal(system::tid(), SIGURG);
        assert_eq!(SIGNALS.load(SeqCst), 1);
        assert!(!system::is_signal_in("SigBlk", SIGUSR1));
        Ok(())
    });
}

/// Another copy of the crate in the process would have the same constants.
#[test]
fn an_earlier_handler_gets_the_signals_of_timers_that_are_not_the_runtimes() {
    in_child(|| {
        system::count_signals(SIGURG);
        let _runtime = start(strict(1));
        for (value, count) in [0, 1, u32::from_be_bytes(*b"jazz")].into_iter().zip(1..) {
            system::ring_timer(SIGURG, value as usize);
            wait_until(|| SIGNALS.load(SeqCst) == count);
        }
        Ok(())
    });
}

#[test]
fn the_chosen_signal_cannot_be_listened_for() {
    in_child(|| {
        let _first = start(strict(1).signal(SIGUSR2));
        let error = Signals::new([Signal::USER2]).unwrap_err();
        assert_eq!(error.kind(), std::io::ErrorKind::InvalidInput);
        assert!(error.to_string().contains("preempts"), "{error}");
        Signals::new([Signal::USER1])?;
        assert_preempts(&start(strict(1).signal(SIGUSR2)))
    });
}

#[test]
fn a_handler_that_has_replaced_the_runtimes_is_not_silently_overwritten() {
    in_child(|| {
        drop(start(strict(1)));
        system::count_signals(SIGURG);
        let error = strict(1).build().unwrap_err().to_string();
        assert!(error.contains("a handler of its own"), "{error}");
        assert_preempts(&start(strict(1).signal(SIGUSR2)))
    });
}

#[test]
fn a_runtime_that_is_built_with_the_signal_blocked_preempts() -> Outcome {
    assert_preempts(&system::masking(SIGURG, || start(strict(1))))
}

#[test]
fn an_idle_runtime_shrugs_off_a_foreign_signal_that_restarts_no_call() {
    in_child(|| {
        system::count_signals(SIGUSR1);
        let runtime = start(strict(2));
        let end = runtime.now() + ms(50);
        let sleeper = runtime.spawn(async move {
            sleep(end).await;
            time::now()
        })?;
        while !sleeper.is_finished() {
            for tid in system::kernel_threads() {
                let before = SIGNALS.load(SeqCst);
                system::send_signal(tid, SIGUSR1);
                wait_until(|| SIGNALS.load(SeqCst) > before);
            }
        }
        assert!(sleeper.blocking()? >= end);
        runtime.spawn(async { sleep(ms(1)).await })?.blocking()?;
        Ok(())
    });
}

#[test]
fn several_runtimes_preempt_for_each_others_sends_and_outlive_each_other() -> Outcome {
    let [first, second] = [(); 2].map(|()| start(strict(1)));
    let hogs = [&first, &second].map(|runtime| Hog::at(runtime, 0));
    for (from, to) in [(&first, &second), (&second, &first)] {
        until_preempted(to, || {
            let (setter, (flag, handled)) = (setter(to), Flag::pair());
            let sender = from.task("sender").priority(1).spawn(async move {
                assert!(setter.send(flag).try_now().is_ok());
                handled.spin();
            })?;
            Ok(sender.blocking()?)
        })?;
    }
    drop((hogs, first));
    assert_preempts(&second)
}

//! What a handler and the programs that it starts can notice of preemption.

use std::hint::black_box;
use std::io::{self, ErrorKind, Read, Write};
use std::process::Command;
use std::sync::mpsc;

use cool_jazz::{blocking, time};
use futures::channel::oneshot;

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::system;

/// Repeats `round` in a handler that is preempted every 200 µs. It is given a function that makes a
/// request of the urgent handler, which runs that at its next tick.
fn under_constant_preemption(
    rounds: u32,
    mut round: impl FnMut(&dyn Fn(Request)) + Send + 'static,
) -> Outcome {
    let runtime = start(strict(1));
    let (ask, requests) = mpsc::channel::<Request>();
    let _ticker = tick(&runtime, 1, move || requests.try_iter().for_each(|request| request()));
    let lax = runtime.spawn(async move {
        for _ in 0..rounds {
            // After a blocking call, only a handler that is back under the policy is preempted.
            cool_jazz::yield_now().await;
            round(&|request| ask.send(request).unwrap());
        }
    })?;
    Ok(lax.blocking()?)
}

type Request = Box<dyn FnOnce() + Send>;

fn spin_until_preempted(ask: &dyn Fn(Request)) {
    let (flag, handled) = Flag::pair();
    ask(Box::new(move || flag.set()));
    handled.spin();
}

#[test]
fn a_read_goes_on_through_a_preemption() -> Outcome {
    under_constant_preemption(50, |ask| {
        let (mut reader, mut writer) = io::pipe().unwrap();
        ask(Box::new(move || writer.write_all(b"x").unwrap()));
        assert_eq!(reader.read(&mut [0; 2]).unwrap(), 1);
    })
}

#[test]
fn a_declared_call_never_gives_eintr() -> Outcome {
    under_constant_preemption(50, |ask| {
        let (reader, _writer) = io::pipe().unwrap();
        spin_until_preempted(ask);
        assert!(!blocking(|| system::poll(&reader, 1)).unwrap());
        blocking(|| system::nanosleep(ms(1))).unwrap();
    })
}

/// The signal that ends the overrun is not from the timer that was set for the timeout.
#[test]
fn a_declared_call_after_an_overrun_is_not_interrupted_for_a_cancelled_timeout() -> Outcome {
    let runtime = start(strict(1));
    let ((cancel, cancelled), (release, released)) = (oneshot::channel(), mpsc::channel());
    let urgent = runtime.task("urgent").priority(1);
    let urgent = urgent.spawn(async { time::timeout(ms(200), cancelled).await.is_ok() })?;
    let caller = runtime.spawn(async move {
        released.recv().unwrap();
        burn(ms(20));
        blocking(|| system::nanosleep(ms(250)))
    })?;
    runtime.task("lax").priority(-1).spawn(async move { cancel.send(()) })?;
    urgent.blocking()?;
    release.send(())?;
    Ok(caller.blocking()??)
}

#[test]
fn errno_survives_preemption_and_the_return_from_a_declared_call() -> Outcome {
    under_constant_preemption(50, |ask| {
        let fail = || assert!(std::fs::metadata("/proc/self/stat/none").is_err());
        let (flag, handled) = Flag::pair();
        ask(Box::new(move || flag.set()));
        fail();
        handled.spin();
        assert_eq!(io::Error::last_os_error().kind(), ErrorKind::NotADirectory);
        assert!(std::fs::metadata("").is_err());
        blocking(fail);
        assert_eq!(io::Error::last_os_error().kind(), ErrorKind::NotADirectory);
    })
}

#[test]
fn a_handler_keeps_its_kernel_thread_and_its_cpus() -> Outcome {
    let cpus = system::cpus();
    under_constant_preemption(50, move |ask| {
        let (tid, for_urgent) = (system::tid(), cpus.clone());
        let (tell, told) = mpsc::channel();
        ask(Box::new(move || tell.send(system::cpus() == for_urgent).unwrap()));
        spin_until_preempted(ask);
        assert_eq!((system::tid(), &system::cpus()), (tid, &cpus));
        assert_eq!(told.try_recv(), Ok(true));
    })
}

#[test]
fn a_large_process_starts_programs_that_have_no_signal_blocked_and_all_of_its_cpus() {
    in_child(|| {
        let _ballast = black_box(vec![1_u8; 128 << 20]);
        let names = ["SigBlk", "Cpus_allowed_list"];
        let expected = names.map(|name| system::status_of(system::tid(), name));
        under_constant_preemption(5, move |ask| {
            for is_forked in [false, true] {
                spin_until_preempted(ask);
                let mut command = Command::new("cat");
                if is_forked {
                    system::force_fork(&mut command);
                }
                let output = command.arg("/proc/self/status").output().unwrap();
                let status = String::from_utf8(output.stdout).unwrap();
                assert_eq!(names.map(|name| system::field(&status, name)), expected);
            }
        })
    });
}

use std::io::ErrorKind;
use std::os::unix::process::ExitStatusExt;
use std::pin::pin;
use std::process::Command;
use std::sync::atomic::Ordering::SeqCst;

use cool_jazz_io_reactor::{Signal, Signals};
use futures::{FutureExt, TryStreamExt};

use crate::child::{PASSED, child, in_child};
use crate::support::*;
use crate::system::{self, HANDLED};

fn raise(signal: Signal) {
    let script = format!("kill -{} {}", signal.as_raw(), std::process::id());
    assert!(Command::new("sh").args(["-c", &script]).status().unwrap().success());
}

#[test]
fn each_stream_gets_its_own_signals_once() {
    run(async {
        let mut both = Signals::new([Signal::USER1, Signal::USER2, Signal::USER1])?;
        let mut second = Signals::new([Signal::USER2])?;
        let probe = Probe::left_by(&mut pin!(both.recv()));
        raise(Signal::USER1);
        probe.wait();
        assert_eq!(both.recv().await?, Signal::USER1);
        raise(Signal::USER2);
        assert_eq!(both.try_next().await?, Some(Signal::USER2));
        assert_eq!(second.recv().await?, Signal::USER2);
        assert!(both.recv().now_or_never().is_none());

        drop(both);
        raise(Signal::USER2);
        assert_eq!(second.recv().await?, Signal::USER2);
        Ok(())
    });
}

#[test]
fn signals_that_cannot_be_heard_are_refused_by_name() {
    let cases = [
        (libc::SIGKILL, "cannot be caught"),
        (libc::SIGSEGV, "reports a fault"),
        (libc::SIGURG, "preempts"),
        (0, "no such signal"),
        (1000, "no such signal"),
    ];
    for (number, why) in cases {
        let error = Signals::new([Signal::from_raw(number)]).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::InvalidInput);
        assert!(error.to_string().contains(why), "{error}");
    }
    assert!(Signals::new([]).is_err());
}

/// Checks that Ctrl-C ends a process, but only after `body`.
fn check_fatal_after(body: impl Future<Output = std::io::Result<()>>) {
    let mut command = child(async {
        // A shell has the jobs in its background ignore it.
        system::set_action(libc::SIGINT, libc::SIG_DFL);
        body.await?;
        eprint!("still alive");
        system::raise(libc::SIGINT);
        Ok(())
    });
    let output = command.output().unwrap();
    assert_eq!(String::from_utf8_lossy(&output.stderr), "still alive");
    assert_eq!(output.status.signal(), Some(libc::SIGINT));
}

#[test]
fn ctrl_c_ends_the_process_again_once_nobody_listens() {
    check_fatal_after(async {
        for _ in 0..3 {
            let first = Signals::new([Signal::INTERRUPT, Signal::TERMINATE])?;
            let mut second = Signals::new([Signal::INTERRUPT])?;
            drop(first);
            system::raise(libc::SIGINT);
            assert_eq!(second.recv().await?, Signal::INTERRUPT);
        }
        Ok(())
    });
}

#[test]
fn an_earlier_action_is_kept_up_and_put_back() {
    in_child(async {
        for (action, calls) in [(libc::SIG_IGN, 0), (system::counting_handler(), 1)] {
            system::set_action(libc::SIGINT, action);
            let mut signals = Signals::new([Signal::INTERRUPT])?;
            system::raise(libc::SIGINT);
            assert_eq!((signals.recv().await?, HANDLED.load(SeqCst)), (Signal::INTERRUPT, calls));
            drop(signals);
            assert_eq!(system::set_action(libc::SIGINT, libc::SIG_DFL), action);
        }
        Ok(())
    });
}

#[test]
fn a_later_handler_is_left_alone_until_it_removes_itself() {
    check_fatal_after(async {
        let signals = Signals::new([Signal::INTERRUPT])?;
        let later = system::ChainedHandler::install(libc::SIGINT);
        drop(signals);
        system::raise(libc::SIGINT);
        let mut again = Signals::new([Signal::INTERRUPT])?;
        assert!(again.recv().now_or_never().is_none());
        system::raise(libc::SIGINT);
        assert_eq!((again.recv().await?, HANDLED.load(SeqCst)), (Signal::INTERRUPT, 2));
        drop((again, later));
        Ok(())
    });
}

#[test]
fn a_signal_that_the_process_was_started_with_blocked_is_heard() {
    let mut command = child(async {
        let mut streams = [Signals::new([Signal::TERMINATE])?, Signals::new([Signal::TERMINATE])?];
        for _ in 0..2 {
            let probes = streams.each_mut().map(|it| Probe::left_by(&mut pin!(it.recv())));
            raise(Signal::TERMINATE);
            probes.iter().for_each(|probe| probe.wait());
            for stream in &mut streams {
                assert_eq!(stream.recv().await?, Signal::TERMINATE);
            }
        }
        Ok(())
    });
    system::start_with_blocked(&mut command, libc::SIGTERM);
    assert_eq!(command.output().unwrap().status.code(), Some(PASSED));
}

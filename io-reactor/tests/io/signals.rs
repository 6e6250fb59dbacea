use std::io::ErrorKind;
use std::pin::pin;
use std::process::Command;

use cool_jazz_io_reactor::{Signal, Signals};
use futures::{FutureExt, TryStreamExt};

use crate::support::*;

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

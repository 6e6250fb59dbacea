//! No system call of a handler's fails or is cut short because that is preempted.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use cool_jazz::{Grant, Result, preemption};

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::surroundings::kernel;
use crate::system;

const BRIEFLY: Duration = Duration::from_micros(20);

/// Repeats `call` in a lax handler on each processor, `calls` times and until there have been a hundred
/// preemptions, and counts its failures. Every fourth urgent step is long enough to have its victim
/// stopped. Without perf events a failure makes the runtime careful for a minute, so it leaves out one
/// for each processor.
fn failures(
    processors: usize,
    calls: u64,
    call: impl Fn() -> io::Result<()> + Send + Sync + 'static,
) -> Result<u64> {
    let (runtime, call) = (strict(processors).build()?, Arc::new(call));
    let (made, (stop, stopped)) = (Arc::new(AtomicU64::new(0)), Flag::pair());
    let lax = (0..processors).map(|_| {
        let (call, made, stopped) = (call.clone(), made.clone(), stopped.clone());
        runtime.spawn(async move {
            let mut failures = 0;
            while !stopped.is_set() {
                failures += u64::from(call().is_err());
                // One that has been found asleep gets a processor again.
                if made.fetch_add(1, SeqCst) % 64 == 0 {
                    cool_jazz::yield_now().await;
                }
            }
            failures
        })
    });
    let lax = lax.collect::<Result<Vec<_>, _>>()?;
    let is_exact = runtime.status().perf_events == Grant::Granted;
    let mut ticks = 0;
    let _ticker = tick(&runtime, 1, move || {
        ticks += 1;
        compute(if ticks % 4 == 0 { 15 * BRIEFLY } else { Duration::ZERO });
    });
    let displacements = || runtime.status().preemptions + runtime.status().undeclared_blocks;
    let mut progress = (0, watchdog());
    wait_until(|| {
        let made = made.load(SeqCst);
        if made > progress.0 + calls / 20 && made < calls {
            progress = (made, watchdog());
        }
        made >= calls && displacements() >= 100
    });
    stop.set();
    let failures = lax.into_iter().map(|task| Ok(task.blocking()?)).sum::<Result<u64>>()?;
    println!("{failures} of {made:?} calls failed in {} preemptions", displacements());
    Ok(failures.saturating_sub(if is_exact { 0 } else { processors as u64 }))
}

fn sleep_briefly() -> io::Result<()> {
    compute(BRIEFLY);
    system::nanosleep(Duration::from_nanos(1))
}

#[test]
fn a_million_polls_never_give_eintr() -> Outcome {
    for processors in [1, 2] {
        let (reader, _writer) = io::pipe()?;
        let poll = move || system::poll(&reader, 0).map(drop);
        assert_eq!(failures(processors, 1_000_000, poll)?, 0);
    }
    Ok(())
}

#[test]
fn calls_that_sleep_never_give_eintr() -> Outcome {
    for processors in [1, 2] {
        assert_eq!(failures(processors, 5_000, sleep_briefly)?, 0);
        let (reader, _writer) = io::pipe()?;
        assert_eq!(failures(processors, 200, move || system::poll(&reader, 1).map(drop))?, 0);
    }
    Ok(())
}

#[test]
#[ignore = "it takes a minute or more"]
fn a_million_calls_that_sleep_never_give_eintr() -> Outcome {
    assert_eq!(failures(2, 1_000_000, sleep_briefly)?, 0);
    Ok(())
}

#[test]
fn without_perf_events_calls_fail_only_rarely() {
    in_child(|| {
        kernel::filter(&[libc::SYS_perf_event_open], libc::SECCOMP_RET_KILL_PROCESS);
        let status = start(strict(1)).status();
        assert_eq!(status.perf_events, Grant::Refused("a system-call filter is in force".into()));
        let (reader, _writer) = io::pipe()?;
        assert_eq!(failures(1, 1_000_000, move || system::poll(&reader, 0).map(drop))?, 0);
        assert_eq!(failures(1, 5_000, sleep_briefly)?, 0);
        Ok(())
    });
}

#[test]
fn calls_under_a_hold_never_give_eintr() -> Outcome {
    let call = || {
        let _hold = preemption::hold();
        sleep_briefly()
    };
    assert_eq!(failures(1, 5_000, call)?, 0);
    Ok(())
}

#[test]
fn a_write_that_has_to_wait_is_never_short() -> Outcome {
    let (mut reader, writer) = io::pipe()?;
    let drain = std::thread::spawn(move || while reader.read(&mut [0; 4096]).unwrap() > 0 {});
    let bytes = vec![0; 256 << 10];
    let write = move || match (&writer).write(&bytes)? == bytes.len() {
        true => Ok(()),
        false => Err(io::ErrorKind::WriteZero.into()),
    };
    assert_eq!(failures(1, 500, write)?, 0);
    drain.join().unwrap();
    Ok(())
}

/// The kernel gives such a thread no short slice, and never runs it ahead of another because it has
/// woken. Before Linux 6.12 it does neither for any.
#[test]
fn where_a_standby_cannot_get_ahead_the_owner_is_signalled_and_makes_way() {
    in_child(|| {
        system::take_batch_policy();
        system::confine_to(system::cpus()[0]);
        let runtime = start(strict(1));
        let lax = Hog::at(&runtime, 0);
        let sleeps =
            || system::status_of(lax.tid, "voluntary_ctxt_switches").parse::<u64>().unwrap();
        // Steps this short would not otherwise have it parked.
        let (before, ticker) = (sleeps(), tick(&runtime, 1, || ()));
        wait_until(|| runtime.status().preemptions >= 200);
        assert!(sleeps() - before >= 50);
        drop(ticker);
        let urgent = Hog::at(&runtime, 2);
        assert_running([&lax, &urgent], [false, true]);
        Ok(())
    });
}

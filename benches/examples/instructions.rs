//! Counts the instructions of a hop, a call and a message through a pipeline, on one processor.
//!
//! Unlike a time, that hardly depends on the machine's load, so it shows a change of a percent. The
//! program runs itself under valgrind for two sizes, and takes the difference.
//!
//! T1. A caller of `clock_gettime` passes a pointer to a live `timespec`.
#![allow(unsafe_code)]

use std::env;
use std::process::Command;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use cool_jazz::{Flow, Reply, Result, Runtime};

const OPERATIONS: u64 = 100_000;
const STAGES: u64 = 8;

type Workload = fn(&Runtime, u64) -> Result<()>;

const WORKLOADS: [(&str, Workload); 3] = [("hop", hop), ("call", call), ("pipeline", pipeline)];

/// Replaces the C library's. Under valgrind steps would seem long, for which the runtime takes other
/// paths. This clock hardly moves, and is so far ahead that no timer of the kernel's fires.
#[unsafe(no_mangle)]
unsafe extern "C" fn clock_gettime(clock: libc::clockid_t, time: *mut libc::timespec) -> i32 {
    static NANOS: AtomicI64 = AtomicI64::new(1 << 60);
    let tick = if clock == libc::CLOCK_MONOTONIC_COARSE { 4_000_000 } else { 1 };
    let nanos = NANOS.fetch_add(100, Relaxed) / tick * tick;
    let now = libc::timespec { tv_sec: nanos / 1_000_000_000, tv_nsec: nanos % 1_000_000_000 };
    // SAFETY: T1.
    unsafe { time.write(now) };
    0
}

fn main() -> Result<()> {
    if let [name, operations] = &Vec::from_iter(env::args().skip(1))[..] {
        let (_, run) =
            WORKLOADS.iter().find(|(known, _)| known == name).ok_or("no such workload")?;
        // Ending it may wait for a timeout, which this clock never brings.
        let runtime = std::mem::ManuallyDrop::new(Runtime::builder().processors(1).build()?);
        return run(&runtime, operations.parse()?);
    }
    for (name, _) in WORKLOADS {
        let difference = count(name, 2 * OPERATIONS)? - count(name, OPERATIONS)?;
        println!("{name} {}", difference / OPERATIONS);
    }
    Ok(())
}

fn count(name: &str, operations: u64) -> Result<u64> {
    let output = Command::new("valgrind")
        .args(["--tool=cachegrind", "--cache-sim=no", "--cachegrind-out-file=/dev/null"])
        .arg(env::current_exe()?)
        .args([name, &operations.to_string()])
        .output()
        .map_err(|error| format!("cannot run valgrind: {error}"))?;
    let report = String::from_utf8_lossy(&output.stderr);
    let total = report.lines().find_map(|line| line.split_once("refs:"));
    let (_, total) = total.filter(|_| output.status.success()).ok_or(&*report)?;
    Ok(total.trim().replace(',', "").parse()?)
}

fn hop(runtime: &Runtime, hops: u64) -> Result<()> {
    let threads = [runtime.thread("ping").prepare()?, runtime.thread("pong").prepare()?];
    let peers = [threads[1].port(), threads[0].port()];
    peers[0].send(hops).try_now()?;
    let handles = threads.into_iter().zip(peers).map(|(thread, peer)| {
        let thread = thread.spawn_fn(peer, async |peer, left: u64, _| {
            if left > 0 {
                peer.send(left - 1).await?;
            }
            Ok(if left > 1 { Flow::Continue } else { Flow::Stop })
        });
        thread.join()
    });
    Vec::from_iter(handles).into_iter().try_for_each(|handle| Ok(handle.blocking().map(drop)?))
}

fn call(runtime: &Runtime, calls: u64) -> Result<()> {
    let server = runtime.thread("server");
    let server = server.spawn_fn((), async |_, (number, reply): (u64, Reply<u64>), _| {
        reply.send(number + 1);
        Ok(Flow::Continue)
    })?;
    let port = server.port();
    let client = runtime.spawn(async move {
        for number in 0..calls {
            assert_eq!(port.call(|reply| (number, reply)).await?, number + 1);
        }
        Ok(())
    })?;
    client.blocking()?
}

fn pipeline(runtime: &Runtime, messages: u64) -> Result<()> {
    let sink = runtime.thread("sink").spawn_fn(0, async |seen, number: u64, _| {
        assert_eq!(number, *seen + STAGES);
        *seen += 1;
        Ok(Flow::Continue)
    })?;
    let mut first = sink.port();
    for _ in 0..STAGES {
        let stage = runtime.thread("stage").spawn_fn(first, async |next, number: u64, _| {
            next.send(number + 1).await?;
            Ok(Flow::Continue)
        })?;
        first = stage.port();
    }
    runtime.spawn(async move {
        for number in 0..messages {
            first.send(number).await.unwrap();
        }
    })?;
    assert_eq!(sink.join().blocking()?, messages);
    Ok(())
}

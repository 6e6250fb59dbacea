//! A timeout stops I/O that is always ready, and gives way to data that came in time.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::net::UnixStream as StdStream;
use std::pin::pin;
use std::process::Command;
use std::time::Duration;

use cool_jazz::io::{Async, AsyncReadExt};
use cool_jazz::net::{TcpListener, TcpStream, UdpSocket, UnixStream, lookup_host};
use cool_jazz::time::{self, Time, timeout};
use cool_jazz::{Result, Runtime};
use futures::future::{Either, join_all, select};
use futures::{FutureExt, poll};

use crate::child::in_child;
use crate::sockets::*;
use crate::support::*;

async fn read_for_ever() {
    let mut zeros = Async::new(std::fs::File::open("/dev/zero").unwrap()).unwrap();
    while zeros.read(&mut [0; 64]).await.unwrap() > 0 {}
}

#[test]
fn reads_that_are_always_ready_are_stopped() -> Outcome {
    let _watchdog = watchdog();
    let runtime = Runtime::builder().processors(1).preemption(false).build()?;
    assert!(runtime.block_on(async { timeout(ms(2), read_for_ever()).await }).is_err());
    assert!(runtime.spawn(async { timeout(ms(2), read_for_ever()).await })?.blocking()?.is_err());
    let reader = runtime.spawn(read_for_ever())?;
    runtime.task("urgent").priority(1).spawn(async { time::sleep(ms(2)).await })?.blocking()?;
    reader.control().terminate();
    assert!(reader.blocking().unwrap_err().is_cancelled());
    Ok(())
}

/// Makes the call again and again, as one does who waits for a server to start or to end.
async fn is_stopped<F: Future>(call: impl Fn() -> F) -> bool {
    let retry = async {
        for _ in 0..100_000 {
            call().await;
        }
    };
    timeout(Duration::ZERO, retry).await.is_err()
}

#[test]
fn calls_that_never_have_to_wait_are_stopped() -> Outcome {
    on_both(async |_| {
        let (folder, socket) = (tempfile::tempdir()?, UdpSocket::bind(LOOPBACK).await?);
        let listener = TcpListener::bind(LOOPBACK).await?;
        let (taken, none): (_, &[SocketAddr]) = (listener.local_addr()?, &[]);
        let stopped = [
            is_stopped(|| UnixStream::connect(folder.path().join("absent"))).await,
            is_stopped(|| TcpStream::connect(none)).await,
            is_stopped(|| TcpListener::bind(taken)).await,
            is_stopped(|| UdpSocket::bind(LOOPBACK)).await,
            is_stopped(|| socket.connect(taken)).await,
            is_stopped(|| lookup_host(taken)).await,
        ];
        assert_eq!(stopped, [true; 6]);
        Ok(())
    })
}

fn pair() -> Result<(UnixStream, StdStream)> {
    let (near, far) = StdStream::pair()?;
    Ok((UnixStream::from_std(near)?, far))
}

async fn read_two(mut stream: &UnixStream) {
    for _ in 0..2 {
        stream.read_exact(&mut [0]).await.unwrap();
    }
}

/// Whether the reads win in the given `way` of limiting them.
async fn wins(way: usize, end: Time, streams: &[UnixStream]) -> bool {
    match way {
        0 => timeout(end, read_two(&streams[0])).await.is_ok(),
        1 => matches!(select(pin!(read_two(&streams[0])), time::sleep(end)).await, Either::Left(_)),
        _ => timeout(end, join_all(streams.iter().map(read_two))).await.is_ok(),
    }
}

#[test]
fn data_that_no_poller_has_seen_yet_wins() -> Outcome {
    let runtime = real(1);
    for way in 0..3 {
        let (near, mut far): (Vec<_>, Vec<_>) = (0..40).map(|_| pair().unwrap()).unzip();
        let task = runtime.spawn(async move {
            let end = time::now() + ms(2);
            let mut reads = pin!(wins(way, end, &near));
            // On a loaded machine the time may be up already.
            if poll!(&mut reads).is_ready() {
                return true;
            }
            far.iter_mut().for_each(|far| far.write_all(b"ab").unwrap());
            while time::now() < end + ms(1) {}
            reads.await
        })?;
        assert!(task.blocking()?, "way {way}");
    }
    Ok(())
}

#[test]
#[ignore = "it needs a thousand descriptors"]
fn data_that_came_while_the_process_was_stopped_wins() {
    in_child(|| {
        let limit = rustix::process::getrlimit(rustix::process::Resource::Nofile);
        let limit = rustix::process::Rlimit { current: limit.maximum, ..limit };
        rustix::process::setrlimit(rustix::process::Resource::Nofile, limit)?;
        for way in 0..3 {
            let (runtime, end) = (real(2), time::now() + Duration::from_secs(1));
            let (output, input) = std::io::pipe()?;
            // Once the pipe has a writer no more, every duplicate of it is readable.
            let reads = (0..500).map(|_| {
                let mut pipes = Vec::from_iter(
                    (0..[1, 1, 31][way]).map(|_| Async::new(output.try_clone().unwrap()).unwrap()),
                );
                runtime.spawn(async move {
                    let all =
                        join_all(pipes.iter_mut().map(async |it| it.read(&mut [0]).await.unwrap()));
                    match way {
                        1 => {
                            select(all, time::sleep(end))
                                .map(|it| matches!(it, Either::Left(_)))
                                .await
                        }
                        _ => timeout(end, all).await.is_ok(),
                    }
                })
            });
            let reads = reads.take([500, 500, 20][way]).collect::<Result<Vec<_>, _>>()?;
            let script = "sleep 0.2; kill -STOP $PPID; exec >&-; sleep 1.2; kill -CONT $PPID";
            let mut stopper = Command::new("sh").args(["-c", script]).stdout(input).spawn()?;
            assert!(stopper.wait()?.success());
            let late = reads.into_iter().map(|read| read.blocking().unwrap()).filter(|won| !won);
            assert_eq!(late.count(), 0, "way {way}");
        }
        Ok(())
    });
}

//! Waiting for a socket from each place that code can run in, and what goes through `blocking`.

use std::io::ErrorKind;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::task::Context;

use cool_jazz::io::{Async, AsyncReadExt, AsyncWriteExt};
use cool_jazz::net::TcpStream;
use cool_jazz::{blocking, section, time};
use futures::FutureExt;
use futures::executor::block_on;
use futures::task::{ArcWake, waker};

use crate::hog::{Flag, start, strict, wait_until};
use crate::sockets::*;
use crate::support::*;

#[test]
fn a_section_waits_for_a_socket() -> Outcome {
    let (runtime, (socket, peer)) = (real(1), udp_pair()?);
    runtime.spawn(async { section(|s| Ok(s.wait(echo_datagrams(socket))?)).await })?;
    check_echo(&peer, 50)
}

#[test]
fn a_handler_that_blocks_the_only_processor_on_a_socket_still_gets_its_data() -> Outcome {
    for is_declared in [false, true] {
        let (runtime, (socket, peer)) = (real(1), udp_pair()?);
        let task = runtime.spawn(async move {
            let echo = || {
                for _ in 0..10 {
                    let mut byte = [0];
                    block_on(socket.recv(&mut byte)).and(block_on(socket.send(&byte))).unwrap();
                }
            };
            if is_declared { blocking(echo) } else { echo() }
        })?;
        check_echo(&peer, 10)?;
        task.blocking()?;
    }
    Ok(())
}

impl ArcWake for Flag {
    fn wake_by_ref(flag: &Arc<Flag>) {
        flag.set();
    }
}

#[test]
fn a_socket_moves_between_runtimes_and_outlives_them() -> Outcome {
    let (socket, peer) = udp_pair()?;
    let socket = Arc::new(socket);
    let receive = || {
        let socket = socket.clone();
        async move { socket.recv(&mut [0; 8]).await }
    };
    let runtimes = [real(1), real(1)];
    for (runtime, priority) in runtimes.iter().cycle().zip([0, 0, 1, 1, 0]) {
        let reader = until_it_waits(runtime.task("reader").priority(priority), receive())?;
        peer.send(b"abc")?;
        assert_eq!(reader.blocking()??, 3);
    }

    // The shared future's one wait is with whoever polled it last, and that runtime ends.
    let (mut shared, woken) = (receive().map(Result::ok).shared(), Arc::new(Flag::default()));
    assert!(shared.poll_unpin(&mut Context::from_waker(&waker(woken.clone()))).is_pending());
    until_it_waits(runtimes[0].task("reader"), shared.clone())?;
    let _watchdog = watchdog();
    drop(runtimes);
    assert!(woken.is_set());
    peer.send(b"ab")?;
    assert_eq!(block_on(shared), Some(2));
    Ok(())
}

#[test]
fn a_read_that_times_out_loses_nothing() -> Outcome {
    let (runtime, (socket, peer)) = (real(1), udp_pair()?);
    let task = runtime.spawn(async move {
        assert!(time::timeout(ms(2), socket.recv(&mut [0])).await.is_err());
        peer.send(b"late")?;
        socket.recv(&mut [0; 8]).await
    })?;
    assert_eq!(task.blocking()??, 4);
    Ok(())
}

#[test]
fn an_event_that_is_only_an_error_wakes_the_reader() -> Outcome {
    let (runtime, (socket, peer)) = (real(1), udp_pair()?);
    // It now hears only itself, so the kernel refuses what is sent to it.
    peer.connect(peer.local_addr()?)?;
    let socket = Arc::new(socket);
    let shared = socket.clone();
    let reader =
        until_it_waits(runtime.task("reader"), async move { shared.recv(&mut [0]).await })?;
    block_on(socket.send(b"x"))?;
    assert_eq!(reader.blocking()?.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    Ok(())
}

#[test]
fn a_handler_connects_by_name() -> Outcome {
    let runtime = real(1);
    let port = tcp_echo_server(&runtime)?.port();
    let client = runtime.spawn(async move {
        let found = cool_jazz::net::lookup_host(("localhost", port)).await?;
        let ours: Vec<_> = found.filter(|address| address.is_ipv4()).collect();
        round_trip(&mut TcpStream::connect(&ours[..]).await?, 7).await
    })?;
    Ok(client.blocking()??)
}

#[test]
fn waiting_for_a_child_leaves_the_processor_to_the_thread_that_feeds_it() -> Outcome {
    let (runtime, is_waiting) = (start(strict(1)), Flag::default());
    let mut child = Command::new("cat").stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut input = Async::new(child.stdin.take().unwrap())?;
    let mut output = Async::new(child.stdout.take().unwrap())?;
    let flag = is_waiting.clone();
    let status = runtime.task("wait").priority(1).spawn(async move {
        blocking(|| {
            flag.set();
            child.wait()
        })
    })?;
    is_waiting.wait();
    let text = runtime.spawn(async move {
        input.write_all(b"hello").await?;
        drop(input);
        let mut text = String::new();
        output.read_to_string(&mut text).await.map(|_| text)
    })?;
    assert_eq!(text.blocking()??, "hello");
    assert!(status.blocking()??.success());
    Ok(())
}

#[test]
fn a_handlers_blocking_wait_for_a_socket_ends_though_the_runtime_is_dropped() -> Outcome {
    let _watchdog = watchdog();
    let (runtime, (socket, peer)) = (strict(1).build()?, udp_pair()?);
    let (handle, (read, has_read)) = (runtime.handle(), Flag::pair());
    runtime.spawn(async move {
        section::wait(socket.recv(&mut [0])).unwrap().unwrap();
        read.set();
    })?;
    runtime.task("after").priority(-1).spawn(async {})?.blocking()?;
    std::thread::scope(|scope| {
        scope.spawn(|| drop(runtime));
        wait_until(|| handle.spawn(async {}).is_err());
        // The pollers have a moment to end, and it is no fault if they have not.
        std::thread::sleep(ms(20));
        peer.send(b"x")
    })?;
    assert!(has_read.is_set());
    Ok(())
}

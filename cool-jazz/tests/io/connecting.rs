//! Connecting to those who do not answer.

use std::io::ErrorKind;
use std::net::SocketAddr;
use std::pin::pin;

use cool_jazz::net::{TcpListener, TcpStream, UdpSocket, UnixListener, UnixStream, lookup_host};
use cool_jazz::time::{sleep, timeout};
use cool_jazz::{Result, spawn};
use futures::future::try_join_all;

use crate::hog::wait_until;
use crate::mocks::SlowName;
use crate::options::shorten_backlog;
use crate::sockets::*;
use crate::support::*;
use crate::system;

#[test]
fn a_timeout_ends_the_wait_for_a_full_unix_backlog_and_room_ends_it_too() -> Outcome {
    on_both(async |_| {
        let folder = tempfile::tempdir()?;
        let path = folder.path().join("socket");
        let listener = UnixListener::bind(&path)?;
        shorten_backlog(&listener);
        let _first = UnixStream::connect(&path).await?;
        assert!(timeout(ms(10), UnixStream::connect(&path)).await.is_err());

        let second = spawn(UnixStream::connect(path.clone()))?;
        sleep(ms(10)).await;
        assert!(!second.is_finished());
        listener.accept().await?;
        assert_eq!(second.await??.peer_addr()?.as_pathname(), Some(&*path));
        Ok(())
    })
}

#[test]
fn a_timeout_ends_a_slow_lookup_wherever_a_name_is_taken() -> Outcome {
    const HOST: &str = "slow.test:9";
    let (runtime, name) = (real(1), SlowName::new("slow.test"));
    let task = runtime.spawn(async {
        let socket = UdpSocket::bind(LOOPBACK).await?;
        assert!(timeout(ms(1), lookup_host(HOST)).await.is_err());
        assert!(timeout(ms(1), TcpStream::connect(HOST)).await.is_err());
        assert!(timeout(ms(1), TcpListener::bind(HOST)).await.is_err());
        assert!(timeout(ms(1), UdpSocket::bind(HOST)).await.is_err());
        assert!(timeout(ms(1), socket.connect(HOST)).await.is_err());
        assert!(timeout(ms(1), socket.send_to(b"x", HOST)).await.is_err());
        lookup_host(("quick.test", 9)).await.map(Iterator::count)
    })?;
    assert_eq!(task.blocking()??, 1);
    wait_until(|| name.lookups() > 0);
    // The look-up holds up no shutdown, and those that were given up have not piled up.
    drop(runtime);
    assert_eq!(name.lookups(), 1);
    Ok(())
}

#[test]
fn all_who_wait_for_a_slow_name_get_its_answer() -> Outcome {
    let (runtime, name) = (real(1), SlowName::new("shared.test"));
    let wait = |_| until_it_waits(runtime.task("ask"), lookup_host("shared.test:9"));
    let askers = (0..1000).map(wait).collect::<Result<Vec<_>>>()?;
    drop(name);
    for answer in runtime.block_on(try_join_all(askers))? {
        assert!(answer?.eq(["127.0.0.1:9".parse::<SocketAddr>()?]));
    }
    Ok(())
}

#[test]
fn a_name_is_found_or_named_in_the_error() -> Outcome {
    on_both(async |_| {
        assert!(TcpListener::bind("known.test:0").await?.local_addr()?.ip().is_loopback());
        let error = TcpStream::connect(("unknown.invalid", 9)).await.unwrap_err().to_string();
        assert!(error.starts_with(r#"cannot resolve ("unknown.invalid", 9): "#), "{error}");
        Ok(())
    })
}

/// A listener whose backlog is full, so that the kernel ignores further connections.
fn silent() -> Result<(SocketAddr, impl Sized)> {
    let listener = std::net::TcpListener::bind(LOOPBACK)?;
    shorten_backlog(&listener);
    let filler = std::net::TcpStream::connect(listener.local_addr()?)?;
    assert!(system::poll(&listener, -1)?);
    Ok((listener.local_addr()?, (listener, filler)))
}

#[test]
fn the_next_address_is_tried_when_one_has_been_silent_for_a_quarter_of_a_second() -> Outcome {
    on_both(async |runtime| {
        let (first, second) = (silent()?, silent()?);
        let listener = std::net::TcpListener::bind(LOOPBACK)?;
        let (addresses, began) = ([first.0, second.0, listener.local_addr()?], runtime.now());
        let mut connect = pin!(TcpStream::connect(&addresses[..]));
        // A simulation does not wait for descriptors, so this keeps its clock going.
        let stream = loop {
            if let Ok(stream) = timeout(ms(10), &mut connect).await {
                break stream?;
            }
        };
        assert!(runtime.now() - began >= ms(500));
        assert_eq!(listener.accept()?.1, stream.local_addr()?);
        Ok(())
    })
}

#[test]
fn each_attempt_starts_on_time() -> Outcome {
    let (sim, silent) = (sim(), silent()?);
    let listener = std::net::TcpListener::bind(LOOPBACK)?;
    let addresses = [vec![silent.0; 20], vec![listener.local_addr()?]].concat();
    let _connect = sim.spawn(async move { TcpStream::connect(&addresses[..]).await })?;
    sim.run_to(4999);
    assert!(!system::poll(&listener, 0)?);
    sim.run_to(5000);
    assert!(system::poll(&listener, -1)?);
    Ok(())
}

#[test]
fn a_refusal_does_not_end_an_earlier_attempt() -> Outcome {
    let (runtime, (address, listener)) = (real(1), silent()?);
    // The port of a connected stream is ours, and nothing listens on it.
    let other = std::net::TcpListener::bind(LOOPBACK)?;
    let deaf = std::net::TcpStream::connect(other.local_addr()?)?;
    let addresses = [address, deaf.local_addr()?];
    runtime.block_on(async {
        let mut connect = pin!(TcpStream::connect(&addresses[..]));
        assert!(timeout(ms(400), &mut connect).await.is_err());
        drop(listener);
        assert_eq!(connect.await.unwrap_err().kind(), ErrorKind::ConnectionRefused);
    });
    Ok(())
}

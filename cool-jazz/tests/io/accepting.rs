//! A listener outlasts the errors of `accept`.

use std::io::{ErrorKind, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, OwnedFd};

use cool_jazz::io::{self, AsyncReadExt};
use cool_jazz::net::{TcpListener, UnixListener};
use cool_jazz::time::{sleep, timeout};
use cool_jazz::{Flow, Result, source};
use libc::{EMFILE, ENOBUFS, EOPNOTSUPP, EPERM, EPROTO};

use crate::hog::wait_until;
use crate::mocks::FailingAccepts;
use crate::sockets::*;
use crate::support::*;

const ERRORS: [i32; 5] = [EMFILE, EPERM, EOPNOTSUPP, ENOBUFS, EPROTO];

/// The manual's.
async fn echo(listener: TcpListener) -> Result<()> {
    loop {
        let (stream, _) = listener.accept().await?;
        cool_jazz::spawn(async move { io::copy(&stream, &mut &stream).await })?;
    }
}

#[test]
fn the_echo_server_goes_on() -> Outcome {
    let runtime = real(1);
    for error in ERRORS {
        let listener = runtime.block_on(TcpListener::bind(LOOPBACK))?;
        let mut client = std::net::TcpStream::connect(listener.local_addr()?)?;
        let failures = FailingAccepts::new(&listener, error);
        let server = runtime.spawn(echo(listener))?;
        wait_until(|| failures.count() > 2 || server.is_finished());
        assert!(!server.is_finished(), "error {error} has ended it");
        drop(failures);
        client.write_all(b"hello")?;
        client.shutdown(Shutdown::Write)?;
        assert_eq!(std::io::read_to_string(client)?, "hello");
    }
    Ok(())
}

#[test]
fn a_source_goes_on_and_sleeps_between_its_attempts() -> Outcome {
    on_both(async |runtime| {
        for error in ERRORS {
            let folder = tempfile::tempdir()?;
            let path = folder.path().join("socket");
            let listener = UnixListener::bind(&path)?;
            let failures = FailingAccepts::new(&listener, error);
            std::os::unix::net::UnixStream::connect(path)?.write_all(b"hi")?;
            let first = runtime.thread("first").spawn_fn(None, async |first, stream, _| {
                *first = Some(stream);
                Ok(Flow::Stop)
            })?;
            let (task, began) = (runtime.task("accept"), runtime.now());
            source::unix_connections(listener)
                .start(task, first.port(), |it, to| Some(to.send(it.0)))?;
            sleep(ms(100)).await;
            let attempts = u128::from(failures.count());
            assert!(attempts <= 8 + (runtime.now() - began).as_millis() / 20, "{attempts}");
            drop(failures);
            let mut stream = first.join().await?.expect("the source has ended");
            assert_eq!(stream.read(&mut [0; 8]).await?, 2);
        }
        Ok(())
    })
}

#[test]
fn a_timeout_ends_an_accept_that_keeps_failing() -> Outcome {
    on_both(async |_| {
        let listener = TcpListener::bind(LOOPBACK).await?;
        let _failures = FailingAccepts::new(&listener, EMFILE);
        assert!(timeout(ms(10), listener.accept()).await.is_err());
        Ok(())
    })
}

#[test]
fn accepting_goes_on_under_another_executor() -> Outcome {
    let _watchdog = watchdog();
    let listener = futures::executor::block_on(TcpListener::bind(LOOPBACK))?;
    let client = std::net::TcpStream::connect(listener.local_addr()?)?;
    let failures = FailingAccepts::new(&listener, EMFILE);
    let server = std::thread::spawn(move || futures::executor::block_on(listener.accept()));
    wait_until(|| failures.count() > 2 || server.is_finished());
    drop(failures);
    assert_eq!(server.join().unwrap()?.1, client.local_addr()?);
    Ok(())
}

#[test]
fn an_accept_that_pauses_can_outlive_its_runtime() -> Outcome {
    let runtime = real(1);
    let listener = runtime.block_on(TcpListener::bind(LOOPBACK))?;
    let client = std::net::TcpStream::connect(listener.local_addr()?)?;
    let failures = FailingAccepts::new(&listener, EMFILE);
    let mut accept = Box::pin(listener.accept());
    assert!(runtime.block_on(timeout(ms(40), &mut accept)).is_err());
    drop((runtime, failures));
    assert_eq!(futures::executor::block_on(accept)?.1, client.local_addr()?);
    Ok(())
}

#[test]
fn accepting_fails_on_a_socket_that_does_not_listen() -> Outcome {
    on_both(async |_| {
        let listener = TcpListener::bind(LOOPBACK).await?;
        let duplicate = listener.as_fd().try_clone_to_owned()?;
        std::net::TcpStream::from(duplicate).shutdown(Shutdown::Read)?;
        assert_eq!(listener.accept().await.unwrap_err().kind(), ErrorKind::InvalidInput);

        let datagrams = OwnedFd::from(std::net::UdpSocket::bind(LOOPBACK)?);
        let error = TcpListener::from_std(datagrams.into())?.accept().await.unwrap_err();
        assert_eq!(error.raw_os_error(), Some(EOPNOTSUPP));
        Ok(())
    })
}

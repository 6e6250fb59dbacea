//! Sockets for tests, and servers on them.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::mpsc;

use cool_jazz::io::{AsyncReadExt, AsyncWriteExt};
use cool_jazz::net::{TcpListener, TcpStream, UdpSocket};
use cool_jazz::task::TaskBuilder;
use cool_jazz::{Handle, JoinHandle, Result};

use crate::support::{Outcome, real, sim};

pub(crate) const LOOPBACK: &str = "127.0.0.1:0";

/// A socket of ours, and a blocking one, which are connected to each other.
pub(crate) fn udp_pair() -> io::Result<(UdpSocket, std::net::UdpSocket)> {
    let (ours, theirs) =
        (std::net::UdpSocket::bind(LOOPBACK)?, std::net::UdpSocket::bind(LOOPBACK)?);
    ours.connect(theirs.local_addr()?)?;
    theirs.connect(ours.local_addr()?)?;
    Ok((UdpSocket::from_std(ours)?, theirs))
}

/// Starts `future`, and returns once that has had to wait.
pub(crate) fn until_it_waits<T: Send + 'static>(
    task: TaskBuilder,
    future: impl Future<Output = T> + Send + 'static,
) -> Result<JoinHandle<T>> {
    let (tell, told) = mpsc::channel();
    let task = task.spawn(async move {
        let mut future = pin!(future);
        poll_fn(|cx| {
            let outcome = future.as_mut().poll(cx);
            // Only the first is listened to.
            let _ = tell.send(outcome.is_pending());
            outcome
        })
        .await
    })?;
    assert!(told.recv()?, "it did not have to wait");
    Ok(task)
}

pub(crate) async fn echo_datagrams(socket: UdpSocket) -> io::Result<()> {
    let mut buffer = [0; 8];
    loop {
        let length = socket.recv(&mut buffer).await?;
        socket.send(&buffer[..length]).await?;
    }
}

pub(crate) fn check_echo(peer: &std::net::UdpSocket, rounds: u8) -> Result<()> {
    for round in 0..rounds {
        let mut answer = [0; 8];
        peer.send(&[round])?;
        assert_eq!((peer.recv(&mut answer)?, answer[0]), (1, round));
    }
    Ok(())
}

/// Starts a server with a task for each connection.
pub(crate) fn tcp_echo_server(runtime: &Handle) -> Result<SocketAddr> {
    let listener = futures::executor::block_on(TcpListener::bind(LOOPBACK))?;
    let address = listener.local_addr()?;
    runtime.spawn(async move {
        loop {
            cool_jazz::spawn(echo_bytes(listener.accept().await.unwrap().0)).unwrap();
        }
    })?;
    Ok(address)
}

async fn echo_bytes(mut stream: TcpStream) -> io::Result<()> {
    let mut buffer = [0; 64];
    while let length @ 1.. = stream.read(&mut buffer).await? {
        stream.write_all(&buffer[..length]).await?;
    }
    Ok(())
}

pub(crate) async fn round_trip(stream: &mut TcpStream, number: u64) -> io::Result<()> {
    let mut answer = [0; 8];
    stream.write_all(&number.to_le_bytes()).await?;
    stream.read_exact(&mut answer).await?;
    assert_eq!(u64::from_le_bytes(answer), number);
    Ok(())
}

/// Runs `test` as a task of a simulation, and then of a real runtime.
pub(crate) fn on_both<F>(test: impl Fn(Handle) -> F) -> Outcome
where
    F: Future<Output = Outcome> + Send + 'static,
{
    let sim = sim();
    sim.block_on(sim.spawn(test(sim.handle()))?)???;
    let runtime = real(1);
    runtime.spawn(test(runtime.handle()))?.blocking()?
}

//! A tokio program that keeps its runtime: `cargo run --example with_tokio`.
//!
//! Its tasks call one of our threads with a deadline, and that thread's handler awaits a future
//! that needs tokio's timer and sockets.

use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use cool_jazz::{Flow, Reply, Result, Runtime};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};

struct Scale(u32, Reply<io::Result<u32>>);

/// Polls `future` here, at the caller's urgency, where it can find tokio's timer and reactor.
async fn within<F: Future>(tokio: &tokio::runtime::Handle, future: F) -> F::Output {
    let mut future = pin!(future);
    poll_fn(|cx| {
        // The guard must not live across an await, as the next poll may be on another kernel thread.
        let _entered = tokio.enter();
        future.as_mut().poll(cx)
    })
    .await
}

/// Stands for a client library that is written for tokio.
async fn fetch_gain(server: SocketAddr) -> io::Result<u32> {
    tokio::time::sleep(Duration::from_millis(1)).await;
    TcpStream::connect(server).await?.read_u32().await
}

async fn serve_gain(listener: TcpListener) -> io::Result<()> {
    loop {
        listener.accept().await?.0.write_u32(10).await?;
    }
}

async fn scale_all(jazz: &Runtime, samples: &[u32]) -> Result<Vec<u32>> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let state = (tokio::runtime::Handle::current(), listener.local_addr()?);
    tokio::spawn(serve_gain(listener));

    let scaler = jazz.thread("scale").spawn_fn(state, async |state, Scale(sample, reply), _| {
        let gain = within(&state.0, fetch_gain(state.1)).await;
        reply.send(gain.map(|gain| gain * sample));
        Ok(Flow::Continue)
    })?;

    // Ports work from any executor.
    let tasks = samples.iter().map(|&sample| {
        let (port, left) = (scaler.port(), Duration::from_millis(50));
        tokio::spawn(async move { port.call(|reply| Scale(sample, reply)).deadline(left).await })
    });
    let mut scaled = Vec::new();
    for task in tasks.collect::<Vec<_>>() {
        scaled.push(task.await???);
    }
    Ok(scaled)
}

fn run(samples: &[u32]) -> Result<Vec<u32>> {
    let (tokio, jazz) = (tokio::runtime::Runtime::new()?, Runtime::builder().build()?);
    tokio.block_on(scale_all(&jazz, samples))
}

fn main() -> Result<()> {
    println!("{:?}", run(&[1, 2, 3])?);
    Ok(())
}

#[test]
fn calls_cross_from_tokio_and_back() -> Result<()> {
    // More than the mailbox holds, so that tokio's tasks also wait for room.
    let samples: Vec<_> = (0..100).collect();
    assert!(run(&samples)?.into_iter().eq((0..1000).step_by(10)));
    Ok(())
}

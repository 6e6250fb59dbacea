//! Many threads that wait for one socket.

use std::sync::Arc;
use std::sync::mpsc::{self, Receiver};
use std::time::Duration;

use cool_jazz::net::UnixDatagram;
use cool_jazz::{Flow, Port, Result, Runtime};

const PATIENCE: Duration = Duration::from_secs(60);

/// Has a thread wait for one datagram at each priority, and gives the indices of those that get one.
fn crowd(
    runtime: &Runtime,
    socket: UnixDatagram,
    priorities: impl Iterator<Item = i32>,
) -> Result<(Vec<Port<()>>, Receiver<usize>)> {
    let (socket, (report, served), mut ports) = (Arc::new(socket), mpsc::channel(), Vec::new());
    for (index, priority) in priorities.enumerate() {
        let state = (socket.clone(), report.clone(), index);
        let thread = runtime.thread("receiver").spawn_fn(state, async |it, (), _| {
            it.0.recv(&mut [0]).await?;
            let _ = it.1.send(it.2);
            Ok(Flow::Continue)
        })?;
        thread.port().send(()).priority(priority).blocking()?;
        ports.push(thread.port());
        settle(runtime)?;
    }
    Ok((ports, served))
}

/// Waits until every other thread does.
fn settle(runtime: &Runtime) -> Result<()> {
    Ok(runtime.task("last").priority(-1).spawn(async {})?.blocking()?)
}

#[test]
fn the_most_urgent_of_a_crowd_is_served_first() -> Result<()> {
    let runtime = Runtime::builder().processors(1).build()?;
    let (sender, socket) = UnixDatagram::pair()?;
    let (_ports, served) = crowd(&runtime, socket, 1..=300)?;
    for expected in (0..300).rev() {
        runtime.block_on(sender.send(b"x"))?;
        assert_eq!(served.recv_timeout(PATIENCE)?, expected);
        settle(&runtime)?;
    }
    Ok(())
}

#[test]
fn one_of_a_crowd_that_is_raised_while_it_waits_is_served_first() -> Result<()> {
    let runtime = Runtime::builder().processors(1).build()?;
    let (sender, socket) = UnixDatagram::pair()?;
    let (ports, served) = crowd(&runtime, socket, [1; 300].into_iter())?;
    ports[200].send(()).priority(2).blocking()?;
    settle(&runtime)?;
    runtime.block_on(sender.send(b"x"))?;
    assert_eq!(served.recv_timeout(PATIENCE)?, 200);
    Ok(())
}

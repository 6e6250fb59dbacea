//! Code that knows only the `futures` crate, run here: `cargo run --example with_futures`.

use std::pin::pin;
use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Result, Runtime, time};
use futures::channel::mpsc;
use futures::task::{Spawn, SpawnError, SpawnExt};
use futures::{FutureExt, Sink, SinkExt, StreamExt, select_biased, stream};

/// A library's function: it takes any executor and any sink.
fn count_into<S>(spawner: &impl Spawn, last: u32, sink: S) -> Result<(), SpawnError>
where
    S: Sink<u32> + Send + 'static,
{
    spawner.spawn(stream::iter(1..=last).map(Ok).forward(sink).map(drop))
}

/// Passes squares on through a channel, unless that stays full for too long.
struct Square(mpsc::Sender<u32>);

impl Handler for Square {
    type Message = u32;

    async fn handle(&mut self, number: u32, _: &mut Context<u32>) -> Result<Flow> {
        let mut timeout = pin!(time::sleep(Duration::from_secs(60)).fuse());
        select_biased! {
            sent = self.0.send(number * number).fuse() => sent?,
            () = timeout => return Ok(Flow::Stop),
        }
        Ok(Flow::Continue)
    }
}

fn squares(last: u32) -> Result<Vec<u32>> {
    let (runtime, (sender, receiver)) = (Runtime::builder().build()?, mpsc::channel(1));
    let port = runtime.thread("square").capacity(2).spawn(Square(sender))?.port();
    count_into(&runtime.handle(), last, port.into_sink())?;
    // The sink's end is the thread's, and that is the channel's.
    Ok(runtime.block_on(receiver.collect()))
}

fn main() -> Result<()> {
    println!("{:?}", squares(10)?);
    Ok(())
}

#[test]
fn every_square_arrives_in_order() -> Result<()> {
    assert!(squares(200)?.into_iter().eq((1..=200).map(|number| number * number)));
    Ok(())
}

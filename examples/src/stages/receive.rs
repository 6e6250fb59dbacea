//! Puts a track's datagrams into its jitter buffer, and sends each one's number, stamped with its release.

use std::io;
use std::sync::{Arc, Mutex};

use anyhow::Context;
use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};
use futures::stream::BoxStream;

use crate::rtp::Number;
use crate::rtp::jitter::JitterBuffer;
use crate::rtp::receiver::Receiver;

pub(crate) type Datagrams = BoxStream<'static, io::Result<Vec<u8>>>;

const MAX_QUEUED: usize = 64;

pub(crate) struct Receive {
    pub(crate) receiver: Receiver,
    pub(crate) buffer: Arc<Mutex<JitterBuffer>>,
    /// How often the clock had started when the buffer was anchored to it.
    pub(crate) anchored: Option<u32>,
    pub(crate) next_count: usize,
}

impl Stage for Receive {
    /// Each comes with its count.
    type In = (usize, io::Result<Vec<u8>>);
    type Out = Number;

    async fn process(&mut self, item: Item<Self::In>, out: &mut Output<Number>) -> Result<()> {
        let Item { time, value: (count, datagram) } = item;
        // The sender has gone on during a pause. What a seek takes from the queue is only a loss.
        let missing = count - std::mem::replace(&mut self.next_count, count + 1);
        if missing > if self.anchored.is_none() { MAX_QUEUED } else { 0 } {
            self.receiver.restart();
        }
        let (datagram, clock) = (datagram.context("cannot receive")?, out.clock());
        let mut releases = Vec::new();
        {
            let mut buffer = self.buffer.lock().unwrap();
            if self.anchored.replace(clock.starts()) != Some(clock.starts()) {
                releases = buffer.anchor(clock.time_of(time), time);
            }
            let fragments = self.receiver.receive(datagram, buffer.time_of(time));
            releases.extend(fragments.into_iter().map(|(at, fragment)| buffer.hold(at, fragment)));
        }
        for (position, number) in releases {
            out.send(position, number).await;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.anchored = None;
    }
}

//! Takes in a track's datagrams, and stamps each with the time at which it leaves the jitter buffer.

use std::io;

use anyhow::Context;
use cool_jazz::Result;
use cool_jazz::time::Time;
use cool_jazz_pipeline::{Item, Output, Stage};
use futures::stream::BoxStream;

use crate::rtp::Fragment;
use crate::rtp::receiver::Receiver;

pub(crate) type Datagrams = BoxStream<'static, io::Result<Vec<u8>>>;

pub(crate) struct Receive {
    pub(crate) receiver: Receiver,
    pub(crate) clock_starts: u32,
}

impl Stage for Receive {
    type In = io::Result<Vec<u8>>;
    type Out = Fragment;

    async fn process(&mut self, item: Item<Self::In>, out: &mut Output<Fragment>) -> Result<()> {
        // The sender has gone on during a pause or a seek.
        if std::mem::replace(&mut self.clock_starts, out.clock().starts()) != self.clock_starts {
            self.receiver.restart();
        }
        let datagram = item.value.context("cannot receive")?;
        for (release, fragment) in self.receiver.receive(datagram, Time::ZERO + item.time) {
            out.send(release - Time::ZERO, fragment).await;
        }
        Ok(())
    }

    fn reset(&mut self) {
        self.receiver.rewind();
    }
}

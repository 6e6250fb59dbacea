//! Reads a stored track's packets.

use std::time::Duration;

use cool_jazz::Result;
use cool_jazz_pipeline::{Access, Feed, Source};

use crate::media::{Packet, Timing};
use crate::source::Packets;

pub(crate) struct Read {
    pub(crate) packets: Packets,
    pub(crate) has_played: bool,
}

impl Source for Read {
    type Out = Packet;

    fn access(&self) -> Access {
        Access::Seekable
    }

    async fn play(&mut self, from: Duration, feed: &mut Feed<Packet>) -> Result<()> {
        if std::mem::replace(&mut self.has_played, true) || !from.is_zero() {
            self.packets.seek(from);
        }
        let last_picture = self.packets.last_picture();
        // There may be seconds of hidden pictures after the key frame.
        let mut is_hidden = last_picture.is_some();
        for packet in &mut self.packets {
            let packet = packet?;
            is_hidden &= packet.timing.pts.is_none();
            match is_hidden {
                true => feed.send_preroll(packet).await,
                false => feed.send(packet.timing.dts, packet).await,
            }
        }
        // The last picture may be shown long after it is read, which must not pass for a bad timestamp.
        if let Some(dts) = last_picture {
            let timing = Timing { dts, ..Timing::default() };
            feed.send(
                dts,
                Packet { data: Vec::new(), timing, is_key: false, gap: None, count: None },
            )
            .await;
            feed.gap(0, dts).await;
        }
        Ok(())
    }
}

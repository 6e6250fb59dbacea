//! Puts fragments together into packets. By the time that one leaves the jitter buffer, any before
//! it have come or are lost.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::Result;
use cool_jazz::time::Time;
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::codec::nal;
use crate::media::{Gap, Packet, Timing};
use crate::rtp::jitter::JitterBuffer;
use crate::rtp::{AccessUnit, Depayloader, Fragment, Number};
use crate::stats::Counts;

pub(crate) struct Defragment {
    pub(crate) depayloader: Box<dyn Depayloader>,
    /// The number of the fragment before.
    pub(crate) last: Option<Number>,
    pub(crate) buffer: Arc<Mutex<JitterBuffer>>,
    pub(crate) packets_sent: u64,
    /// From a fragment's release until its content is presented.
    pub(crate) lead: Duration,
    /// The pipeline's.
    pub(crate) latency: Duration,
    pub(crate) counts: Arc<Counts>,
}

impl Stage for Defragment {
    type In = Number;
    type Out = Packet;

    async fn process(&mut self, item: Item<Number>, out: &mut Output<Packet>) -> Result<()> {
        let dts = (item.time + self.lead).saturating_sub(self.latency);
        for packet in self.release(item.value, dts) {
            out.send(dts, packet).await;
        }
        Ok(())
    }
}

impl Defragment {
    fn release(&mut self, last: Number, dts: Duration) -> Vec<Packet> {
        let (buffer, mut packets) = (self.buffer.clone(), Vec::new());
        let mut buffer = buffer.lock().unwrap();
        while let Some(fragment) = buffer.release(last) {
            for AccessUnit { data, pts, follows_loss } in self.push(fragment) {
                // Nobody knows when the next will be needed, so the decoder holds nothing back for it.
                let next_dts = Some(Duration::MAX);
                let pts = Some(buffer.position_of(Time::ZERO + pts).saturating_sub(self.latency));
                let timing = Timing { pts, dts, next_dts, ..Timing::default() };
                let (is_key, gap) = (nal::is_key(&data), follows_loss.then_some(Gap::Loss));
                packets.push(Packet { data, timing, is_key, gap, count: Some(self.packets_sent) });
                self.packets_sent += 1;
            }
        }
        packets
    }

    fn push(&mut self, fragment: Fragment) -> Vec<AccessUnit> {
        let (counts, (run, number)) = (&self.counts.network, fragment.number);
        if self.last >= Some((run, number)) {
            counts.late.add(1);
            return Vec::new();
        }
        let last = self.last.replace((run, number)).filter(|&(last_run, _)| last_run == run);
        let lost = last.map(|(_, last)| (number - last - 1) as u64);
        if lost != Some(0) {
            counts.lost.add(lost.unwrap_or(0));
            self.depayloader.mark_loss();
        }
        let units = self.depayloader.push(fragment);
        counts.malformed.add(units.is_none().into());
        units.unwrap_or_default()
    }
}

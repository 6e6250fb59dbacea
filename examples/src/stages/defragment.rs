//! Puts fragments together into packets. By the time that one leaves the jitter buffer, any before
//! it have come or are lost.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::Result;
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::codec::nal;
use crate::media::{Gap, Packet, Timing};
use crate::rtp::{AccessUnit, Depayloader, Fragment};
use crate::stats::Counts;

pub(crate) struct Defragment {
    pub(crate) depayloader: Box<dyn Depayloader>,
    /// The number of the fragment before.
    pub(crate) last: Option<(u64, i64)>,
    /// From a fragment's release until its content is presented.
    pub(crate) lead: Duration,
    /// The pipeline's.
    pub(crate) latency: Duration,
    pub(crate) counts: Arc<Counts>,
}

impl Stage for Defragment {
    type In = Fragment;
    type Out = Packet;

    async fn process(&mut self, item: Item<Fragment>, out: &mut Output<Packet>) -> Result<()> {
        let (counts, (run, number)) = (&self.counts.network, item.value.number);
        if self.last >= Some((run, number)) {
            counts.late.add(1);
            return Ok(());
        }
        let last = self.last.replace((run, number)).filter(|&(last_run, _)| last_run == run);
        let lost = last.map(|(_, last)| (number - last - 1) as u64);
        if lost != Some(0) {
            counts.lost.add(lost.unwrap_or(0));
            self.depayloader.mark_loss();
        }
        let units = self.depayloader.push(item.value);
        counts.malformed.add(units.is_none().into());

        let dts = (item.time + self.lead).saturating_sub(self.latency);
        for AccessUnit { data, pts, follows_loss } in units.unwrap_or_default() {
            // Nobody knows when the next will be needed, so the decoder holds nothing back for it.
            let next_dts = Some(Duration::MAX);
            let pts = Some(pts.saturating_sub(self.latency));
            let timing = Timing { pts, dts, next_dts, ..Timing::default() };
            let (is_key, gap) = (nal::is_key(&data), follows_loss.then_some(Gap::Loss));
            out.send(dts, Packet { data, timing, is_key, gap }).await;
        }
        Ok(())
    }
}

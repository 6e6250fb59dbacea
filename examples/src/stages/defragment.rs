//! Puts fragments together into packets. Its mailbox is the jitter buffer: by the time that a
//! fragment is released, any before it have come or are lost.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handler, Port, Result};

use crate::codec::nal;
use crate::media::{Gap, Packet, Timing};
use crate::playout::Playout;
use crate::rtp::{AccessUnit, Depayloader, Fragment};
use crate::stats::Counts;

pub(crate) struct Defragment {
    pub(crate) depayloader: Box<dyn Depayloader>,
    /// The number of the fragment before.
    pub(crate) last: Option<(u64, i64)>,
    pub(crate) playout: Playout,
    pub(crate) counts: Arc<Counts>,
    pub(crate) next: Port<Packet>,
}

impl Handler for Defragment {
    type Message = Fragment;

    async fn handle(&mut self, fragment: Fragment, cx: &mut Context<Fragment>) -> Result<Flow> {
        let (counts, (run, number)) = (&self.counts.network, fragment.number);
        if self.last >= Some(fragment.number) {
            counts.late.add(1);
            return Ok(Flow::Continue);
        }
        let last = self.last.replace(fragment.number).filter(|&(last_run, _)| last_run == run);
        let lost = last.map(|(_, last)| (number - last - 1) as u64);
        if lost != Some(0) {
            counts.lost.add(lost.unwrap_or(0));
            self.depayloader.mark_loss();
        }
        let units = self.depayloader.push(fragment);
        counts.malformed.add(units.is_none().into());

        let deadline: Time = cx.constraint().deadline().unwrap_or_else(time::now);
        let dts = self.playout.position(deadline);
        for AccessUnit { data, pts, follows_loss } in units.unwrap_or_default() {
            // Nobody knows when the next will be needed, so the decoder holds nothing back for it.
            let next_dts = Some(Duration::MAX);
            let timing = Timing { pts: Some(pts), dts, next_dts, ..Timing::default() };
            let (is_key, gap) = (nal::is_key(&data), follows_loss.then_some(Gap::Loss));
            if self.next.send(Packet { data, timing, is_key, gap }).await.is_err() {
                return Ok(Flow::Stop);
            }
        }
        Ok(Flow::Continue)
    }
}

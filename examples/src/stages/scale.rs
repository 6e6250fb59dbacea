//! Makes each picture into a frame that fits its tile, and holds it back until its time.

use cool_jazz::time::Time;
use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::continue_if;
use super::priority::PRESENT;
use crate::codec::pixels::Scaler;
use crate::logic::presenter::LATE;
use crate::media::{Frame, Picture};
use crate::output::tiles::Viewport;
use crate::playout::Playout;

pub(crate) struct Scale {
    pub(crate) scaler: Scaler,
    pub(crate) viewport: Viewport,
    pub(crate) playout: Playout,
    pub(crate) present: Port<Frame>,
}

impl Handler for Scale {
    type Message = Picture;

    async fn handle(&mut self, picture: Picture, _: &mut Context<Picture>) -> Result<Flow> {
        let frame = self.scaler.scale(&picture, self.viewport.tile())?;
        let due = self.playout.presentation_time(frame.pts);
        let release = if self.playout.is_paced { due } else { Time::ZERO };
        let send = self.present.send(frame).release(release).deadline(due + LATE);
        let is_sent = send.priority(PRESENT).await.is_ok();
        // Asked after the send, so that either this flush or that of `control` finds the frame.
        if self.playout.is_past_end(picture.pts) {
            let playout = self.playout.clone();
            self.present.flush(move |frame| playout.is_past_end(frame.pts));
        }
        Ok(continue_if(is_sent))
    }
}

//! Makes each picture into a frame that fits the window, and holds it back until its time.

use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Port, Result};

use super::go_on_if;
use crate::codec::pixels::Scaler;
use crate::media::{Frame, Picture};
use crate::output::window::Viewport;
use crate::playout::Playout;
use crate::report::LATE;

pub(crate) struct Scale {
    pub(crate) scaler: Scaler,
    pub(crate) viewport: Viewport,
    pub(crate) playout: Playout,
    pub(crate) present: Port<Frame>,
}

impl Handler for Scale {
    type Message = Picture;

    async fn handle(&mut self, picture: Picture, _: &mut Context<Picture>) -> Result<Flow> {
        let frame = self.scaler.scale(&picture, self.viewport.size())?;
        let release = self.playout.release(picture.pts, Duration::ZERO);
        let deadline = self.playout.due(picture.pts) + LATE;
        Ok(go_on_if(self.present.send(frame).release(release).deadline(deadline).await.is_ok()))
    }
}

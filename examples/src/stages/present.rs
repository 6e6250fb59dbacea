//! Shows a stream's frames. Each arrives at its time.

use cool_jazz::{Context, Flow, Handler, Port, Result, time};

use crate::logic::presenter::Presenter;
use crate::media::Frame;
use crate::output::window::Request;
use crate::playout::Playout;

pub(crate) struct Present {
    pub(crate) presenter: Presenter,
    pub(crate) playout: Playout,
    pub(crate) window: Option<Port<Request>>,
    pub(crate) tile: usize,
}

impl Handler for Present {
    type Message = Frame;

    async fn handle(&mut self, frame: Frame, _: &mut Context<Frame>) -> Result<Flow> {
        let pts = frame.pts;
        // A pause or the sound clock may have moved that time since the frame was sent.
        while self.playout.is_paced && time::now() < self.playout.presentation_time(pts) {
            if self.playout.is_past_end(pts) {
                return Ok(Flow::Continue);
            }
            let wake = self.playout.presentation_time(pts).min(time::now() + self.playout.lead);
            time::sleep(wake).await;
        }
        let due = self.playout.is_paced.then(|| self.playout.presentation_time(pts));
        if due.is_some_and(|due| !self.presenter.should_show(pts, due, time::now())) {
            return Ok(Flow::Continue);
        }
        let shown = match &self.window {
            Some(window) => window.call(|taken| Request::Show(self.tile, frame, taken)).await,
            None => Ok(time::now()),
        };
        let Ok(shown) = shown else { return Ok(Flow::Stop) };
        self.presenter.shown(pts, due, shown);
        Ok(Flow::Continue)
    }
}

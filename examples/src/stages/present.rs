//! Shows a stream's frames. Each arrives when the sound that goes with it leaves the device's buffer.

use std::sync::Arc;

use cool_jazz::{Port, Result, time};
use cool_jazz_pipeline::{Item, Output, Stage};

use crate::logic::presenter::{LATE, Lag, Presenter};
use crate::media::Frame;
use crate::output::window::Request;

pub(crate) struct Present {
    pub(crate) presenter: Presenter,
    pub(crate) lag: Arc<Lag>,
    pub(crate) window: Option<Port<Request>>,
    pub(crate) tile: usize,
}

impl Stage for Present {
    type In = Frame;
    type Out = ();

    async fn process(&mut self, frame: Item<Frame>, out: &mut Output<()>) -> Result<()> {
        let (mut pts, mut due) = (frame.time, None);
        if !out.clock().is_offline() {
            // A frame that is stamped far ahead comes at once, and must not make the next stale.
            pts = pts.min(out.clock().position());
            let time = (out.deadline(pts) - LATE).min(time::now()) + self.lag.get();
            if time > time::now() {
                time::sleep(time).await;
            }
            if !self.presenter.should_show(pts, *due.insert(time), time::now()) {
                return Ok(());
            }
        }
        let shown = match &self.window {
            Some(window) => window.call(|taken| Request::Show(self.tile, frame.value, taken)).await,
            None => Ok(time::now()),
        };
        // A window that has closed stops the pipeline itself.
        shown.into_iter().for_each(|shown| self.presenter.shown(pts, due, shown));
        Ok(())
    }

    fn reset(&mut self) {
        self.presenter = Presenter::new(self.presenter.counts.clone());
    }
}

//! Shows frames. Each arrives at its time, so there is no clock to wait on.

use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handler, Result};

use crate::media::Frame;
use crate::output::window::Window;
use crate::report::{LATE, VideoReport};

/// A frame that is later than this is dropped, to catch up after a stall.
const STALE: Duration = Duration::from_millis(50);
/// Dropping never keeps one picture up for longer than this, or steady lateness would freeze it.
const LONGEST_STILL: Duration = Duration::from_millis(100);

pub(crate) struct Present {
    pub(crate) window: Option<Window>,
    pub(crate) report: VideoReport,
    last_shown: Time,
}

impl Present {
    pub(crate) fn new(window: Option<Window>) -> Self {
        Self { window, report: VideoReport::default(), last_shown: Time::ZERO }
    }
}

impl Handler for Present {
    type Message = Frame;

    async fn handle(&mut self, frame: Frame, cx: &mut Context<Frame>) -> Result<Flow> {
        // There is no release time when playback is not paced.
        let (due, now) = (cx.constraint().release(), time::now());
        if due.is_some_and(|due| now - due > STALE) && now - self.last_shown < LONGEST_STILL {
            self.report.dropped += 1;
            return Ok(Flow::Continue);
        }
        let shown = match &self.window {
            Some(window) => window.show(frame).await,
            None => Some(now),
        };
        let Some(shown) = shown else { return Ok(Flow::Stop) };

        self.last_shown = shown;
        self.report.presented += 1;
        if let Some(late) = due.map(|due| shown - due) {
            self.report.late += u64::from(late > LATE);
            self.report.lateness.record(late);
        }
        Ok(Flow::Continue)
    }
}

//! Shows frames. Each arrives at its time, so there is no clock to wait on.

use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::{Context, Flow, Handler, Result};

use super::since_release;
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
        let is_stale = since_release(cx).is_some_and(|late| late > STALE);
        if is_stale && time::now() - self.last_shown < LONGEST_STILL {
            self.report.dropped += 1;
            return Ok(Flow::Continue);
        }
        if let Some(window) = &self.window
            && !window.show(frame).await
        {
            return Ok(Flow::Stop);
        }

        self.last_shown = time::now();
        self.report.presented += 1;
        if let Some(late) = since_release(cx) {
            self.report.late += u64::from(late > LATE);
            self.report.lateness.record(late);
        }
        Ok(Flow::Continue)
    }
}

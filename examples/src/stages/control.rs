//! What the user's keys do to the pipeline.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use cool_jazz_pipeline::Control;

/// How far the arrow keys seek.
pub(crate) const SHORT_SEEK: Duration = Duration::from_secs(5);
pub(crate) const LONG_SEEK: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Command {
    /// Pauses, or goes on after a pause.
    Pause,
    Forward(Duration),
    Back(Duration),
    Quit,
}

#[derive(Clone)]
pub(crate) struct Controls {
    pub(crate) pipeline: Control,
    pub(crate) can_seek: bool,
    pub(crate) was_quit: Arc<AtomicBool>,
}

impl Controls {
    pub(crate) fn apply(&self, command: Command) {
        match command {
            Command::Pause if self.pipeline.clock().is_paused() => self.pipeline.resume(),
            Command::Pause => self.pipeline.pause(),
            Command::Forward(by) => self.seek(self.pipeline.position() + by),
            Command::Back(by) => self.seek(self.pipeline.position().saturating_sub(by)),
            Command::Quit => {
                self.was_quit.store(true, SeqCst);
                self.pipeline.stop();
            }
        }
    }

    fn seek(&self, to: Duration) {
        if self.can_seek && self.pipeline.seek(to).is_ok() {
            self.pipeline.resume();
        }
    }
}

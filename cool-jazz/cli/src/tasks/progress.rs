//! How far a long run has come, on standard error.

use std::io::{self, IsTerminal, Write};
use std::time::{Duration, Instant};

/// A run that ends sooner says nothing.
const QUIET_PERIOD: Duration = Duration::from_secs(1);
const REDRAW_INTERVAL: Duration = Duration::from_millis(100);
const LINE_INTERVAL: Duration = Duration::from_secs(5);
const ERASE_LINE: &str = "\r\x1b[K";

/// One line that is redrawn on a terminal, and a line now and then elsewhere.
pub(super) struct Progress {
    next: Instant,
    is_drawn: bool,
}

impl Progress {
    pub(super) fn start() -> Self {
        Self { next: Instant::now() + QUIET_PERIOD, is_drawn: false }
    }

    pub(super) fn show(&mut self, doing: &str, done: u64, of: u64) {
        let (now, mut out) = (Instant::now(), io::stderr());
        if now < self.next {
            return;
        }
        self.is_drawn = out.is_terminal();
        let (start, end, pause) = if self.is_drawn {
            (ERASE_LINE, "", REDRAW_INTERVAL)
        } else {
            ("", "\n", LINE_INTERVAL)
        };
        self.next = now + pause;
        // Progress that cannot be shown is no reason to stop.
        let _ = out.write_all(format!("{start}{doing}: {}%{end}", 100 * done / of).as_bytes());
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.is_drawn {
            let _ = io::stderr().write_all(ERASE_LINE.as_bytes());
        }
    }
}

//! Keeps a line on the terminal up to date with each stream's lateness.

use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Result, Stop, blocking, time};

use crate::playout::Playout;
use crate::stats::Counts;
use crate::terminal;

pub(crate) const PERIOD: Duration = Duration::from_millis(250);

pub(crate) struct Status {
    pub(crate) playout: Playout,
    /// The streams with pictures, each with its number among the inputs.
    pub(crate) streams: Vec<(usize, Arc<Counts>)>,
}

impl Handler for Status {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
        let seconds = self.playout.in_clip(time::now()).as_secs();
        let state = if self.playout.is_paused() { "paused" } else { "playing" };
        let mut line = format!("{state} {}:{:02}", seconds / 60, seconds % 60);
        for (number, counts) in &self.streams {
            write!(line, " | {number}: {:.1} ms late", counts.worst.take() as f64 / 1000.0)?;
            if let dropped @ 1.. = counts.dropped() {
                write!(line, ", {dropped} dropped")?;
            }
        }
        blocking(|| terminal::show_status(&line));
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<()>) -> Result<()> {
        blocking(|| terminal::show_status(""));
        Ok(())
    }
}

//! Keeps a line on the terminal up to date with each stream's lateness.

use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use cool_jazz_pipeline::Control;

use crate::stats::Counts;
use crate::terminal;

const PERIOD: Duration = Duration::from_millis(250);

/// Each stream comes with its number among the inputs.
type Streams = Vec<(usize, Arc<Counts>)>;

/// Awaits `playing`, and meanwhile shows the `status` if there is one.
pub(crate) async fn show_during<T>(
    playing: impl Future<Output = T>,
    status: Option<(Control, Streams)>,
) -> T {
    let Some((control, streams)) = status else { return playing.await };
    let mut playing = pin!(playing);
    loop {
        terminal::show_status(&line(&control, &streams));
        if let Ok(outcome) = time::timeout(PERIOD, &mut playing).await {
            terminal::show_status("");
            return outcome;
        }
    }
}

fn line(control: &Control, streams: &Streams) -> String {
    let seconds = control.position().as_secs();
    let state = if control.clock().is_paused() { "paused" } else { "playing" };
    let mut line = format!("{state} {}:{:02}", seconds / 60, seconds % 60);
    for (number, counts) in streams {
        line += &format!(" | {number}: {:.1} ms late", counts.worst.take() as f64 / 1000.0);
        if let dropped @ 1.. = counts.dropped() {
            line += &format!(", {dropped} dropped");
        }
    }
    line
}

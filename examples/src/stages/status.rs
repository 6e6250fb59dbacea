//! Keeps a line on the terminal up to date with each stream's lateness.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::{blocking, time};

use super::control::Controls;
use crate::stats::Counts;
use crate::terminal;

const PERIOD: Duration = Duration::from_millis(250);

/// Each stream comes with its number among the inputs.
pub(crate) async fn show(controls: Controls, streams: Vec<(usize, Arc<Counts>)>) {
    loop {
        let seconds = controls.pipeline.position().as_secs();
        let state = if controls.pipeline.clock().is_paused() { "paused" } else { "playing" };
        let mut line = format!("{state} {}:{:02}", seconds / 60, seconds % 60);
        for (number, counts) in &streams {
            line += &format!(" | {number}: {:.1} ms late", counts.worst.take() as f64 / 1000.0);
            if let dropped @ 1.. = counts.dropped() {
                line += &format!(", {dropped} dropped");
            }
        }
        blocking(|| terminal::show_status(&line));
        time::sleep(PERIOD).await;
    }
}

//! The command line.

use std::path::PathBuf;
use std::time::Duration;

use clap::value_parser;

/// Plays files and network streams side by side, through a pipeline of cool-jazz handlers.
///
/// Space pauses, the arrow keys seek, and Q or Ctrl-C quits.
///
/// With no arguments at all, it compares four policies on a short clip that it makes.
/// Set RUST_LOG=cool_jazz=debug to see the scheduler's decisions.
#[derive(Clone, clap::Parser)]
#[command(name = "player", version)]
pub(crate) struct Options {
    /// Video or sound files, or SDP files that describe RTP streams. A build with libav also
    /// takes `-` and rtsp:// addresses. Without any, a short clip is made and played.
    #[arg(value_name = "FILE")]
    pub(crate) files: Vec<PathBuf>,

    /// The scheduling policy, such as priority-edf, edf, fixed-priority or stride:slice=5ms.
    #[arg(long, value_name = "P", default_value = "priority-edf")]
    pub(crate) policy: String,

    /// How many handlers may run at once [default: one for each CPU, at most 8]
    #[arg(long, value_name = "N")]
    pub(crate) processors: Option<usize>,

    /// Add N threads with no deadline, which compute for 50 ms at a time without awaiting
    /// [default: 0, or with --compare 4 for each processor]
    #[arg(long, value_name = "N")]
    pub(crate) load: Option<u16>,

    /// Turn preemption off, so that a handler gives way only where it awaits or blocks.
    #[arg(long)]
    pub(crate) cooperative: bool,

    /// Play under each policy and without preemption, and print one table.
    #[arg(long, conflicts_with_all = ["policy", "cooperative", "fast", "dump_video", "dump_audio"])]
    pub(crate) compare: bool,

    /// A weight for each file, separated by commas. Under overload, lighter streams shed first.
    #[arg(long, value_name = "W,W", value_delimiter = ',', value_parser = value_parser!(u32).range(1..=1000))]
    pub(crate) weights: Vec<u32>,

    /// Milliseconds from a datagram's arrival to its presentation. A fifth is the jitter buffer.
    #[arg(long, value_name = "MS", default_value_t = 500, value_parser = value_parser!(u64).range(10..=5000))]
    pub(crate) latency: u64,

    /// Stop after this many seconds [default: at the end, or with --compare after 3]
    #[arg(long, value_name = "S", value_parser = seconds, conflicts_with = "fast")]
    pub(crate) duration: Option<Duration>,

    /// Open no window and no sound device.
    #[arg(long)]
    pub(crate) headless: bool,

    /// Play as fast as possible, dropping no frame. There is no sound.
    #[arg(long)]
    pub(crate) fast: bool,

    /// Write every picture of the first video to this file, unscaled and in presentation order.
    #[arg(long, value_name = "F.y4m")]
    pub(crate) dump_video: Option<PathBuf>,

    /// Write the sound to this file, as 16-bit samples.
    #[arg(long, value_name = "F.wav")]
    pub(crate) dump_audio: Option<PathBuf>,

    /// Record the scheduler's decisions in this file, for `jazz why` and `jazz timeline`.
    #[arg(long, value_name = "FILE", conflicts_with = "compare")]
    pub(crate) trace: Option<PathBuf>,

    /// Listen on this Unix socket for `jazz top`.
    #[arg(long, value_name = "SOCKET")]
    pub(crate) monitor: Option<PathBuf>,

    /// Print the closing report as JSON.
    #[arg(long)]
    pub(crate) json: bool,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|&seconds| seconds > 0.0);
    seconds.and_then(|s| Duration::try_from_secs_f64(s).ok()).ok_or("give seconds, as in 2.5")
}

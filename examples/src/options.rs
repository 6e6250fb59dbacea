//! The command line.

use std::path::PathBuf;

/// Plays an MP4 file (H.264, AAC-LC) through a pipeline of cool-jazz handlers.
///
/// Set RUST_LOG=cool_jazz=debug to see the scheduler's decisions.
#[derive(clap::Parser)]
#[command(name = "player", version)]
pub(crate) struct Options {
    /// The file to play. Without one, a short clip is made and played.
    pub(crate) file: Option<PathBuf>,

    /// The scheduling policy, such as priority-edf, edf, fixed-priority or stride.
    #[arg(long, value_name = "P", default_value = "priority-edf")]
    pub(crate) policy: String,

    /// How many handlers may run at once [default: one for each CPU, at most 8]
    #[arg(long, value_name = "N")]
    pub(crate) processors: Option<usize>,

    /// Add N threads with no deadline, which compute for 50 ms at a time without awaiting.
    #[arg(long, value_name = "N", default_value_t = 0)]
    pub(crate) load: u16,

    /// Turn preemption off, so that a handler gives way only where it awaits or blocks.
    #[arg(long)]
    pub(crate) cooperative: bool,

    /// Open no window and no sound device.
    #[arg(long)]
    pub(crate) headless: bool,

    /// Play as fast as possible, dropping no frame. There is no sound.
    #[arg(long)]
    pub(crate) fast: bool,

    /// Write every picture to this file, unscaled and in presentation order.
    #[arg(long, value_name = "F.y4m")]
    pub(crate) dump_video: Option<PathBuf>,

    /// Write the sound to this file, as 16-bit samples.
    #[arg(long, value_name = "F.wav")]
    pub(crate) dump_audio: Option<PathBuf>,

    /// Print the closing report as JSON.
    #[arg(long)]
    pub(crate) json: bool,
}

//! What the real sound devices have in common.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::alsa::Alsa;
use super::pulse::Pulse;
use crate::media::PcmFormat;

/// Sound servers and wireless devices take their samples in large chunks.
pub(super) const BUFFER: Duration = Duration::from_millis(100);

/// A device has this much room to spare, so that a write on time does not wait.
pub(super) const HEADROOM: Duration = Duration::from_millis(24);

/// A device starts to play once it holds about [`BUFFER`] of sound.
pub(crate) trait Device: Send {
    /// Waits for room if need be.
    fn write(&mut self, samples: &[i16]) -> Result<Written>;

    /// Plays what is left.
    fn drain(&mut self) -> Result<()>;
}

/// What a device says after a write.
#[derive(Default)]
pub(crate) struct Written {
    /// Whether it has run dry since the write before.
    pub(crate) ran_dry: bool,
    /// `None` until it has started to play.
    pub(crate) delay: Option<Delay>,
}

/// How long until the last sample that was written is heard.
#[derive(Clone, Copy)]
pub(crate) struct Delay {
    /// The part that is spent in the buffer.
    pub(crate) queued: Duration,
    /// The part after that, as on the way to a wireless speaker.
    pub(crate) output_latency: Duration,
}

/// Opens PulseAudio (which PipeWire also speaks), or else ALSA.
pub(crate) fn open(format: PcmFormat) -> Result<Box<dyn Device>> {
    Ok(match Pulse::open(format) {
        Ok(pulse) => Box::new(pulse),
        Err(pulse) => Box::new(
            Alsa::open(format).map_err(|alsa| anyhow!("PulseAudio: {pulse}; ALSA: {alsa}"))?,
        ),
    })
}

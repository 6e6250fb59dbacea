//! What the real sound devices have in common.

use std::time::Duration;

use anyhow::{Result, anyhow};

use super::alsa::Alsa;
use super::pulse::Pulse;
use crate::media::AudioFormat;

/// Sound servers and wireless devices take their samples in large bites.
pub(super) const BUFFER: Duration = Duration::from_millis(100);

/// A device starts to play once it holds about [`BUFFER`] of sound.
pub(crate) trait Device: Send {
    /// Waits for room if need be.
    fn write(&mut self, samples: &[i16]) -> Result<()>;

    /// Plays what is left, and gives the number of underruns.
    fn drain(&mut self) -> Result<u64>;
}

/// Opens PulseAudio (which PipeWire also speaks), or else ALSA.
pub(crate) fn open(format: &AudioFormat) -> Result<Box<dyn Device>> {
    Ok(match Pulse::open(format) {
        Ok(pulse) => Box::new(pulse),
        Err(pulse) => Box::new(
            Alsa::open(format).map_err(|alsa| anyhow!("PulseAudio: {pulse}; ALSA: {alsa}"))?,
        ),
    })
}

//! Sound output: a real device, whose calls block, or a simulated one.

mod alsa;
mod device;
mod pulse;
pub mod simulated;

use std::time::Duration;

use anyhow::Result;
use cool_jazz::blocking;

#[cfg(test)]
pub(crate) use self::device::Delay;
pub(crate) use self::device::{Device, Written, open};
use self::simulated::Simulated;
use crate::logic::mixer::PERIOD;

pub(crate) enum AudioSink {
    Real(Box<dyn Device>),
    Simulated(Simulated),
}

impl Default for AudioSink {
    fn default() -> Self {
        Self::Simulated(Simulated::default())
    }
}

impl AudioSink {
    /// How long before its start a block of the mix fits in the device's buffer.
    pub(crate) fn lead(&self) -> Duration {
        match self {
            Self::Real(_) => device::BUFFER - PERIOD,
            Self::Simulated(_) => simulated::BUFFER - PERIOD,
        }
    }

    /// Writes samples that last for `duration`, and whose time came `late` ago.
    pub(crate) fn write(
        &mut self,
        samples: &[i16],
        duration: Duration,
        late: Duration,
    ) -> Result<Written> {
        match self {
            // Stale sound would delay all that follows it. The device tells of the underrun.
            Self::Real(_) if late >= duration => Ok(Written::default()),
            Self::Real(device) => blocking(|| device.write(samples)),
            Self::Simulated(device) => {
                Ok(Written { ran_dry: device.write(duration, late), delay: None })
            }
        }
    }

    /// Waits for the last of the sound.
    pub(crate) fn drain(&mut self) -> Result<()> {
        match self {
            Self::Real(device) => blocking(|| device.drain()),
            Self::Simulated(_) => Ok(()),
        }
    }
}

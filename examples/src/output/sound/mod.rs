//! Sound output: a real device, whose calls block, or a simulated one.

mod alsa;
mod device;
mod pulse;
mod simulated;

use std::time::Duration;

use anyhow::Result;
use cool_jazz::blocking;

pub(crate) use self::device::{Device, open};
pub(crate) use self::simulated::Simulated;
use crate::media::Block;

pub(crate) enum Speaker {
    Real(Box<dyn Device>),
    Simulated(Simulated),
}

impl Speaker {
    /// How much sound the device holds: how far ahead of its time a block may be written.
    pub(crate) fn buffer(&self) -> Duration {
        match self {
            Self::Real(_) => device::BUFFER,
            Self::Simulated(_) => simulated::BUFFER,
        }
    }

    /// Writes a block whose time came `late` ago.
    pub(crate) fn write(&mut self, block: &Block, late: Duration) -> Result<()> {
        match self {
            // Stale sound would delay all that follows it. The device counts the underrun.
            Self::Real(_) if late >= block.duration => {}
            Self::Real(device) => blocking(|| device.write(&block.samples))?,
            Self::Simulated(device) => device.write(block.duration, late),
        }
        Ok(())
    }

    /// Waits for the last of the sound, and gives the number of underruns.
    pub(crate) fn drain(&mut self) -> Result<u64> {
        match self {
            Self::Real(device) => blocking(|| device.drain()),
            Self::Simulated(device) => Ok(device.underruns()),
        }
    }
}

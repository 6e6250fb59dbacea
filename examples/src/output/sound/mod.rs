//! Sound output: a real device on a kernel thread of its own, or a simulated one.

mod alsa;
mod device;
mod pulse;
mod simulated;

use std::time::Duration;

use anyhow::Result;

pub(crate) use self::device::DeviceThread;
pub(crate) use self::simulated::Simulated;
use crate::media::Block;

pub(crate) enum Speaker {
    Real(DeviceThread),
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

    /// Queues a block whose time came `late` ago. Returns false if the device has failed.
    pub(crate) fn write(&mut self, block: Block, late: Duration) -> bool {
        match self {
            Self::Real(thread) => thread.write(block, late),
            Self::Simulated(device) => {
                device.write(block.duration, late);
                true
            }
        }
    }

    /// Waits for the last of the sound, and gives the number of underruns.
    pub(crate) fn finish(self) -> Result<u64> {
        match self {
            Self::Real(thread) => thread.finish(),
            Self::Simulated(device) => Ok(device.underruns()),
        }
    }
}

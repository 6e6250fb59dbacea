//! Feeds a real sound device from a kernel thread, because writing to one blocks.

use std::sync::mpsc::{self, Receiver};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};

use super::alsa::Alsa;
use super::pulse::Pulse;
use crate::media::{AudioFormat, Block};

/// Sound servers and wireless devices take their samples in large bites.
pub(super) const BUFFER: Duration = Duration::from_millis(100);

/// A device starts to play once it holds about [`BUFFER`] of sound.
pub(super) trait Device: Send {
    /// Waits for room if need be.
    fn write(&mut self, samples: &[i16]) -> Result<()>;

    /// Plays what is left, and gives the number of underruns.
    fn drain(&mut self) -> Result<u64>;
}

pub(crate) struct DeviceThread {
    /// Each block with the time when it was sent.
    blocks: mpsc::Sender<(Block, Instant)>,
    thread: JoinHandle<Result<u64>>,
}

impl DeviceThread {
    /// Opens PulseAudio (which PipeWire also speaks), or else ALSA.
    pub(crate) fn open(format: &AudioFormat) -> Result<Self> {
        let device: Box<dyn Device> = match Pulse::open(format) {
            Ok(pulse) => Box::new(pulse),
            Err(pulse) => Box::new(
                Alsa::open(format).map_err(|alsa| anyhow!("PulseAudio: {pulse}; ALSA: {alsa}"))?,
            ),
        };
        let (blocks, inbox) = mpsc::channel();
        let thread = thread::Builder::new().name("sound".to_owned());
        Ok(Self { blocks, thread: thread.spawn(move || run(device, &inbox))? })
    }

    pub(super) fn write(&self, block: Block, late: Duration) -> bool {
        // Stale sound would delay all that follows it. The device counts the underrun.
        late >= block.duration || self.blocks.send((block, Instant::now())).is_ok()
    }

    pub(super) fn finish(self) -> Result<u64> {
        drop(self.blocks);
        let outcome = self.thread.join().map_err(|_| anyhow!("the sound thread panicked"))?;
        outcome.context("the sound device failed")
    }
}

fn run(mut device: Box<dyn Device>, inbox: &Receiver<(Block, Instant)>) -> Result<u64> {
    for (block, sent) in inbox {
        // Skipping what piled up while the device stalled brings the sound back in step.
        if sent.elapsed() < BUFFER {
            device.write(&block.samples)?;
        }
    }
    device.drain()
}

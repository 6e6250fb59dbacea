//! The stand-in for a sound device: a 40 ms buffer that is consumed in real time.
//!
//! The device consumes the clip's sound exactly on the playout schedule, and the pipeline writes
//! no more than `BUFFER` ahead of it. So the buffer is empty whenever a block's time has come and
//! the block has not. No kernel thread or clock is needed to know that.

use std::time::Duration;

pub(super) const BUFFER: Duration = Duration::from_millis(40);

#[derive(Default)]
pub(crate) struct Simulated {
    is_dry: bool,
    underruns: u64,
}

impl Simulated {
    pub(super) fn write(&mut self, duration: Duration, late: Duration) {
        if !late.is_zero() && !self.is_dry {
            self.underruns += 1;
        }
        // Samples whose time has passed are skipped, so a wholly stale block refills nothing.
        self.is_dry = late >= duration;
    }

    pub(super) fn underruns(&self) -> u64 {
        self.underruns
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Writes blocks of 10 ms, each so many milliseconds after its time.
    fn underruns(lateness: &[u64]) -> u64 {
        let mut device = Simulated::default();
        for &late in lateness {
            device.write(Duration::from_millis(10), Duration::from_millis(late));
        }
        device.underruns()
    }

    #[test]
    fn each_time_the_buffer_runs_dry_is_one_underrun() {
        assert_eq!(underruns(&[0, 0, 0]), 0);
        assert_eq!(underruns(&[0, 1, 0]), 1);
        assert_eq!(underruns(&[0, 35, 25, 15, 5, 0]), 1);
        assert_eq!(underruns(&[0, 15, 5, 0, 3, 2]), 3);
    }
}

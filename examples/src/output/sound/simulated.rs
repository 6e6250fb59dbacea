//! The stand-in for a sound device: a 40 ms buffer that is consumed in real time.
//!
//! The device consumes the clip's sound exactly on the playout schedule, and the pipeline writes
//! no more than `BUFFER` ahead of it. So the buffer is empty whenever a block's time has come and
//! the block has not. No kernel thread or clock is needed to know that.

use std::time::Duration;

pub const BUFFER: Duration = Duration::from_millis(40);

#[derive(Default)]
pub struct Simulated {
    is_dry: bool,
}

impl Simulated {
    /// Takes a block whose time came `late` ago, and tells whether that is a new underrun.
    pub fn write(&mut self, duration: Duration, late: Duration) -> bool {
        // Samples whose time has passed are skipped, so a wholly stale block refills nothing.
        let was_dry = std::mem::replace(&mut self.is_dry, late >= duration);
        !late.is_zero() && !was_dry
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Writes blocks of 10 ms, each so many milliseconds after its time.
    fn underruns(lateness: &[u64]) -> usize {
        let mut device = Simulated::default();
        let ms = Duration::from_millis;
        lateness.iter().filter(|&&late| device.write(ms(10), ms(late))).count()
    }

    #[test]
    fn each_time_the_buffer_runs_dry_is_one_underrun() {
        assert_eq!(underruns(&[0, 0, 0]), 0);
        assert_eq!(underruns(&[0, 1, 0]), 1);
        assert_eq!(underruns(&[0, 35, 25, 15, 5, 0]), 1);
        assert_eq!(underruns(&[0, 15, 5, 0, 3, 2]), 3);
    }
}

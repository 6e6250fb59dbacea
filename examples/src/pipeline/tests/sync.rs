//! Pictures follow the sound device's clock.

use std::sync::OnceLock;

use super::*;
use crate::output::sound::{AudioSink, Delay, Device, Written};

/// From the card's buffer to the ear.
const WIRELESS: Duration = Duration::from_millis(150);

/// A sound card with a clock of its own, which tells its position in steps of 20 ms. A sample
/// lasts for a millisecond.
struct Card {
    speed: f64,
    written: u32,
    started: Arc<OnceLock<Duration>>,
}

impl Device for Card {
    fn write(&mut self, samples: &[i16]) -> Result<Written> {
        let expected = (self.written..).map(|number| (number % 1000) as i16);
        assert!(samples.iter().copied().eq(expected.take(samples.len())), "the sound skips");
        let now = time::now() - Time::ZERO;
        let played = self.started.get().map(|&start| (now - start).mul_f64(self.speed));
        let ran_dry = played > Some(self.written * MS);
        self.written += samples.len() as u32;
        assert!(self.written * MS < played.unwrap_or_default() + 124 * MS, "the buffer overflows");
        if self.written >= 90 {
            self.started.get_or_init(|| now);
        }
        let delay = played.map(|played| {
            let told = (played.as_millis() as u32 + 10) / 20 * 20;
            Delay { queued: self.written.saturating_sub(told) * MS, output_latency: WIRELESS }
        });
        Ok(Written { ran_dry, delay })
    }

    fn drain(&mut self) -> Result<()> {
        Ok(())
    }
}

fn stays_in_sync_for_ten_minutes(speed: f64) {
    let (mut rig, started) = (Rig::new([plain_clip(600)]), Arc::new(OnceLock::new()));
    rig.config.audio_sink =
        AudioSink::Real(Box::new(Card { speed, written: 0, started: started.clone() }));
    let played = rig.play();
    assert_eq!((played.counts(), played.report.audio.gaps), ([3000, 0, 0, 0], 0));

    let heard = |pts: Duration| *started.get().unwrap() + pts.div_f64(speed) + WIRELESS;
    let errors: Vec<_> = played.shown.iter().map(|s| s.at.abs_diff(heard(s.pts))).collect();
    let [worst, settled] = [0, 10].map(|from| *errors[from..].iter().max().unwrap());
    println!("at worst {worst:?} apart, and {settled:?} after two seconds");
    assert!(worst <= 20 * MS);
}

#[test]
fn video_follows_a_sound_clock_that_is_fast() {
    stays_in_sync_for_ten_minutes(1.001);
}

#[test]
fn video_follows_a_sound_clock_that_is_slow() {
    stays_in_sync_for_ten_minutes(0.999);
}

#[test]
fn pictures_wait_for_a_device_that_is_slow_to_start() {
    const AWAKE: Duration = Duration::from_millis(1500);
    struct Sleepy(Duration);

    impl Device for Sleepy {
        fn write(&mut self, samples: &[i16]) -> Result<Written> {
            self.0 += samples.len() as u32 * MS;
            let played = (time::now() - Time::ZERO).checked_sub(AWAKE);
            let delay = played.map(|played| Delay { queued: self.0 - played, output_latency: MS });
            Ok(Written { ran_dry: false, delay })
        }

        fn drain(&mut self) -> Result<()> {
            Ok(())
        }
    }

    let mut rig = Rig::new([plain_clip(4)]);
    rig.config.audio_sink = AudioSink::Real(Box::new(Sleepy(Duration::ZERO)));
    let played = rig.play();
    assert_eq!(played.counts(), [20, 0, 0, 0]);
    assert!(played.shown[8..].iter().all(|shown| shown.at.abs_diff(AWAKE + shown.pts) < 2 * MS));
}

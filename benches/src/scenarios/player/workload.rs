//! Four 720p streams, at the frame rate that makes them need a given share of this machine.

use std::time::Duration;

use cool_jazz_examples::codec::h264::Decoder;
use cool_jazz_examples::codec::pixels::Scaler;
use cool_jazz_examples::media::{AudioCodec, AudioFormat, PcmFormat, Size};
use cool_jazz_examples::output::tiles::Viewport;
use cool_jazz_examples::source::{Clip, Feed, Packets, in_memory};
use rusty_h264_common::YuvFrame;
use rusty_h264_encoder::{Encoder, EncoderConfig};

use crate::kernel;

pub(super) const PROCESSORS: usize = 2;
pub(super) const LOAD: u16 = 8;
pub(super) const MIX: PcmFormat = PcmFormat { rate: 48_000, channels: 2 };

/// One sample rate for each stream.
const RATES: [u32; 4] = [48_000, 48_000, 32_000, 16_000];
const SIZE: Size = Size { width: 1280, height: 720 };
/// The pictures in a group, which is played again and again.
const GROUP: u32 = 12;
const LENGTH: Duration = Duration::from_secs(3);
/// A whole number of samples at each of the rates.
const PERIOD_STEP_MICROS: u64 = 125;

pub(super) struct Workload {
    pub(super) clips: Vec<Clip>,
    pub(super) period: Duration,
    pub(super) frames: u64,
}

impl Workload {
    /// `percent` is of both processors, for decoding and scaling.
    pub(super) fn needing(percent: u32) -> Self {
        let mut config = EncoderConfig::baseline(SIZE.width as usize, SIZE.height as usize);
        (config.qp, config.gop_size) = (26, GROUP);
        let mut encoder = Encoder::new(config).unwrap();
        let pictures: Vec<_> = (0..GROUP).map(|frame| encoder.encode(&draw(frame))).collect();

        let sample = clip(&pictures, RATES[0], Duration::from_millis(20), 1);
        let cost = (0..5).map(|_| cost_of_a_picture(&sample)).min().unwrap();
        let period = cost * RATES.len() as u32 * 100 / (percent * PROCESSORS as u32);
        let period =
            Duration::from_micros((period.as_micros() as u64).next_multiple_of(PERIOD_STEP_MICROS));
        let groups = LENGTH.div_duration_f64(period * GROUP).round().max(1.0) as usize;
        let clips = RATES.iter().map(|&rate| clip(&pictures, rate, period, groups)).collect();
        Self { clips, period, frames: (RATES.len() * groups) as u64 * u64::from(GROUP) }
    }
}

pub(super) fn tile() -> Size {
    Viewport::for_videos(&[SIZE; RATES.len()]).tile()
}

pub(super) fn packets(feed: &Feed) -> Packets {
    let Feed::Stored(packets) = feed else { unreachable!("the clips are in memory") };
    packets.clone()
}

fn clip(pictures: &[Vec<u8>], rate: u32, period: Duration, groups: usize) -> Clip {
    let pcm = PcmFormat { rate, ..MIX };
    let saw = (0..pcm.samples_in(pcm.frames_in(period))).map(|at| (at % 200 * 30) as i16);
    let sound = vec![saw.flat_map(i16::to_be_bytes).collect(); pictures.len()];
    let sound = (AudioFormat { codec: AudioCodec::L16, pcm }, sound);
    in_memory(pictures.to_vec(), sound, period, groups).unwrap()
}

fn cost_of_a_picture(clip: &Clip) -> Duration {
    let track = clip.video.as_ref().unwrap();
    let (mut decoder, mut scaler) = (Decoder::new(&track.format).unwrap(), Scaler::default());
    let start = kernel::thread_cpu_time();
    for packet in packets(&track.feed) {
        for picture in decoder.decode(&packet.unwrap()).unwrap() {
            std::hint::black_box(scaler.scale(&picture, tile()).unwrap());
        }
    }
    (kernel::thread_cpu_time() - start) / GROUP
}

/// A pattern that moves and changes, so that every block has something to code.
fn draw(frame: u32) -> YuvFrame {
    let mut image = YuvFrame::black(SIZE.width as usize, SIZE.height as usize);
    for (at, luma) in (0..).zip(&mut image.y) {
        let (x, y): (u32, u32) = (at % SIZE.width + 3 * frame, at / SIZE.width + frame);
        let wave = ((x * x / 97 + y * y / 61 + 5 * frame) % 256).abs_diff(128);
        *luma = 48 + wave as u8;
    }
    image
}

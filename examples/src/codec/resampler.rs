//! Brings one stream's sound to the rate and the channels of the mix.

use std::iter::repeat_n;
use std::time::Duration;

use anyhow::Result;
use rubato::audioadapter_buffers::direct::InterleavedSlice;
use rubato::{Async, FixedAsync, Resampler as _, SincInterpolationParameters, WindowFunction};

use super::samples::from_float;
use crate::media::{Block, PcmFormat, ResampledBlock};

/// Containers round their times, so a block that starts this near the last one's end follows on.
const TOLERANCE: Duration = Duration::from_millis(15);
const CHUNK: Duration = Duration::from_millis(4);
const TAPS: usize = 64;

pub struct Resampler {
    stream: usize,
    from: PcmFormat,
    to: PcmFormat,
    /// `None` if the rates are equal.
    filter: Option<Async<f32>>,
    /// Less than a chunk of input.
    pending: Vec<f32>,
    segment: Segment,
}

/// A stretch of sound with no gap in it. Counts are of sample frames.
#[derive(Default)]
struct Segment {
    start: Duration,
    input_frames: u64,
    output_frames: u64,
    /// How much of the filter's delay has yet to be cut from its output.
    delay: u64,
}

impl Resampler {
    /// `to` has at least as many channels as `from`, and at most two.
    pub fn new(stream: usize, from: PcmFormat, to: PcmFormat) -> Result<Self> {
        let filter = (from.rate != to.rate).then(|| {
            let ratio = f64::from(to.rate) / f64::from(from.rate);
            let sinc = SincInterpolationParameters::new(TAPS, WindowFunction::BlackmanHarris2);
            let (chunk, channels) = (from.frames_in(CHUNK) as usize, from.channels.into());
            Async::new_sinc(ratio, 1.0, &sinc, chunk, channels, FixedAsync::Input)
        });
        let (filter, pending) = (filter.transpose()?, Vec::new());
        let mut resampler = Self { stream, from, to, filter, pending, segment: Segment::default() };
        resampler.restart(Duration::ZERO);
        Ok(resampler)
    }

    pub fn convert(
        &mut self,
        Block { pts, samples, is_last }: Block,
    ) -> Result<Vec<ResampledBlock>> {
        let mut sounds = Vec::new();
        let expected = self.segment.start + self.from.duration_of(self.segment.input_frames);
        if self.segment.input_frames == 0 || pts.abs_diff(expected) > TOLERANCE {
            sounds.push(self.filter(Vec::new(), true)?);
            self.restart(pts);
        }
        sounds.push(ResampledBlock { is_last, ..self.filter(samples, is_last)? });
        if is_last {
            self.restart(pts);
        }
        sounds.retain(|sound| sound.is_last || !sound.samples.is_empty());
        Ok(sounds)
    }

    /// Forgets what it holds.
    pub(crate) fn restart(&mut self, start: Duration) {
        self.pending.clear();
        self.filter.iter_mut().for_each(|filter| filter.reset());
        let delay = self.filter.as_ref().map_or(0, |filter| filter.output_delay() as u64);
        self.segment = Segment { start, delay, ..Segment::default() };
    }

    /// At the end of a segment, silence pushes out what the filter still holds.
    fn filter(&mut self, mut samples: Vec<i16>, ends_segment: bool) -> Result<ResampledBlock> {
        let Self { from, to, pending, segment, .. } = self;
        segment.input_frames += from.frames_of(&samples);
        if let Some(filter) = &mut self.filter {
            let (frames, channels) = (filter.input_frames_next(), from.channels.into());
            pending.extend(samples.drain(..).map(|sample| f32::from(sample) / 32768.0));
            let padding = if ends_segment { (frames + TAPS) * channels } else { 0 };
            pending.extend(repeat_n(0.0, padding));
            for chunk in pending.chunks_exact(frames * channels) {
                let output =
                    filter.process(&InterleavedSlice::new(chunk, channels, frames)?, None)?;
                samples.extend(output.take_data().into_iter().map(from_float));
            }
            pending.drain(..pending.len() - pending.len() % (frames * channels));

            let cut = segment.delay.min(from.frames_of(&samples));
            segment.delay -= cut;
            samples.drain(..from.samples_in(cut));
            let total = to.frames_in(from.duration_of(segment.input_frames));
            samples.truncate(from.samples_in(total.saturating_sub(segment.output_frames)));
        }
        if from.channels < to.channels {
            samples = samples.into_iter().flat_map(|sample| [sample; 2]).collect();
        }
        let at = to.frames_in(segment.start) + segment.output_frames;
        segment.output_frames += to.frames_of(&samples);
        Ok(ResampledBlock { stream: self.stream, at, samples, is_last: false })
    }
}

#[cfg(test)]
mod tests {
    use std::f64::consts::TAU;

    use super::*;

    const MIX: PcmFormat = PcmFormat { rate: 48_000, channels: 2 };

    fn tone(frame: u64, rate: u32) -> f64 {
        10_000.0 * (TAU * 50.0 * frame as f64 / f64::from(rate)).sin()
    }

    #[test]
    fn a_tone_keeps_its_pitch_its_length_and_its_place() {
        for rate in [8000, 44_100, 48_000, 96_000] {
            let from = PcmFormat { rate, channels: 1 };
            let mut resampler = Resampler::new(0, from, MIX).unwrap();
            let (length, mut mixed) = (u64::from(rate) / 20, Vec::new());
            for n in 0..4 {
                let samples = (n * length..(n + 1) * length).map(|at| tone(at, rate) as i16);
                // The times are a little off, as in a container.
                let pts = Duration::from_millis(1000 + 50 * n + n % 2);
                let block = Block { pts, samples: samples.collect(), is_last: n == 3 };
                for sound in resampler.convert(block).unwrap() {
                    assert_eq!(sound.at, 48_000 + MIX.frames_of(&mixed));
                    mixed.extend(sound.samples);
                }
            }
            assert_eq!(MIX.frames_of(&mixed), 9600, "{rate}");
            for (frame, pair) in (0..9400).zip(mixed.chunks(2)).skip(200) {
                let error = (f64::from(pair[0]) - tone(frame, 48_000)).abs();
                assert!(pair[0] == pair[1] && error < 500.0, "{rate}: {error} at {frame}");
            }
        }
    }

    #[test]
    fn sound_after_a_gap_starts_at_its_own_time() {
        let mut resampler = Resampler::new(0, PcmFormat { rate: 8000, channels: 2 }, MIX).unwrap();
        let mut convert = |millis| {
            let pts = Duration::from_millis(millis);
            resampler.convert(Block { pts, samples: vec![1; 1600], is_last: false }).unwrap()
        };
        convert(0);
        let [tail, next] = &convert(500)[..] else { panic!("the first segment is not finished") };
        assert_eq!((tail.at + MIX.frames_of(&tail.samples), next.at), (4800, 24_000));
    }
}

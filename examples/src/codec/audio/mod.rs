//! Sound decoding.

mod backend;
mod describe;
mod lengths;
mod vorbis;

use anyhow::{Context, Result};

use self::backend::Backend;
pub(crate) use self::describe::{
    PcmKind, adpcm, fixed_block, format, pcm_codec, pcm_of_packet, plain_parameters, preroll,
};
pub use self::describe::{RATES, aac_format};
pub(crate) use self::lengths::Lengths;
use super::resampler::Resampler;
use super::samples::remix;
use crate::media::{AudioFormat, Block, Gap, Packet, PcmFormat, Timing};

/// The sample frames in a packet of AAC-LC.
pub const AAC_FRAMES: u64 = 1024;

/// Its blocks keep to the track's format, even where the stream changes its rate or channels.
pub struct Decoder {
    backend: Backend,
    pcm: PcmFormat,
    /// For a stretch at another rate, which is given.
    resampler: Option<(u32, Resampler)>,
}

impl Decoder {
    pub fn new(format: &AudioFormat) -> Result<Self> {
        let backend = Backend::new(describe::parameters(format))?;
        Ok(Self { backend, pcm: format.pcm, resampler: None })
    }

    /// The block is empty if the packet is cut out. After an error, decoding can go on.
    pub fn decode(&mut self, packet: &Packet) -> Result<Block> {
        let Timing { pts, dts, next_dts, .. } = packet.timing;
        if packet.gap == Some(Gap::Seek) {
            self.backend.reset();
        }
        let empty =
            Block { pts: pts.unwrap_or(dts), samples: Vec::new(), is_last: next_dts.is_none() };
        match self.samples(packet) {
            Ok((rate, samples)) if pts.is_some() => self.resample(rate, Block { samples, ..empty }),
            Err(why) if pts.is_some() && !empty.is_last => {
                Err(why).with_context(|| format!("bad sound at {dts:.2?}"))
            }
            // What is cut out may build on packets that were not read, and the end must be told.
            _ => Ok(empty),
        }
    }

    /// Gives their rate too.
    fn samples(&mut self, Packet { data, timing, .. }: &Packet) -> Result<(u32, Vec<i16>)> {
        let (decoded, mut floats) = (self.backend.decode(data)?, Vec::new());
        decoded.copy_to_vec_interleaved(&mut floats);
        let pcm = PcmFormat { rate: describe::output(decoded.spec())?.rate, ..self.pcm };
        let mut samples = remix(&floats, decoded.spec().channels(), pcm.channels);
        let [skip, trim] = [timing.skip, timing.trim].map(|cut| pcm.samples_in(pcm.frames_in(cut)));
        samples.truncate(samples.len().saturating_sub(trim));
        samples.drain(..skip.min(samples.len()));
        Ok((pcm.rate, samples))
    }

    fn resample(&mut self, rate: u32, block: Block) -> Result<Block> {
        if rate == self.pcm.rate {
            return Ok(block);
        }
        let resampler = match &mut self.resampler {
            Some((from, resampler)) if *from == rate => resampler,
            other => {
                let resampler = Resampler::new(0, PcmFormat { rate, ..self.pcm }, self.pcm)?;
                &mut other.insert((rate, resampler)).1
            }
        };
        let Block { pts, is_last, .. } = block;
        // After a jump in time, an earlier block holds a few milliseconds from before it.
        Ok(match resampler.convert(block)?.pop() {
            Some(it) => Block { pts: self.pcm.duration_of(it.at), samples: it.samples, is_last },
            None => Block { pts, samples: Vec::new(), is_last },
        })
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::media::{AudioCodec, Timing};

    fn decode(codec: AudioCodec, data: Vec<u8>, [skip, trim]: [Duration; 2]) -> Vec<i16> {
        let format = AudioFormat { codec, pcm: PcmFormat { rate: 1000, channels: 2 } };
        let timing = Timing { pts: Some(skip), skip, trim, dts: skip, next_dts: None };
        let packet = Packet { data, timing, is_key: true, gap: None, count: None };
        Decoder::new(&format).unwrap().decode(&packet).unwrap().samples
    }

    #[test]
    fn a_packet_is_trimmed_to_the_sample() {
        let data = (0..60).flat_map(i16::to_be_bytes).collect();
        let cuts = [5, 2].map(Duration::from_millis);
        assert!(decode(AudioCodec::L16, data, cuts).into_iter().eq(10..56));
    }

    #[test]
    fn mu_law_has_the_values_of_g711() {
        let samples = decode(AudioCodec::Pcmu, vec![0, 0x7e, 0xff, 0x80], [Duration::ZERO; 2]);
        assert_eq!(samples, [-32124, -8, 0, 32124]);
    }
}

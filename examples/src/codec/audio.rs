//! Sound decoding.

use std::ops::RangeInclusive;

use anyhow::{Context, Result, anyhow, ensure};
use symphonia::core::codecs::audio::well_known::CODEC_ID_AAC;
use symphonia::core::codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions};
use symphonia::core::packet::PacketRef;
use symphonia::core::units::{self, Timestamp};
use symphonia::default::codecs::AacDecoder;

use crate::media::{AudioCodec, AudioFormat, Block, Packet, PcmFormat};

pub const RATES: RangeInclusive<u32> = 1000..=384_000;
/// The sample frames in a packet of AAC-LC.
pub const AAC_FRAMES: u64 = 1024;

pub struct Decoder {
    codec: Codec,
    pcm: PcmFormat,
}

enum Codec {
    Aac(Box<AacDecoder>),
    L16,
    Pcmu,
}

impl Decoder {
    pub fn new(format: &AudioFormat) -> Result<Self> {
        let codec = match &format.codec {
            AudioCodec::Aac(config) => Codec::Aac(Box::new(aac_decoder(config)?)),
            AudioCodec::L16 => Codec::L16,
            AudioCodec::Pcmu => Codec::Pcmu,
        };
        Ok(Self { codec, pcm: format.pcm })
    }

    /// The block is empty if the packet is cut out.
    pub fn decode(&mut self, Packet { data, timing, .. }: &Packet) -> Result<Block> {
        let samples = self.samples(data);
        let mut samples = samples.with_context(|| format!("bad sound at {:.2?}", timing.dts))?;
        let cut = self.pcm.samples_in(self.pcm.frames_in(timing.skip));
        samples.drain(..timing.pts.map_or(samples.len(), |_| cut.min(samples.len())));
        let pts = timing.pts.unwrap_or(timing.dts);
        Ok(Block { pts, samples, is_last: timing.next_dts.is_none() })
    }

    fn samples(&mut self, data: &[u8]) -> Result<Vec<i16>> {
        Ok(match &mut self.codec {
            Codec::L16 => data.as_chunks().0.iter().copied().map(i16::from_be_bytes).collect(),
            Codec::Pcmu => data.iter().copied().map(from_mu_law).collect(),
            Codec::Aac(aac) => {
                let packet = PacketRef::new(0, Timestamp::ZERO, units::Duration::ZERO, data);
                let mut samples = Vec::new();
                aac.decode_ref(&packet)?.copy_to_vec_interleaved(&mut samples);
                // Symphonia's own conversion truncates.
                samples.into_iter().map(from_float).collect()
            }
        })
    }
}

pub(super) fn from_float(sample: f32) -> i16 {
    (sample * 32768.0).round_ties_even() as i16
}

/// The inverted byte is a sign, a 3-bit exponent and a 4-bit mantissa.
fn from_mu_law(byte: u8) -> i16 {
    const BIAS: i16 = 132;
    let (exponent, mantissa) = (!byte >> 4 & 7, i16::from(!byte & 15));
    let magnitude = ((mantissa * 8 + BIAS) << exponent) - BIAS;
    if byte < 0x80 { -magnitude } else { magnitude }
}

/// Describes an AAC stream from its `AudioSpecificConfig`, or says why it cannot be decoded.
pub fn aac_format(config: Vec<u8>) -> Result<AudioFormat> {
    let decoder = aac_decoder(&config)?;
    let parameters = decoder.codec_params();
    let rate = parameters.sample_rate.unwrap_or(0);
    let channels = parameters.channels.as_ref().map_or(0, |channels| channels.count() as u16);
    ensure!(RATES.contains(&rate) && channels > 0, "the AAC parameters are corrupt");
    Ok(AudioFormat { codec: AudioCodec::Aac(config), pcm: PcmFormat { rate, channels } })
}

fn aac_decoder(config: &[u8]) -> Result<AacDecoder> {
    let mut parameters = AudioCodecParameters::new();
    parameters.for_codec(CODEC_ID_AAC).with_extra_data(config.into());
    AacDecoder::try_new(&parameters, &AudioDecoderOptions::default())
        .map_err(|_| anyhow!("this kind of AAC is not supported, only AAC-LC in mono or stereo"))
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::media::Timing;

    fn decode(codec: AudioCodec, data: Vec<u8>, skip: Duration) -> Vec<i16> {
        let format = AudioFormat { codec, pcm: PcmFormat { rate: 1000, channels: 2 } };
        let timing = Timing { pts: Some(skip), skip, dts: skip, next_dts: None };
        let packet = Packet { data, timing, is_key: true, gap: None };
        Decoder::new(&format).unwrap().decode(&packet).unwrap().samples
    }

    #[test]
    fn a_packet_is_trimmed_to_the_sample() {
        let data = (0..60).flat_map(i16::to_be_bytes).collect();
        assert!(decode(AudioCodec::L16, data, Duration::from_millis(5)).into_iter().eq(10..60));
    }

    #[test]
    fn mu_law_has_the_values_of_g711() {
        let samples = decode(AudioCodec::Pcmu, vec![0, 0x7e, 0xff, 0x80], Duration::ZERO);
        assert_eq!(samples, [-32124, -8, 0, 32124]);
    }
}

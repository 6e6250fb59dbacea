//! Sound decoding, into blocks that are short beside a device's buffer.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use symphonia::core::codecs::audio::well_known::CODEC_ID_AAC;
use symphonia::core::codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions};
use symphonia::core::packet::PacketRef;
use symphonia::core::units::{self, Timestamp};
use symphonia::default::codecs::AacDecoder;

use crate::media::{AudioCodec, AudioFormat, Block, Packet};

/// A block is written once all of it fits in the buffer, so a long one would leave little slack.
pub(crate) const MAX_BLOCK: Duration = Duration::from_millis(12);

pub(crate) struct Decoder {
    format: AudioFormat,
    aac: Option<AacDecoder>,
}

impl Decoder {
    pub(crate) fn new(format: &AudioFormat) -> Result<Self> {
        let aac = match &format.codec {
            AudioCodec::Aac(config) => Some(aac_decoder(config)?),
            AudioCodec::Pcm => None,
        };
        Ok(Self { format: format.clone(), aac })
    }

    pub(crate) fn decode(&mut self, packet: &Packet) -> Result<Vec<Block>> {
        let samples = self.samples(&packet.data);
        let samples = samples.with_context(|| format!("bad sound at {:.2?}", packet.timing.dts))?;
        let Some(pts) = packet.timing.pts else { return Ok(Vec::new()) };
        let format = &self.format;
        let kept = samples.get(format.samples_in(packet.timing.skip)..).unwrap_or_default();

        let channels = usize::from(format.channels);
        let count = kept.len().div_ceil(format.samples_in(MAX_BLOCK)).max(1);
        let length = (kept.len() / channels).div_ceil(count).max(1) * channels;
        let block = |(number, samples): (usize, &[i16])| Block {
            pts: pts + format.duration_of(number * length),
            duration: format.duration_of(samples.len()),
            samples: samples.to_vec(),
        };
        Ok(kept.chunks(length).enumerate().map(block).collect())
    }

    fn samples(&mut self, data: &[u8]) -> Result<Vec<i16>> {
        let Some(aac) = &mut self.aac else {
            return Ok(data.as_chunks().0.iter().copied().map(i16::from_be_bytes).collect());
        };
        let packet = PacketRef::new(0, Timestamp::ZERO, units::Duration::ZERO, data);
        let mut samples = Vec::<f32>::new();
        aac.decode_ref(&packet)?.copy_to_vec_interleaved(&mut samples);
        // Symphonia's own conversion truncates.
        Ok(samples.iter().map(|sample| (sample * 32768.0).round_ties_even() as i16).collect())
    }
}

/// Describes an AAC stream from its `AudioSpecificConfig`, or says why it cannot be decoded.
pub(crate) fn aac_format(config: Vec<u8>) -> Result<AudioFormat> {
    let decoder = aac_decoder(&config)?;
    let parameters = decoder.codec_params();
    let rate = parameters.sample_rate.unwrap_or(0);
    let channels = parameters.channels.as_ref().map_or(0, |channels| channels.count() as u16);
    ensure!(rate >= 1000 && channels > 0, "the AAC parameters are corrupt");
    Ok(AudioFormat { codec: AudioCodec::Aac(config), rate, channels })
}

fn aac_decoder(config: &[u8]) -> Result<AacDecoder> {
    let mut parameters = AudioCodecParameters::new();
    parameters.for_codec(CODEC_ID_AAC).with_extra_data(config.into());
    AacDecoder::try_new(&parameters, &AudioDecoderOptions::default())
        .map_err(|_| anyhow!("this kind of AAC is not supported, only AAC-LC in mono or stereo"))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::media::Timing;

    #[test]
    fn a_packet_is_trimmed_and_split_into_even_blocks() {
        let millis = Duration::from_millis;
        let format = AudioFormat { codec: AudioCodec::Pcm, rate: 1000, channels: 2 };
        let timing =
            Timing { pts: Some(millis(100)), skip: millis(5), dts: millis(100), next_dts: None };
        let packet = Packet { data: (0..60).flat_map(i16::to_be_bytes).collect(), timing };
        let blocks = Decoder::new(&format).unwrap().decode(&packet).unwrap();

        let spans = blocks.iter().map(|block| (block.pts.as_millis(), block.duration.as_millis()));
        assert_eq!(spans.collect::<Vec<_>>(), [(100, 9), (109, 9), (118, 7)]);
        assert!(blocks.into_iter().flat_map(|block| block.samples).eq(10..60));
    }
}

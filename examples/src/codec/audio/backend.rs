//! One way to call symphonia's decoders, each of which has its own needs.

use anyhow::{Result, anyhow, ensure};
use symphonia::core::audio::{AudioSpec, GenericAudioBufferRef};
use symphonia::core::codecs::audio::well_known::*;
use symphonia::core::codecs::audio::{AudioCodecParameters, AudioDecoder, AudioDecoderOptions};
use symphonia::core::errors::Error;
use symphonia::core::packet::PacketRef;
use symphonia::core::units::{Duration, Timestamp};
use symphonia::default::get_codecs;

use super::vorbis;
use crate::codec::unsupported;

/// A decoder allocates what the parameters claim.
const MAX_PACKET_FRAMES: u64 = 1 << 20;

pub(super) struct Backend {
    decoder: Box<dyn AudioDecoder>,
    parameters: AudioCodecParameters,
}

impl Backend {
    pub(super) fn new(parameters: AudioCodecParameters) -> Result<Self> {
        let frames = parameters.max_frames_per_packet.unwrap_or(0);
        ensure!(frames <= MAX_PACKET_FRAMES, "corrupt sound: a packet claims {frames} samples");
        let mut given = parameters.clone();
        if let (CODEC_ID_VORBIS, Some(headers)) = (given.codec, &mut given.extra_data) {
            vorbis::prepare(headers)?;
        }
        let decoder = get_codecs().make_audio_decoder(&given, &AudioDecoderOptions::default());
        let decoder = decoder.map_err(|why| match (why, parameters.codec) {
            (Error::Unsupported(_), CODEC_ID_AAC) => {
                unsupported("AAC other than AAC-LC in mono or stereo")
            }
            (Error::Unsupported(_), CODEC_ID_OPUS) => unsupported("Opus"),
            (Error::Unsupported(why), _) => unsupported(format_args!("this kind of sound ({why})")),
            (why, _) => anyhow!("the sound's parameters are corrupt: {why}"),
        })?;
        Ok(Self { decoder, parameters })
    }

    /// The rate and the channels of the last packet, or else those of the parameters.
    pub(super) fn spec(&self) -> AudioSpec {
        let AudioCodecParameters { sample_rate, channels, .. } = &self.parameters;
        match self.decoder.last_decoded().spec() {
            spec if spec.rate() > 0 => spec.clone(),
            _ => AudioSpec::new(sample_rate.unwrap_or(0), channels.clone().unwrap_or_default()),
        }
    }

    pub(super) fn reset(&mut self) {
        self.decoder.reset();
    }

    pub(super) fn decode(&mut self, data: &[u8]) -> Result<GenericAudioBufferRef<'_>> {
        // Each link of a chained Ogg file begins with its own headers.
        if self.parameters.codec == CODEC_ID_VORBIS && data.starts_with(vorbis::IDENTIFICATION) {
            *self = Self::new(self.parameters.clone().with_extra_data(data.into()).clone())?;
            return Ok(self.decoder.last_decoded());
        }
        let frames = adpcm_block(&self.parameters)
            .map_or(0, |(frames, bytes)| u64::from(frames) * (data.len() / bytes as usize) as u64);
        if frames > self.parameters.max_frames_per_packet.unwrap_or(0) {
            *self = Self::new(self.parameters.clone().with_max_frames_per_packet(frames).clone())?;
        }
        let packet = PacketRef::new(0, Timestamp::ZERO, Duration::new(frames), data);
        if let Err(why) = self.decoder.decode_ref(&packet).map(drop) {
            *self = self.for_other_mpeg(&packet).ok_or(why)?;
        }
        Ok(self.decoder.last_decoded())
    }

    /// Each frame of MPEG audio names its layer, rate and channels, but a decoder keeps to one
    /// kind. This gives a new one that has decoded the frame.
    fn for_other_mpeg(&self, packet: &PacketRef<'_>) -> Option<Self> {
        let layers = [CODEC_ID_MP3, CODEC_ID_MP2, CODEC_ID_MP1];
        layers.contains(&self.parameters.codec).then_some(())?;
        let layer = layers.get(usize::from(packet.data.get(1)? >> 1 & 3).checked_sub(1)?)?;
        let mut other = Self::new(self.parameters.clone().for_codec(*layer).clone()).ok()?;
        other.decoder.decode_ref(packet).ok()?;
        Some(other)
    }
}

/// The sample frames and the bytes in a block, if the codec is ADPCM.
pub(super) fn adpcm_block(parameters: &AudioCodecParameters) -> Option<(u32, u32)> {
    let frames = u32::from(u16::try_from(parameters.frames_per_block?).ok()?);
    let channels = u32::from(u8::try_from(parameters.channels.as_ref()?.count()).ok()?);
    let nibbles = match parameters.codec {
        CODEC_ID_ADPCM_MS => frames + 12,
        CODEC_ID_ADPCM_IMA_WAV => frames + 7,
        CODEC_ID_ADPCM_IMA_QT => frames + 4,
        _ => return None,
    };
    Some((frames, (nibbles * channels / 2).max(1)))
}

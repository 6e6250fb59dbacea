//! Makes a track's format from what its container says.

use std::ops::RangeInclusive;

use anyhow::{Result, ensure};
use symphonia::core::audio::{AudioSpec, Channels};
use symphonia::core::codecs::audio::well_known::*;
use symphonia::core::codecs::audio::{AudioCodecId, AudioCodecParameters};

use super::backend::{Backend, adpcm_block};
use crate::codec::unsupported;
use crate::media::{AudioCodec, AudioFormat, PcmFormat};

pub const RATES: RangeInclusive<u32> = 1000..=384_000;

/// How uncompressed samples are stored.
#[derive(Clone, Copy)]
pub(crate) enum PcmKind {
    Signed,
    Unsigned,
    Float,
}

/// Describes a stream, or says why it cannot be decoded.
pub(crate) fn format(parameters: AudioCodecParameters) -> Result<AudioFormat> {
    let pcm = output(&Backend::new(parameters.clone())?.spec())?;
    Ok(AudioFormat { codec: AudioCodec::Other(Box::new(parameters)), pcm })
}

/// Describes an AAC stream from its `AudioSpecificConfig`.
pub fn aac_format(config: Vec<u8>) -> Result<AudioFormat> {
    let mut parameters = AudioCodecParameters::new();
    parameters.for_codec(CODEC_ID_AAC).with_extra_data(config.into());
    format(parameters)
}

/// What a packet decodes to. Containers misstate this for MPEG audio.
pub(crate) fn pcm_of_packet(format: &AudioFormat, data: &[u8]) -> Result<PcmFormat> {
    output(Backend::new(parameters(format))?.decode(data)?.spec())
}

/// Begins the parameters of a stream whose channels have no stated layout.
pub(crate) fn plain_parameters(codec: AudioCodecId, pcm: PcmFormat) -> AudioCodecParameters {
    let mut parameters = AudioCodecParameters::new();
    parameters.for_codec(codec).with_sample_rate(pcm.rate);
    parameters.with_channels(Channels::Discrete(pcm.channels));
    parameters
}

/// The parameters of ADPCM, from the sample frames in a block.
pub(crate) fn adpcm(codec: AudioCodecId, pcm: PcmFormat, frames: u32) -> Result<AudioFormat> {
    ensure!((2..1 << 16).contains(&frames), "the sound's parameters are corrupt");
    let mut parameters = plain_parameters(codec, pcm);
    parameters.with_frames_per_block(frames.into()).with_max_frames_per_packet(frames.into());
    format(parameters)
}

pub(crate) fn pcm_codec(kind: PcmKind, bits: u32, is_big_endian: bool) -> Result<AudioCodecId> {
    let found = PCM_CODECS.iter().find(|it| (it.0 as u8, it.1) == (kind as u8, bits));
    let (.., codecs) = found.ok_or_else(|| unsupported(format_args!("{bits}-bit PCM")))?;
    Ok(codecs[usize::from(is_big_endian)])
}

/// The sample frames and the bytes in the smallest unit of the sound, if all units are alike.
pub(crate) fn fixed_block(format: &AudioFormat) -> Option<(u32, u32)> {
    let parameters = parameters(format);
    let bits = match parameters.codec {
        CODEC_ID_PCM_ALAW | CODEC_ID_PCM_MULAW => Some(8),
        codec => PCM_CODECS.iter().find(|it| it.2.contains(&codec)).map(|it| it.1),
    };
    let channels = parameters.channels.as_ref()?.count() as u32;
    bits.map(|bits| (1, bits / 8 * channels)).or_else(|| adpcm_block(&parameters))
}

/// How many packets must be decoded before one that is to be heard.
pub(crate) fn preroll(format: &AudioFormat) -> usize {
    match parameters(format).codec {
        // A frame's bits may begin 511 bytes back, among frames that hold a few dozen each.
        CODEC_ID_MP1 | CODEC_ID_MP2 | CODEC_ID_MP3 => 32,
        // A window overlaps the one before.
        _ => 1,
    }
}

pub(super) fn parameters(format: &AudioFormat) -> AudioCodecParameters {
    match &format.codec {
        AudioCodec::L16 => plain_parameters(CODEC_ID_PCM_S16BE, format.pcm),
        AudioCodec::Pcmu => plain_parameters(CODEC_ID_PCM_MULAW, format.pcm),
        AudioCodec::Other(parameters) => (**parameters).clone(),
    }
}

/// Surround sound is mixed down to stereo.
pub(super) fn output(spec: &AudioSpec) -> Result<PcmFormat> {
    let (rate, channels) = (spec.rate(), spec.channels().count());
    ensure!(rate > 0 && channels > 0, "the sound's parameters are corrupt");
    ensure!(RATES.contains(&rate), unsupported(format_args!("sound at {rate} Hz")));
    Ok(PcmFormat { rate, channels: channels.min(2) as u16 })
}

/// By kind and bits: the little-endian codec, and the big-endian one.
const PCM_CODECS: [(PcmKind, u32, [AudioCodecId; 2]); 10] = [
    (PcmKind::Signed, 8, [CODEC_ID_PCM_S8; 2]),
    (PcmKind::Signed, 16, [CODEC_ID_PCM_S16LE, CODEC_ID_PCM_S16BE]),
    (PcmKind::Signed, 24, [CODEC_ID_PCM_S24LE, CODEC_ID_PCM_S24BE]),
    (PcmKind::Signed, 32, [CODEC_ID_PCM_S32LE, CODEC_ID_PCM_S32BE]),
    (PcmKind::Unsigned, 8, [CODEC_ID_PCM_U8; 2]),
    (PcmKind::Unsigned, 16, [CODEC_ID_PCM_U16LE, CODEC_ID_PCM_U16BE]),
    (PcmKind::Unsigned, 24, [CODEC_ID_PCM_U24LE, CODEC_ID_PCM_U24BE]),
    (PcmKind::Unsigned, 32, [CODEC_ID_PCM_U32LE, CODEC_ID_PCM_U32BE]),
    (PcmKind::Float, 32, [CODEC_ID_PCM_F32LE, CODEC_ID_PCM_F32BE]),
    (PcmKind::Float, 64, [CODEC_ID_PCM_F64LE, CODEC_ID_PCM_F64BE]),
];

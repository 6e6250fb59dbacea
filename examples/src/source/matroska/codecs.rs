//! Turns a track's codec id and settings into what the decoders take.

use anyhow::{Context, Error, Result, ensure};
use symphonia::core::codecs::audio::well_known::*;

use super::ebml::Element;
use crate::codec::audio::{self, PcmKind, pcm_codec};
use crate::codec::unsupported;
use crate::media::{AudioFormat, PcmFormat, VideoFormat};
use crate::source::index::reduced;
use crate::source::mp4;

const CODEC_ID: u64 = 0x86;
const CODEC_PRIVATE: u64 = 0x63a2;
const CONTENT_ENCODINGS: u64 = 0x6d80;
const VIDEO: u64 = 0xe0;
const DISPLAY_WIDTH: u64 = 0x54b0;
const DISPLAY_HEIGHT: u64 = 0x54ba;
const PROJECTION: u64 = 0x7670;
const POSE_YAW: u64 = 0x7673;
const POSE_ROLL: u64 = 0x7675;
const AUDIO: u64 = 0xe1;
const SAMPLING_FREQUENCY: u64 = 0xb5;
const CHANNELS: u64 = 0x9f;
const BIT_DEPTH: u64 = 0x6264;

/// Gives the format, and the size of the length before each NAL unit.
pub(super) fn video(track: Element<'_>) -> Result<(VideoFormat, usize)> {
    let id = id(track)?;
    ensure!(id == "V_MPEG4/ISO/AVC", refuse(&id));
    let (mut format, length_size) = mp4::avc(track.child(CODEC_PRIVATE).0)?;
    let settings = track.child(VIDEO);
    let side = |id, coded| u32::try_from(settings.child(id).number()).ok()?.checked_mul(coded);
    if let (Some(across @ 1..), Some(down @ 1..)) =
        (side(DISPLAY_WIDTH, format.size.height), side(DISPLAY_HEIGHT, format.size.width))
    {
        format.display.pixel_aspect = reduced(across, down);
    }
    let pose = |id| settings.child(PROJECTION).child(id).float();
    // The roll is anticlockwise.
    format.display.quarter_turns = (-pose(POSE_ROLL) / 90.0).round().rem_euclid(4.0) as u8;
    format.display.is_mirrored = pose(POSE_YAW).abs() == 180.0;
    Ok((format, length_size))
}

pub(super) fn sound(track: Element<'_>) -> Result<AudioFormat> {
    let (id, mut private) = (id(track)?, track.child(CODEC_PRIVATE).0);
    let setting = |id| track.child(AUDIO).all(id).next();
    let pcm = PcmFormat {
        rate: setting(SAMPLING_FREQUENCY).map_or(8000, |it| it.float().round() as u32),
        channels: setting(CHANNELS).map_or(1, |it| it.number() as u16),
    };
    let bits = setting(BIT_DEPTH).map_or(16, |it| it.number() as u32);
    let integer = if bits == 8 { PcmKind::Unsigned } else { PcmKind::Signed };
    let codec = match id.as_str() {
        "A_AAC" | "A_AAC/MPEG2/LC" | "A_AAC/MPEG4/LC" => CODEC_ID_AAC,
        "A_MPEG/L1" => CODEC_ID_MP1,
        "A_MPEG/L2" => CODEC_ID_MP2,
        "A_MPEG/L3" => CODEC_ID_MP3,
        "A_VORBIS" => CODEC_ID_VORBIS,
        "A_ALAC" => CODEC_ID_ALAC,
        "A_FLAC" => {
            // The signature and a block's header come before the stream's parameters.
            private = private.get(8..).unwrap_or_default();
            CODEC_ID_FLAC
        }
        "A_PCM/INT/LIT" => pcm_codec(integer, bits, false)?,
        "A_PCM/INT/BIG" => pcm_codec(integer, bits, true)?,
        "A_PCM/FLOAT/IEEE" => pcm_codec(PcmKind::Float, bits, false)?,
        "A_MS/ACM" => return wave_format(private, pcm),
        _ => return Err(refuse(&id)),
    };
    let mut parameters = audio::plain_parameters(codec, pcm);
    parameters.extra_data = (!private.is_empty()).then(|| private.into());
    audio::format(parameters)
}

/// Codecs with no id of their own are described as in a WAV file.
fn wave_format(header: &[u8], pcm: PcmFormat) -> Result<AudioFormat> {
    let field = |at: usize| {
        let bytes = header.get(at..).and_then(|rest| rest.first_chunk());
        bytes
            .map(|bytes| u32::from(u16::from_le_bytes(*bytes)))
            .context("the sound's parameters are corrupt")
    };
    // The extensible form has the true tag further on.
    let tag = if field(0)? == 0xfffe { field(24)? } else { field(0)? };
    let nibbles = 2 * field(12)? / u32::from(pcm.channels.max(1));
    match tag {
        0x02 => audio::adpcm(CODEC_ID_ADPCM_MS, pcm, nibbles.saturating_sub(12)),
        0x11 => audio::adpcm(CODEC_ID_ADPCM_IMA_WAV, pcm, nibbles.saturating_sub(7)),
        0x06 => audio::format(audio::plain_parameters(CODEC_ID_PCM_ALAW, pcm)),
        0x07 => audio::format(audio::plain_parameters(CODEC_ID_PCM_MULAW, pcm)),
        other => Err(unsupported(format_args!("sound of WAV type {other:#x}"))),
    }
}

fn id(track: Element<'_>) -> Result<String> {
    let is_plain = track.child(CONTENT_ENCODINGS).0.is_empty();
    ensure!(is_plain, unsupported("a compressed or encrypted track"));
    Ok(String::from_utf8_lossy(track.child(CODEC_ID).0).trim_end_matches('\0').to_owned())
}

fn refuse(id: &str) -> Error {
    unsupported(format_args!("{id:.40}"))
}

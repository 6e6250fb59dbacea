//! Reads the description of a sound track, in its ISO and QuickTime forms.

use anyhow::{Context, Result, bail};
use mp4_atom::Esds;
use symphonia::core::codecs::audio::AudioCodecId;
use symphonia::core::codecs::audio::well_known::*;

use super::boxes::Boxes;
use super::formats::{description, refuse};
use crate::codec::audio::{self, PcmKind, pcm_codec};
use crate::codec::unsupported;
use crate::media::{AudioFormat, PcmFormat};

/// What comes before a description's boxes.
struct Fields<'a> {
    pcm: PcmFormat,
    bits: u32,
    /// How `lpcm` is stored.
    flags: u32,
    frames_per_block: u32,
    boxes: Boxes<'a>,
}

pub(super) fn format(descriptions: Boxes<'_>, timescale: u32) -> Result<AudioFormat> {
    let (kind, body) = description(descriptions)?;
    let fields = Fields::read(body, timescale).context("corrupt index: a short description")?;
    let Fields { pcm, frames_per_block, .. } = fields;
    let (codec, extra_data): (_, Option<Vec<u8>>) = match kind.as_ref() {
        b"mp4a" => {
            let config = fields.child(b"esds")?.parse_self::<Esds>()?.es_desc.dec_config;
            match (config.object_type_indication, config.dec_specific.map(|it| it.raw)) {
                (0x40 | 0x66..=0x68, Some(specific)) => return audio::aac_format(specific),
                (0x69 | 0x6b, _) => (CODEC_ID_MP3, None),
                (0xdd, headers) => (CODEC_ID_VORBIS, headers),
                (other, _) => bail!(unsupported(format_args!("audio object type {other:#x}"))),
            }
        }
        b".mp3" | b".mp2" | b"ms\0\x55" | b"ms\0\x50" => (CODEC_ID_MP3, None),
        // Each box starts with a version, and the first block of FLAC's with a header.
        b"alac" => (CODEC_ID_ALAC, Some(fields.child(b"alac")?.skip(4).bytes().into())),
        b"fLaC" => (CODEC_ID_FLAC, Some(fields.child(b"dfLa")?.skip(8).bytes().into())),
        b"ima4" => return audio::adpcm(CODEC_ID_ADPCM_IMA_QT, pcm, 64),
        b"ms\0\x02" => return audio::adpcm(CODEC_ID_ADPCM_MS, pcm, frames_per_block),
        b"ms\0\x11" => return audio::adpcm(CODEC_ID_ADPCM_IMA_WAV, pcm, frames_per_block),
        other => (fields.pcm_codec(other).ok_or_else(|| refuse(kind))??, None),
    };
    let mut parameters = audio::plain_parameters(codec, pcm);
    parameters.extra_data = extra_data.map(Into::into);
    audio::format(parameters)
}

impl<'a> Fields<'a> {
    fn read(body: Boxes<'a>, timescale: u32) -> Option<Self> {
        let number = |at: usize, bytes: usize| {
            Some(body.bytes().get(at..at + bytes)?.iter().fold(0, |n, &it| n << 8 | u64::from(it)))
        };
        let word = |at| number(at, 4).map(|it| it as u32);
        let (channels, bits) = (number(16, 2)? as u16, number(18, 2)? as u32);
        // The field has no room for a rate over 65,535, so writers clear it or halve the rate.
        let stated = number(24, 2)? as u32;
        let is_halved = timescale > 0xffff && [2, 4, 8].map(|by| stated * by).contains(&timescale);
        let rate = if stated == 0 || is_halved { timescale } else { stated };
        let pcm = PcmFormat { rate, channels };
        let plain = Self { pcm, bits, flags: 0, frames_per_block: 0, boxes: body.skip(28) };
        Some(match number(8, 2)? {
            1 => Self { frames_per_block: word(28)?, boxes: body.skip(44), ..plain },
            2 => Self {
                pcm: PcmFormat {
                    rate: f64::from_bits(number(32, 8)?).round() as u32,
                    channels: word(40)?.try_into().ok()?,
                },
                bits: word(48)?,
                flags: word(52)?,
                frames_per_block: word(60)?,
                boxes: body.skip(64),
            },
            _ => plain,
        })
    }

    /// QuickTime wraps a codec's boxes in a `wave`.
    fn child(&self, kind: &[u8; 4]) -> Result<Boxes<'a>> {
        self.boxes
            .child(kind)
            .or_else(|why| self.boxes.child(b"wave").map_err(|_| why)?.child(kind))
    }

    fn pcm_codec(&self, kind: &[u8; 4]) -> Option<Result<AudioCodecId>> {
        let byte = |kind, at: usize| self.child(kind).ok()?.bytes().get(at).copied();
        let is_big_endian = byte(b"enda", 1).is_none_or(|is_little| is_little == 0);
        let (kind, bits, is_big_endian) = match kind {
            b"ulaw" => return Some(Ok(CODEC_ID_PCM_MULAW)),
            b"alaw" => return Some(Ok(CODEC_ID_PCM_ALAW)),
            b"raw " | b"NONE" if self.bits == 8 => (PcmKind::Unsigned, 8, true),
            b"raw " | b"NONE" | b"twos" => (PcmKind::Signed, self.bits, true),
            b"sowt" => (PcmKind::Signed, self.bits, false),
            b"in24" => (PcmKind::Signed, 24, is_big_endian),
            b"in32" => (PcmKind::Signed, 32, is_big_endian),
            b"fl32" => (PcmKind::Float, 32, is_big_endian),
            b"fl64" => (PcmKind::Float, 64, is_big_endian),
            b"lpcm" => match (self.flags & 1, self.flags & 4) {
                (1, _) => (PcmKind::Float, self.bits, self.flags & 2 != 0),
                (_, 4) => (PcmKind::Signed, self.bits, self.flags & 2 != 0),
                _ => (PcmKind::Unsigned, self.bits, self.flags & 2 != 0),
            },
            b"ipcm" => (PcmKind::Signed, byte(b"pcmC", 5)?.into(), byte(b"pcmC", 4)? & 1 == 0),
            b"fpcm" => (PcmKind::Float, byte(b"pcmC", 5)?.into(), byte(b"pcmC", 4)? & 1 == 0),
            _ => return None,
        };
        Some(pcm_codec(kind, bits, is_big_endian))
    }
}

//! Turns MP4's description and framing of a codec into what the decoders take.

use anyhow::{Context, Result, bail, ensure};
use mp4_atom::{Avcc, FourCC, Mp4a, Pasp};

use super::boxes::Boxes;
use super::samples::Sample;
use crate::codec::{audio, h264};
use crate::media::{AudioFormat, VideoFormat};

const START_CODE: [u8; 4] = [0, 0, 0, 1];
/// The fields of a video sample description that come before its boxes.
const VISUAL_FIELDS: usize = 78;

/// Gives the format, and the size of the length before each NAL unit.
pub(super) fn video(descriptions: Boxes<'_>) -> Result<(VideoFormat, usize)> {
    let boxes = description(descriptions, &[b"avc1", b"avc3"], "H.264")?.skip(VISUAL_FIELDS);
    let config: Avcc = boxes.parse()?;
    let units = config.sequence_parameter_sets.iter().chain(&config.picture_parameter_sets);
    let mut format =
        h264::format(units.flat_map(|unit| [&START_CODE, &unit[..]].concat()).collect())?;
    if let Ok(Pasp { h_spacing: across @ 1.., v_spacing: down @ 1.. }) = boxes.parse() {
        format.pixel_aspect = (across, down);
    }
    Ok((format, config.length_size.into()))
}

pub(super) fn audio(descriptions: Boxes<'_>) -> Result<AudioFormat> {
    let description: Mp4a = description(descriptions, &[b"mp4a"], "AAC-LC")?.parse_self()?;
    let config = description.esds.es_desc.dec_config;
    match (config.object_type_indication, config.dec_specific) {
        (0x40 | 0x67, Some(specific)) => audio::aac_format(specific.raw),
        (0x69 | 0x6b, _) => bail!("MP3 is not supported, only AAC-LC"),
        (other, _) => bail!("audio object type {other:#x} is not supported, only AAC-LC"),
    }
}

/// The rate that the median sample has, as frames and seconds.
pub(super) fn frame_rate(samples: &[Sample], timescale: u32) -> (u32, u32) {
    let mut durations: Vec<_> = samples.iter().map(|sample| sample.duration).collect();
    durations.sort_unstable();
    let duration = durations.get(durations.len() / 2).map_or(1, |&ticks| ticks.max(1));
    let (mut divisor, mut rest) = (timescale, duration);
    while rest > 0 {
        (divisor, rest) = (rest, divisor % rest);
    }
    (timescale / divisor, duration / divisor)
}

/// Replaces the length before each NAL unit with a start code.
pub(super) fn to_annex_b(mut sample: &[u8], length_size: usize) -> Result<Vec<u8>> {
    let mut stream = Vec::with_capacity(sample.len());
    while let Some(length) = sample.split_off(..length_size) {
        let length = length.iter().fold(0, |length, &byte| length << 8 | usize::from(byte));
        let unit =
            sample.split_off(..length).context("corrupt video: a unit overruns its packet")?;
        stream.extend_from_slice(&START_CODE);
        stream.extend_from_slice(unit);
    }
    Ok(stream)
}

fn description<'a>(all: Boxes<'a>, kinds: &[&[u8; 4]], supported: &str) -> Result<Boxes<'a>> {
    let (kind, body) = all.iter().next().context("corrupt index: the track names no codec")?;
    ensure!(kinds.contains(&kind.as_ref()), "{} is not supported, only {supported}", name(kind));
    ensure!(all.iter().count() == 1, "a track that changes its codec settings is not supported");
    Ok(body)
}

fn name(codec: FourCC) -> String {
    let known = match codec.as_ref() {
        b"hvc1" | b"hev1" => "HEVC",
        b"av01" => "AV1",
        b"vp09" => "VP9",
        b"mp4v" => "MPEG-4 Visual",
        b"ac-3" | b"ec-3" => "AC-3",
        b"Opus" => "Opus",
        b"fLaC" => "FLAC",
        b"encv" | b"enca" => "encrypted media",
        _ => return format!("codec `{codec}`"),
    };
    known.to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn lengths_of_any_size_become_start_codes() {
        let expected = [0, 0, 0, 1, 7, 8, 0, 0, 0, 1, 9];
        assert_eq!(to_annex_b(&[2, 7, 8, 1, 9], 1).unwrap(), expected);
        assert_eq!(to_annex_b(&[0, 2, 7, 8, 0, 1, 9], 2).unwrap(), expected);
        assert!(to_annex_b(&[0, 3, 7, 8], 2).is_err());
    }
}

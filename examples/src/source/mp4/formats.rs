//! Turns MP4's description and framing of a codec into what the decoders take.

use std::f64::consts::FRAC_PI_2;

use anyhow::{Context, Result, bail, ensure};
use mp4_atom::{Avcc, FourCC, Matrix, Mp4a, Pasp, Tkhd};

use super::boxes::Boxes;
use super::samples::Sample;
use crate::codec::{audio, h264, nal};
use crate::media::{AudioFormat, VideoFormat};
use crate::source::index::reduced;

/// The fields of a video sample description that come before its boxes.
const VISUAL_FIELDS: usize = 78;

/// Gives the format, and the size of the length before each NAL unit.
pub(super) fn video(trak: Boxes<'_>, descriptions: Boxes<'_>) -> Result<(VideoFormat, usize)> {
    let boxes = description(descriptions, &[b"avc1", b"avc3"], "H.264")?.skip(VISUAL_FIELDS);
    let (mut format, length_size) = avc(boxes.child(b"avcC")?.bytes())?;
    if let Ok(Pasp { h_spacing: across @ 1.., v_spacing: down @ 1.. }) = boxes.parse() {
        format.display.pixel_aspect = (across, down);
    }
    if let Ok(Tkhd { matrix: Matrix { a, b, .. }, .. }) = trak.parse() {
        let angle = f64::from(b).atan2(a.into());
        format.display.quarter_turns = (angle / FRAC_PI_2).round().rem_euclid(4.0) as u8;
    }
    Ok((format, length_size))
}

/// Reads the body of an `avcC` box, which Matroska uses too.
pub(in crate::source) fn avc(record: &[u8]) -> Result<(VideoFormat, usize)> {
    let config: Avcc = Boxes::new(record).parse_self()?;
    let units = config.sequence_parameter_sets.iter().chain(&config.picture_parameter_sets);
    Ok((h264::format(nal::join(units))?, config.length_size.into()))
}

pub(super) fn audio(_: Boxes<'_>, descriptions: Boxes<'_>) -> Result<AudioFormat> {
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
    reduced(timescale, duration)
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

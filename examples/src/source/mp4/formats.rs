//! Turns MP4's description and framing of a codec into what the decoders take.

use std::f64::consts::FRAC_PI_2;

use anyhow::{Context, Error, Result, anyhow, ensure};
use mp4_atom::{Avcc, FourCC, Matrix, Mvhd, Pasp, Tkhd};

use super::boxes::Boxes;
use super::samples::Sample;
use crate::codec::{h264, nal, unsupported};
use crate::media::VideoFormat;
use crate::source::index::reduced;

/// The fields of a video sample description that come before its boxes.
const VISUAL_FIELDS: usize = 78;

/// Gives the format, and the size of the length before each NAL unit.
pub(super) fn video(
    movie: Boxes<'_>,
    trak: Boxes<'_>,
    descriptions: Boxes<'_>,
) -> Result<(VideoFormat, usize)> {
    let (kind, body) = description(descriptions)?;
    ensure!(matches!(kind.as_ref(), b"avc1" | b"avc3"), refuse(kind));
    let boxes = body.skip(VISUAL_FIELDS);
    let (mut format, length_size) = avc(boxes.child(b"avcC")?.bytes())?;
    if let Ok(Pasp { h_spacing: across @ 1.., v_spacing: down @ 1.. }) = boxes.parse() {
        format.display.pixel_aspect = (across, down);
    }
    let matrices =
        [trak.parse::<Tkhd>().map(|it| it.matrix), movie.parse::<Mvhd>().map(|it| it.matrix)];
    for (quarter_turns, is_mirrored) in matrices.iter().flatten().map(orientation) {
        let display = &mut format.display;
        // A mirror reverses the turns that came before it.
        let before = if is_mirrored { 4 - display.quarter_turns } else { display.quarter_turns };
        display.quarter_turns = (before + quarter_turns) % 4;
        display.is_mirrored ^= is_mirrored;
    }
    Ok((format, length_size))
}

/// The clockwise quarter turns of a display matrix, and whether a mirror comes before them.
fn orientation(&Matrix { a, b, c, d, .. }: &Matrix) -> (u8, bool) {
    let [a, b, c, d] = [a, b, c, d].map(f64::from);
    let is_mirrored = a * d < b * c;
    let angle = if is_mirrored { (-b).atan2(-a) } else { b.atan2(a) };
    ((angle / FRAC_PI_2).round().rem_euclid(4.0) as u8, is_mirrored)
}

/// Reads the body of an `avcC` box, which Matroska uses too.
pub(in crate::source) fn avc(record: &[u8]) -> Result<(VideoFormat, usize)> {
    let config: Avcc = Boxes::new(record).parse_self()?;
    let units = config.sequence_parameter_sets.iter().chain(&config.picture_parameter_sets);
    Ok((h264::format(nal::join(units))?, config.length_size.into()))
}

/// The rate that the median sample has, as frames and seconds.
pub(super) fn frame_rate(samples: &[Sample], timescale: u32) -> (u32, u32) {
    let mut durations: Vec<_> = samples.iter().map(|sample| sample.duration).collect();
    durations.sort_unstable();
    let duration = durations.get(durations.len() / 2).map_or(1, |&ticks| ticks.max(1));
    reduced(timescale, duration)
}

/// A track's codec, and its settings.
pub(super) fn description(all: Boxes<'_>) -> Result<(FourCC, Boxes<'_>)> {
    ensure!(all.iter().count() < 2, unsupported("a track that changes its codec settings"));
    all.iter().next().context("corrupt index: the track names no codec")
}

pub(super) fn refuse(codec: FourCC) -> Error {
    unsupported(match codec.as_ref() {
        b"hvc1" | b"hev1" => "HEVC",
        b"av01" => "AV1",
        b"vp09" => "VP9",
        b"mp4v" => "MPEG-4 Visual",
        b"ac-3" | b"ec-3" => "AC-3",
        b"Opus" => "Opus",
        b"encv" | b"enca" => return anyhow!("the track is encrypted"),
        _ => return unsupported(format_args!("codec `{codec}`")),
    })
}

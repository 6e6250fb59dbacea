//! Chooses a container's default tracks, and describes them.

use std::cmp::Reverse;

use ffmpeg_next::format::context::Input;
use ffmpeg_next::format::stream::Disposition;
use ffmpeg_next::media;
use ffmpeg_next::packet::side_data;

use crate::format::{AudioFormat, ColorMatrix, DisplayParams, Stream, VideoFormat, ratio};
use crate::sys::{color, container};

const USUAL_FRAME_RATE: (u32, u32) = (25, 1);
/// A guess above this is only the container's time base.
const MAX_FRAME_RATE: u32 = 1000;

/// The one that is marked as the default, or else the largest or that with most channels, or else the first.
pub(super) fn choose(input: &Input, medium: media::Type) -> Option<ffmpeg_next::Stream<'_>> {
    let ranked = input.streams().filter_map(|stream| {
        let (parameters, marks) = (stream.parameters(), stream.disposition());
        let fields = container::fields(&parameters);
        let size = match parameters.medium() {
            found if found != medium || marks.contains(Disposition::ATTACHED_PIC) => return None,
            media::Type::Video => i64::from(fields.width) * i64::from(fields.height),
            _ if fields.sample_rate <= 0 || fields.channels <= 0 => return None,
            _ => fields.channels.into(),
        };
        Some(((size > 0, marks.contains(Disposition::DEFAULT), size), stream))
    });
    ranked.min_by_key(|(rank, _)| Reverse(*rank)).map(|(_, stream)| stream)
}

pub(super) fn video(input: &Input, stream: &ffmpeg_next::Stream<'_>) -> Stream<VideoFormat> {
    let parameters = stream.parameters();
    let fields = container::fields(&parameters);
    let aspects = [container::pixel_aspect(stream), fields.pixel_aspect];
    let color = color::of_stream(&parameters);
    let mut display = DisplayParams {
        pixel_aspect: aspects.into_iter().find_map(ratio).unwrap_or((1, 1)),
        matrix: ColorMatrix::of(color.space),
        is_full_range: color.is_full_range,
        primaries: color.primaries,
        transfer: color.transfer,
        ..Default::default()
    };
    if let Some(matrix) = stream.side_data().find(|it| it.kind() == side_data::Type::DisplayMatrix)
    {
        display.orient(matrix.data());
    }
    let rates = [container::frame_rate(input, stream), stream.avg_frame_rate()];
    let mut rates = rates.into_iter().filter_map(ratio);
    let frame_rate = rates.find(|(frames, seconds)| frames / seconds < MAX_FRAME_RATE);
    let (width, height) = (fields.width.max(0) as u32, fields.height.max(0) as u32);
    let frame_rate = frame_rate.unwrap_or(USUAL_FRAME_RATE);
    describe(stream, VideoFormat { width, height, frame_rate, display })
}

pub(super) fn audio(stream: &ffmpeg_next::Stream<'_>) -> Stream<AudioFormat> {
    let parameters = stream.parameters();
    let fields = container::fields(&parameters);
    let (rate, channels) = (fields.sample_rate as u32, fields.channels as u16);
    describe(stream, AudioFormat { rate, channels })
}

fn describe<F>(stream: &ffmpeg_next::Stream<'_>, format: F) -> Stream<F> {
    // The clone is a copy, which the demuxer no longer changes.
    let (parameters, time_base) = (stream.parameters().clone(), stream.time_base());
    Stream { format, parameters, time_base, lacks_headers: false }
}

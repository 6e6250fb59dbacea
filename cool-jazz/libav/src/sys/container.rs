//! Containers and their streams. See [`super`] for the rules that are cited.

use std::ffi::CStr;
use std::{ptr, slice};

use ffmpeg_next::codec::Parameters;
use ffmpeg_next::format::context::{Input, Output};
use ffmpeg_next::packet::Mut;
use ffmpeg_next::{Error, Packet, Rational, Stream, StreamMut, ffi};

use super::check;

/// The names of all that this libav has.
pub(crate) fn demuxers() -> impl Iterator<Item = &'static str> {
    let mut place = ptr::null_mut();
    std::iter::from_fn(move || {
        // SAFETY: `place` is libav's own cursor, and what it gives is static (L3).
        let name = unsafe { CStr::from_ptr(ffi::av_demuxer_iterate(&mut place).as_ref()?.name) };
        Some(name.to_str().unwrap_or_default())
    })
}

/// The plain numbers among a stream's parameters.
pub(crate) struct Fields {
    pub(crate) width: i32,
    pub(crate) height: i32,
    pub(crate) pixel_aspect: Rational,
    pub(crate) video_delay: i32,
    pub(crate) sample_rate: i32,
    pub(crate) channels: i32,
    pub(crate) frame_size: i32,
}

pub(crate) fn fields(parameters: &Parameters) -> Fields {
    // SAFETY: it is live (L1), and none of these is an enum (L5).
    unsafe {
        let raw = parameters.as_ptr();
        Fields {
            width: (*raw).width,
            height: (*raw).height,
            pixel_aspect: (*raw).sample_aspect_ratio.into(),
            video_delay: (*raw).video_delay,
            sample_rate: (*raw).sample_rate,
            channels: (*raw).ch_layout.nb_channels,
            frame_size: (*raw).frame_size,
        }
    }
}

/// The codec's headers.
pub(crate) fn extradata(parameters: &Parameters) -> &[u8] {
    // SAFETY: it is live, and owns that many bytes there (L1).
    unsafe {
        let raw = parameters.as_ptr();
        match (*raw).extradata {
            data if data.is_null() => &[],
            data => slice::from_raw_parts(data, (*raw).extradata_size as usize),
        }
    }
}

/// This takes the packet's contents, which `ffmpeg-next` does through a shared reference.
pub(crate) fn write_interleaved(output: &mut Output, packet: &mut Packet) -> Result<(), Error> {
    // SAFETY: both are live (L1).
    check(unsafe { ffi::av_interleaved_write_frame(output.as_mut_ptr(), packet.as_mut_ptr()) })
}

/// Whether the container's timestamps may jump, as where two recordings have been joined.
pub(crate) fn may_jump(input: &Input) -> bool {
    // SAFETY: an open input has a format (L1), which is static (L3).
    unsafe { (*(*input.as_ptr()).iformat).flags & ffi::AVFMT_TS_DISCONT != 0 }
}

pub(crate) fn frame_rate(input: &Input, stream: &Stream<'_>) -> Rational {
    let frame = ptr::null_mut();
    // SAFETY: both are live (L1), and libav only reads them.
    unsafe {
        ffi::av_guess_frame_rate(input.as_ptr().cast_mut(), stream.as_ptr().cast_mut(), frame)
    }
    .into()
}

/// What the container says, which goes before what the codec does.
pub(crate) fn pixel_aspect(stream: &Stream<'_>) -> Rational {
    // SAFETY: it is live (L1).
    unsafe { (*stream.as_ptr()).sample_aspect_ratio.into() }
}

/// Has the demuxer skip the stream.
pub(crate) fn discard(stream: &mut StreamMut<'_>) {
    // SAFETY: it is live (L1).
    unsafe { (*stream.as_mut_ptr()).discard = ffi::AVDiscard::AVDISCARD_ALL };
}

/// Lets the muxer choose the codec's tag, since each container has its own.
pub(crate) fn clear_tag(stream: &mut StreamMut<'_>) {
    // SAFETY: it is live, and so are its parameters (L1).
    unsafe { (*(*stream.as_mut_ptr()).codecpar).codec_tag = 0 };
}

/// Some muxers read it from the stream, and others from its parameters.
pub(crate) fn set_pixel_aspect(stream: &mut StreamMut<'_>, aspect: Rational) {
    // SAFETY: it is live, and so are its parameters (L1).
    unsafe {
        (*stream.as_mut_ptr()).sample_aspect_ratio = aspect.into();
        (*(*stream.as_mut_ptr()).codecpar).sample_aspect_ratio = aspect.into();
    }
}

pub(crate) fn set_display_matrix(stream: &mut StreamMut<'_>, matrix: &[u8]) -> Result<(), Error> {
    let kind = ffi::AVPacketSideDataType::AV_PKT_DATA_DISPLAYMATRIX;
    // SAFETY: it is live, and so are its parameters (L1). libav gives as many bytes as are asked for, or null.
    unsafe {
        #[cfg(not(ffmpeg_7_0))]
        let data = ffi::av_stream_new_side_data(stream.as_mut_ptr(), kind, matrix.len());
        #[cfg(ffmpeg_7_0)]
        let data = {
            let raw = (*stream.as_mut_ptr()).codecpar;
            let (list, count) =
                (&raw mut (*raw).coded_side_data, &raw mut (*raw).nb_coded_side_data);
            let added = ffi::av_packet_side_data_new(list, count, kind, matrix.len(), 0);
            added.as_ref().map_or(ptr::null_mut(), |it| it.data)
        };
        if data.is_null() {
            return Err(Error::Other { errno: ffmpeg_next::error::ENOMEM });
        }
        data.copy_from(matrix.as_ptr(), matrix.len());
    }
    Ok(())
}

//! Frames and filters. See [`super`] for the rules that are cited.

use std::ffi::CStr;
use std::slice;

use ffmpeg_next::format::Pixel;
use ffmpeg_next::frame::{Audio, Video};
use ffmpeg_next::{Error, Frame, Rational, ffi, filter};

use super::check;

pub(crate) fn empty() -> Frame {
    // SAFETY: it has no format or size, and so needs no buffers (L2).
    unsafe { Frame::empty() }
}

/// Another reference to the same buffers.
pub(crate) fn share(frame: &Frame) -> Frame {
    let mut shared = empty();
    // SAFETY: both are live (L1), and the first is empty.
    let code = unsafe { ffi::av_frame_ref(shared.as_mut_ptr(), frame.as_ptr()) };
    check(code).expect("there is memory for a reference to a frame");
    shared
}

/// Gives buffers of zeros to a frame that has a format and a size.
pub(crate) fn allocate(frame: &mut Frame) -> Result<(), Error> {
    // SAFETY: it is live (L1), and libav checks the size. The new buffers are its own (L2).
    unsafe {
        check(ffi::av_frame_get_buffer(frame.as_mut_ptr(), 0))?;
        for buffer in (*frame.as_ptr()).buf.iter().filter_map(|it| it.as_ref()) {
            buffer.data.write_bytes(0, buffer.size);
        }
    }
    Ok(())
}

pub(crate) fn is_yuv420(picture: &Video) -> bool {
    matches!(picture.format(), Pixel::YUV420P | Pixel::YUVJ420P)
}

/// The rows of a plane of an 8-bit 4:2:0 picture. What lies between them may be uninitialised.
pub(crate) fn yuv420_rows(picture: &Video, index: usize) -> impl ExactSizeIterator<Item = &[u8]> {
    assert!(is_yuv420(picture) && index < 3);
    let step = if index == 0 { 1 } else { 2 };
    let [width, height] = [picture.width(), picture.height()].map(|it| it.div_ceil(step));
    // SAFETY: it is live (L1). Each row lies in its buffer, and nothing writes there (L2).
    (0..height).map(move |row| unsafe {
        let (data, stride) = ((*picture.as_ptr()).data[index], (*picture.as_ptr()).linesize[index]);
        slice::from_raw_parts(data.offset(stride as isize * row as isize), width as usize)
    })
}

/// Removes the first `count` samples of each channel, which must leave some.
pub(crate) fn cut_start(sound: &mut Audio, count: usize) -> Result<(), Error> {
    let left = sound.samples().checked_sub(count).ok_or(Error::Bug)?;
    let (channels, format) = (sound.channels().into(), sound.format().into());
    // SAFETY: it is live (L1). Its buffers are first made its own, and both ranges lie within them (L2).
    // libav lets them overlap.
    unsafe {
        check(ffi::av_frame_make_writable(sound.as_mut_ptr()))?;
        let data = (*sound.as_ptr()).extended_data;
        ffi::av_samples_copy(data, data.cast(), 0, count as i32, left as i32, channels, format);
    }
    sound.set_samples(left);
    Ok(())
}

/// Gives the usual layout of so many channels to a frame that has no buffers yet.
pub(crate) fn set_default_layout(sound: &mut Audio, channels: u16) {
    // SAFETY: it is live (L1).
    unsafe { ffi::av_channel_layout_default(&mut (*sound.as_mut_ptr()).ch_layout, channels.into()) }
    #[cfg(not(ffmpeg_7_0))]
    sound.set_channels(channels);
}

/// The layout of its channels, as a filter's option.
pub(crate) fn layout_name(sound: &Audio) -> String {
    let mut name = [0_u8; 512];
    // SAFETY: it is live (L1), and libav writes no more than the length.
    unsafe {
        let layout = &(*sound.as_ptr()).ch_layout;
        ffi::av_channel_layout_describe(layout, name.as_mut_ptr().cast(), name.len());
    }
    CStr::from_bytes_until_nul(&name).unwrap_or_default().to_string_lossy().into_owned()
}

/// A graph that starts no kernel threads.
pub(crate) fn filter_graph() -> filter::Graph {
    let mut graph = filter::Graph::new();
    // SAFETY: it is live (L1).
    unsafe { (*graph.as_mut_ptr()).nb_threads = 1 };
    graph
}

pub(crate) fn set_pixel_aspect(picture: &mut Video, aspect: Rational) {
    // SAFETY: it is live (L1).
    unsafe { (*picture.as_mut_ptr()).sample_aspect_ratio = aspect.into() };
}

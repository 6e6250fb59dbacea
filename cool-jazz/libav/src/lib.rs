//! FFmpeg's demuxers, codecs and muxers as stages of a [`cool_jazz_pipeline`].
//!
//! The crate is empty without its feature `libav`, which needs the development packages of FFmpeg 5.1 or later.
//!
//! | Stage | Takes | Sends |
//! |---|---|---|
//! | `Demuxer` | A file, a pipe or RTSP | `Packet`s |
//! | `VideoDecoder`, `AudioDecoder` | `Packet`s | `Picture`s, `Sound` |
//! | `Scaler`, `Resampler` | `Picture`s, `Sound` | The same, in the format that you choose |
//! | `VideoEncoder`, `AudioEncoder` | `Picture`s, `Sound` | `Packet`s |
//! | `Muxer` | `Packet`s | A file |
//!
//! It sends libav's messages, those of the whole process, to `tracing` with the target `libav`.

#![cfg(feature = "libav")]

mod decode;
mod demux;
mod encode;
mod error;
mod filter;
mod format;
#[cfg(doctest)]
mod manual;
mod mux;
mod packet;
mod picture;
mod resample;
mod scale;
mod sound;
mod sys;
mod threads;
mod time;

pub use decode::{AudioDecoder, VideoDecoder};
pub use demux::{Demuxer, Tracks};
pub use encode::{AudioEncoder, VideoEncoder};
pub use format::{AudioFormat, ColorMatrix, DisplayParams, Stream, VideoFormat};
pub use mux::Muxer;
pub use packet::Packet;
pub use picture::Picture;
pub use resample::Resampler;
pub use scale::Scaler;
pub use sound::Sound;
pub use threads::Threads;

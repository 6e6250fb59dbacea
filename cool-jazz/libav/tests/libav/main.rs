//! The stages beside `ffmpeg`, on files that it makes, and on pipes and an RTSP server.

#![cfg(feature = "libav")]

mod media;
mod support;

mod bad_input;
mod decoding;
mod seeking;
mod streaming;
mod writing;

//! Runs the `player` command as a user would, with no window and no sound device.

mod against_ffmpeg;
mod bad_input;
mod controls;
mod damaged;
#[cfg(feature = "libav")]
mod libav;
mod playing;
mod sound;
mod streaming;
mod support;

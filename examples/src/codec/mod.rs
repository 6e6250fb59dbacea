//! Decoding, scaling and resampling, as plain synchronous code.

pub mod audio;
pub mod h264;
pub(crate) mod nal;
pub mod pixels;
mod reorder;
pub mod resampler;

//! Decoding, scaling and resampling, as plain synchronous code.

pub mod audio;
mod conceal;
pub mod h264;
pub(crate) mod nal;
pub mod pixels;
mod reorder;
pub mod resampler;
mod samples;
mod slice;
mod unsupported;

pub(crate) use self::unsupported::{Unsupported, unsupported};

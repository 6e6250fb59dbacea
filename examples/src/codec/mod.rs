//! Decoding and scaling, as plain synchronous code.

pub(crate) mod audio;
pub(crate) mod h264;
pub(crate) mod pixels;
mod reorder;

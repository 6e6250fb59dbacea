//! What `ffmpeg-next` has no safe form of.
//!
//! L1. Each of its wrappers points to a live object of libav's for as long as it is borrowed, and only
//!     a `&mut` changes that.
//! L2. A frame's buffers hold what its format and size say. Those that are shared are never written.
//! L3. libav's tables of formats are static, and its strings end in a zero.
//! L4. libav gives a log callback a format string and the arguments that go with it.
//! L5. A field whose type is an enum can hold any number that a file or a newer libav has put there. Those
//!     for colour are read as numbers, and no reference is made to a struct that has one.

#![allow(unsafe_code)]

pub(crate) mod codec;
pub(crate) mod color;
pub(crate) mod container;
pub(crate) mod frame;
pub(crate) mod log;

use ffmpeg_next::Error;

fn check(code: i32) -> Result<(), Error> {
    if code < 0 { Err(Error::from(code)) } else { Ok(()) }
}

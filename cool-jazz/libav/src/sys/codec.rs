//! Codecs that are not yet open. See [`super`] for the rules that are cited.

use std::ffi::CString;

use ffmpeg_next::codec::Context;
use ffmpeg_next::{Error, ffi};

use super::check;

/// Unlike a dictionary of options, this fails for one that the codec does not have.
pub(crate) fn set_option(codec: &mut Context, key: &str, value: &str) -> Result<(), Error> {
    let (Ok(key), Ok(value)) = (CString::new(key), CString::new(value)) else {
        return Err(Error::OptionNotFound);
    };
    let search = ffi::AV_OPT_SEARCH_CHILDREN;
    // SAFETY: it is live (L1), and libav copies the strings.
    check(unsafe {
        ffi::av_opt_set(codec.as_mut_ptr().cast(), key.as_ptr(), value.as_ptr(), search)
    })
}

/// Gives it the usual layout of so many channels.
pub(crate) fn set_default_layout(codec: &mut Context, channels: u16) {
    // SAFETY: it is live (L1).
    unsafe { ffi::av_channel_layout_default(&mut (*codec.as_mut_ptr()).ch_layout, channels.into()) }
}

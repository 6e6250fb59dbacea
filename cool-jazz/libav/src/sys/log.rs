//! Sends libav's messages to `tracing`, and keeps the one that explains an error. See [`super`] for L4.

use std::cell::Cell;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::sync::Once;

use ffmpeg_next::ffi;

/// C passes an array as a pointer, and here `va_list` is one.
#[cfg(target_arch = "x86_64")]
type Arguments = *mut ffi::__va_list_tag;
#[cfg(not(target_arch = "x86_64"))]
type Arguments = ffi::va_list;

thread_local! {
    static FIRST_ERROR: Cell<Option<String>> = const { Cell::new(None) };
}

/// The first error that was logged on this kernel thread since the last call. The first call sets libav up.
pub(crate) fn take_error() -> Option<String> {
    static INIT: Once = Once::new();
    INIT.call_once(|| {
        let _ = ffmpeg_next::init();
        // SAFETY: `log` can be called from any thread, and asks no more than L4.
        unsafe { ffi::av_log_set_callback(Some(log)) };
    });
    FIRST_ERROR.take()
}

unsafe extern "C" fn log(from: *mut c_void, level: c_int, text: *const c_char, values: Arguments) {
    // The higher bits are a colour.
    let level = level & 0xff;
    if level > ffi::AV_LOG_WARNING {
        return;
    }
    let (mut line, mut has_prefix) = ([0_u8; 256], 0);
    let (start, size) = (line.as_mut_ptr().cast(), line.len() as c_int);
    // SAFETY: the arguments are libav's own (L4), and it writes no more than `size` bytes.
    unsafe { ffi::av_log_format_line2(from, level, text, values, start, size, &mut has_prefix) };
    let line = CStr::from_bytes_until_nul(&line).unwrap_or_default().to_string_lossy();
    let line = line.trim().replace(char::is_control, " ");
    // A subscriber's panic cannot pass through libav.
    let _ = std::panic::catch_unwind(|| tracing::debug!(target: "libav", "{line}"));
    if level <= ffi::AV_LOG_ERROR {
        let _ = FIRST_ERROR.try_with(|first| first.set(first.take().or(Some(line))));
    }
}

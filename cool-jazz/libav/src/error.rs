//! libav's error codes say little, so the message that it logs with one is added.

use std::fmt::Display;

use ffmpeg_next::Error;
use ffmpeg_next::error::EAGAIN;

use crate::sys::log;

/// Makes a call to libav. If that fails, the error begins with `what`.
pub(crate) fn attempt<T>(
    what: impl Display,
    call: impl FnOnce() -> Result<T, Error>,
) -> cool_jazz::Result<T> {
    log::take_error();
    call().map_err(|error| explain(what, error))
}

pub(crate) fn explain(what: impl Display, error: Error) -> cool_jazz::Error {
    match log::take_error() {
        Some(message) => format!("{what}: {error} ({message})").into(),
        None => format!("{what}: {error}").into(),
    }
}

/// Whether a codec or a filter has given anything. It has not if it needs more input, or has ended.
pub(crate) fn has_output(outcome: Result<(), Error>) -> Result<bool, Error> {
    match outcome {
        Err(Error::Eof | Error::Other { errno: EAGAIN }) => Ok(false),
        outcome => outcome.map(|()| true),
    }
}

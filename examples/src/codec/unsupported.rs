//! Tells media that this build cannot play from media that is corrupt.

use std::fmt;

/// The error for a valid kind of file or track that takes libav to play.
#[derive(Debug)]
pub(crate) struct Unsupported(String);

pub(crate) fn unsupported(what: impl fmt::Display) -> anyhow::Error {
    Unsupported(what.to_string()).into()
}

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} is not supported", self.0)
    }
}

impl std::error::Error for Unsupported {}

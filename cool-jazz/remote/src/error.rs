use std::sync::Arc;
use std::{fmt, io};

use cool_jazz::StartError;

use crate::frame::{FrameError, Reason};

/// Why a connection, an import or a remote message failed.
#[derive(Clone, Debug)]
pub struct Error {
    kind: ErrorKind,
    text: Arc<str>,
}

/// The class of an [`Error`]. It is the same at both ends if one told the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The transport failed, or the peer has gone or is silent.
    Connection,
    /// The two ends have different tokens.
    Token,
    /// The peer speaks another version of the wire format.
    Version,
    /// The peer sent something truncated, garbled or out of turn.
    Protocol,
    /// A frame, a message, or what peers make an end hold is over its limit.
    TooLarge,
    /// No open port is exported under the name.
    NoSuchPort,
    /// The ends disagree on a type, or a value cannot be encoded or decoded.
    Type,
    /// A setting or a name cannot be used.
    Invalid,
    /// The runtime would not start a thread.
    Runtime,
}

/// The kinds that can be told to a peer, each at the index that is its code.
const WIRE_KINDS: [ErrorKind; 6] = [
    ErrorKind::Connection,
    ErrorKind::Token,
    ErrorKind::Protocol,
    ErrorKind::TooLarge,
    ErrorKind::NoSuchPort,
    ErrorKind::Type,
];

impl Error {
    /// Its class.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }

    /// The text may quote a peer, so control characters are escaped.
    pub(crate) fn new(kind: ErrorKind, text: impl fmt::Display) -> Error {
        let mut plain = String::new();
        for character in text.to_string().chars().take(1000) {
            match character {
                '"' | '\'' | '\\' => plain.push(character),
                _ => plain.extend(character.escape_debug()),
            }
        }
        Error { kind, text: plain.into() }
    }

    pub(crate) fn connection(text: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Connection, text)
    }

    pub(crate) fn protocol(text: impl fmt::Display) -> Error {
        Error::new(ErrorKind::Protocol, text)
    }

    pub(crate) fn too_large(what: &str, size: usize, limit: usize) -> Error {
        let text = format_args!("{what} of {size} bytes is over the limit of {limit}");
        Error::new(ErrorKind::TooLarge, text)
    }

    pub(crate) fn context(&self, context: impl fmt::Display) -> Error {
        Error::new(self.kind, format_args!("{context}: {self}"))
    }

    pub(crate) fn reason(&self) -> Reason<'_> {
        let code = WIRE_KINDS.iter().position(|&kind| kind == self.kind).unwrap_or(0);
        Reason { code: code as u8, text: &self.text }
    }
}

impl From<Reason<'_>> for Error {
    fn from(reason: Reason<'_>) -> Error {
        let kind =
            WIRE_KINDS.get(usize::from(reason.code)).copied().unwrap_or(ErrorKind::Connection);
        Error::new(kind, format_args!("the peer says: {}", reason.text))
    }
}

impl From<FrameError> for Error {
    fn from(error: FrameError) -> Error {
        match error {
            FrameError::Oversized(_) => Error::new(ErrorKind::TooLarge, error),
            _ => Error::protocol(error),
        }
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Error {
        Error::connection(error)
    }
}

impl From<StartError> for Error {
    fn from(error: StartError) -> Error {
        Error::new(ErrorKind::Runtime, error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for Error {}

/// Checks the name of an export.
pub(crate) fn check_name(name: &str) -> Result<(), Error> {
    match name.len() {
        1..=255 => Ok(()),
        _ => Err(Error::new(ErrorKind::Invalid, "a port's name must have 1 to 255 bytes")),
    }
}

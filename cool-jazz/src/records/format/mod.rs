//! The bytes of a trace and of a monitor's snapshot, which `docs/trace-format.md` describes.
//!
//! This is public for the `jazz` command of the same version. The bytes are stable; these items
//! are not API.

#![allow(missing_docs)]

#[cfg(test)]
mod frozen;
mod read;
mod records;
pub mod snapshot;
pub(crate) mod wire;

use std::collections::HashMap;
use std::fmt;
use std::io::{self, Read};

use sched_policies::Time;

pub use self::read::{Entry, Machine, Reader, TaskSettings, Thread};
pub(crate) use self::records::Frame;
pub use self::records::{
    Class, Kind, Lateness, Rank, Readiness, Resource, Rest, ThreadNo, Vacancy,
};

/// It changes only if an older reader would go wrong. New tags do not change it.
const VERSION: u16 = 1;
const TRACE_MAGIC: &[u8; 8] = b"JAZZTRAC";

/// How many bytes [`check_header`] needs.
pub const HEADER_LENGTH: usize = 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FormatError {
    /// It is not the thing named.
    Foreign(&'static str),
    Version(u16),
    Empty,
}

impl fmt::Display for FormatError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FormatError::Foreign(what) => write!(f, "this is not {what}"),
            FormatError::Version(version) => {
                write!(f, "its format has version {version}, and this program reads {VERSION}")
            }
            FormatError::Empty => f.write_str("it is empty, or cut short before its first record"),
        }
    }
}

impl std::error::Error for FormatError {}

/// Checks the start of a trace, and gives the rest.
pub fn check_header(bytes: &[u8]) -> Result<&[u8], FormatError> {
    strip_header(bytes, TRACE_MAGIC, "a cool-jazz trace")
}

/// What a record tells a reader that only looks for a place in a trace.
pub enum Landmark {
    Block,
    Clock(Time),
    Other,
}

/// Appends the next record to `bytes`. `None` at the end of the file, or where that is cut.
pub fn read_record(file: &mut impl Read, bytes: &mut Vec<u8>) -> io::Result<Option<Landmark>> {
    let start = bytes.len();
    file.take(3).read_to_end(bytes)?;
    let [tag @ 1..=u8::MAX, low, high] = bytes[start..] else { return Ok(None) };
    let length = u16::from_le_bytes([low, high]);
    if file.take(length.into()).read_to_end(bytes)? < length.into() {
        return Ok(None);
    }
    let mut input = wire::In { bytes: &bytes[start + 3..], threads: &HashMap::new() };
    Ok(Some(match Frame::take(tag, &mut input) {
        Some(Frame::Block { .. }) => Landmark::Block,
        Some(Frame::Clock { now }) => Landmark::Clock(now),
        _ => Landmark::Other,
    }))
}

/// The start of a trace.
pub(crate) fn preamble(policy: &str, is_simulated: bool) -> Vec<u8> {
    let mut bytes = header(TRACE_MAGIC);
    Frame::About { policy, is_simulated }.append_to(&mut bytes);
    bytes
}

/// The record that gives the thread in `slot` these settings, to go after the end of a trace.
pub fn task_record(slot: u32, settings: TaskSettings) -> Vec<u8> {
    let (TaskSettings { priority, fixed, class, budget, period }, mut bytes) =
        (settings, Vec::new());
    Frame::Task { thread: ThreadNo(slot), priority, fixed, class, budget, period }
        .append_to(&mut bytes);
    bytes
}

impl Frame<'_> {
    pub(crate) fn append_to(self, bytes: &mut Vec<u8>) {
        wire::Out::append(bytes, self.tag(), |out| self.put(out));
    }
}

fn header(magic: &[u8; 8]) -> Vec<u8> {
    [&magic[..], &VERSION.to_le_bytes()].concat()
}

fn strip_header<'a>(
    bytes: &'a [u8],
    magic: &[u8; 8],
    what: &'static str,
) -> Result<&'a [u8], FormatError> {
    if magic.starts_with(bytes) {
        return Err(FormatError::Empty);
    }
    let rest = bytes.strip_prefix(magic).ok_or(FormatError::Foreign(what))?;
    let (version, rest) = rest.split_first_chunk().ok_or(FormatError::Empty)?;
    match u16::from_le_bytes(*version) {
        VERSION => Ok(rest),
        version => Err(FormatError::Version(version)),
    }
}

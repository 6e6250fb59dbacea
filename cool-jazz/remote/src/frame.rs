//! Frames and their bytes, as `docs/remote.md` lays them out. The fuzz target includes this file, so
//! it uses nothing else of the crate.

use std::fmt;
use std::ops::Range;

/// The body's length and its CRC-32.
pub(crate) const HEADER: usize = 8;
/// The most bytes of a message or an answer in one frame.
pub(crate) const PART: usize = 16 << 10;
const MAX_TEXT: usize = 1024;
/// A part, a label, and room for the fixed fields.
pub(crate) const MAX_BODY: usize = PART + MAX_TEXT + 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Frame<'a> {
    /// The first frame from either end.
    Proof {
        mac: [u8; 32],
        limits: Limits,
        attempt: Attempt,
    },
    /// The last. It has no reason if all is well.
    Goodbye {
        reason: Option<Reason<'a>>,
    },
    /// Asks for a `Pong` with the same mark.
    Ping {
        mark: u64,
    },
    Pong {
        mark: u64,
    },
    /// So many more bytes of messages or answers have been read.
    Read {
        bytes: u32,
    },
    /// Binds a channel to an export.
    Open {
        channel: u64,
        name: &'a str,
        type_name: &'a str,
    },
    Opened {
        channel: u64,
    },
    /// The export is missing, of another type, or has closed since.
    Refused {
        channel: u64,
        reason: Reason<'a>,
    },
    Close {
        channel: u64,
    },
    /// Every message of the channel has been credited.
    Closed {
        channel: u64,
    },
    Credit {
        channel: u64,
        credit: Credit,
    },
    /// Leading bytes of the next message on channel `id`, or of the answer to call `id`.
    Part {
        id: u64,
        bytes: &'a [u8],
    },
    Message {
        channel: u64,
        calls: Calls,
        constraint: WireConstraint<'a>,
        bytes: &'a [u8],
    },
    Answer {
        call: u64,
        bytes: &'a [u8],
    },
    Unanswered {
        call: u64,
        reason: Option<Reason<'a>>,
    },
    /// Why a message of the channel was dropped. It is credited like any other.
    Undecodable {
        channel: u64,
        reason: Reason<'a>,
    },
    /// A message this urgent waits for the channel's credit.
    Blocked {
        channel: u64,
        constraint: WireConstraint<'a>,
    },
}

/// What an end takes from its peer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Limits {
    pub(crate) message: u32,
    pub(crate) memory: u64,
}

pub(crate) type LinkId = [u8; 16];

/// Which connection of which link this is. A server's is all zeros.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Attempt {
    pub(crate) link: LinkId,
    pub(crate) number: u64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Reason<'a> {
    pub(crate) code: u8,
    pub(crate) text: &'a str,
}

/// Messages that have left the server's queue: delivered, or else `dropped`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Credit {
    pub(crate) messages: u32,
    pub(crate) dropped: u32,
    pub(crate) bytes: u64,
}

/// The calls whose replies a message holds.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Calls {
    pub(crate) first: u64,
    pub(crate) count: u8,
}

/// A constraint in transit.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct WireConstraint<'a> {
    pub(crate) priority: Option<i32>,
    /// Nanoseconds to the deadline, negative if it has passed.
    pub(crate) remaining: Option<i64>,
    pub(crate) cost: u64,
    pub(crate) is_barrier: bool,
    pub(crate) label: Option<&'a str>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum FrameError {
    Oversized(usize),
    Checksum,
    UnknownKind(u8),
    Malformed(u8),
}

impl Calls {
    pub(crate) const MAX: u8 = 64;

    pub(crate) fn ids(self) -> Range<u64> {
        self.first..self.first + u64::from(self.count)
    }
}

impl<'a> Frame<'a> {
    /// The frame at the start of `input` and its size, or `None` if more must come first.
    pub(crate) fn parse(input: &'a [u8]) -> Result<Option<(Frame<'a>, usize)>, FrameError> {
        let mut fields = Fields(input);
        let Some(length) = fields.get::<u32>().map(|length| length as usize) else {
            return Ok(None);
        };
        if length > MAX_BODY {
            return Err(FrameError::Oversized(length));
        }
        let (Some(checksum), Some(body)) = (fields.get::<u32>(), fields.0.get(..length)) else {
            return Ok(None);
        };
        if crc32fast::hash(body) != checksum {
            return Err(FrameError::Checksum);
        }
        Ok(Some((Frame::parse_body(body)?, HEADER + length)))
    }

    /// Appends the frame to `out`. Texts are shortened to fit.
    pub(crate) fn write(&self, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend([0; HEADER]);
        self.write_body(out);
        let (header, body) = out[start..].split_at_mut(HEADER);
        header[..4].copy_from_slice(&(body.len() as u32).to_le_bytes());
        header[4..].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    }

    /// The bytes of a message or an answer that it carries, which windows count.
    pub(crate) fn payload_len(&self) -> usize {
        match self {
            Frame::Part { bytes, .. }
            | Frame::Message { bytes, .. }
            | Frame::Answer { bytes, .. } => bytes.len(),
            _ => 0,
        }
    }
}

/// Writes the parser and the writer from one table of kinds and fields.
macro_rules! layout {
    ($($kind:literal $name:ident { $($field:ident),* })*) => {
        impl<'a> Frame<'a> {
            pub(crate) fn parse_body(body: &'a [u8]) -> Result<Frame<'a>, FrameError> {
                let mut fields = Fields(body);
                let kind = fields.get().unwrap_or(0);
                let malformed = FrameError::Malformed(kind);
                let frame = match kind {
                    $($kind => Frame::$name { $($field: fields.get().ok_or(malformed)?),* },)*
                    _ => return Err(FrameError::UnknownKind(kind)),
                };
                if fields.0.is_empty() { Ok(frame) } else { Err(malformed) }
            }

            fn write_body(&self, out: &mut Vec<u8>) {
                match self {
                    $(Frame::$name { $($field),* } => {
                        out.push($kind);
                        $($field.put(out);)*
                    })*
                }
            }
        }
    };
}

layout! {
    1 Proof { mac, limits, attempt }
    2 Goodbye { reason }
    3 Ping { mark }
    4 Read { bytes }
    5 Open { channel, name, type_name }
    6 Opened { channel }
    7 Refused { channel, reason }
    8 Close { channel }
    9 Closed { channel }
    10 Credit { channel, credit }
    11 Part { id, bytes }
    12 Message { channel, calls, constraint, bytes }
    13 Answer { call, bytes }
    14 Unanswered { call, reason }
    15 Pong { mark }
    16 Undecodable { channel, reason }
    17 Blocked { channel, constraint }
}

impl fmt::Display for FrameError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            FrameError::Oversized(length) => {
                write!(f, "a frame of {length} bytes is over the limit of {MAX_BODY}")
            }
            FrameError::Checksum => f.write_str("a frame is garbled: its checksum is wrong"),
            FrameError::UnknownKind(kind) => write!(f, "a frame is of the unknown kind {kind}"),
            FrameError::Malformed(kind) => write!(f, "a frame of kind {kind} is malformed"),
        }
    }
}

/// As much of `text` as a frame can hold.
pub(crate) fn truncate_text(text: &str) -> &str {
    &text[..text.floor_char_boundary(MAX_TEXT)]
}

/// What is left of a body.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn get<T: Field<'a>>(&mut self) -> Option<T> {
        T::get(self)
    }
}

trait Field<'a>: Sized {
    fn get(fields: &mut Fields<'a>) -> Option<Self>;
    fn put(&self, out: &mut Vec<u8>);
}

impl<const N: usize> Field<'_> for [u8; N] {
    fn get(fields: &mut Fields<'_>) -> Option<Self> {
        fields.0.split_off(..N)?.try_into().ok()
    }

    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

macro_rules! numbers {
    ($($number:ty),*) => {$(
        impl Field<'_> for $number {
            fn get(fields: &mut Fields<'_>) -> Option<Self> {
                fields.get().map(<$number>::from_le_bytes)
            }

            fn put(&self, out: &mut Vec<u8>) {
                self.to_le_bytes().put(out);
            }
        }
    )*};
}

numbers!(u8, u16, u32, u64, i32, i64);

/// A record is its fields in order, and may have to pass a test.
macro_rules! records {
    ($($record:ty { $($field:ident),* } $(if $test:expr;)?)*) => {$(
        impl<'a> Field<'a> for $record {
            fn get(fields: &mut Fields<'a>) -> Option<Self> {
                $(let $field = fields.get()?;)*
                Some(Self { $($field),* })$(.filter($test))?
            }

            fn put(&self, out: &mut Vec<u8>) {
                $(self.$field.put(out);)*
            }
        }
    )*};
}

records! {
    Limits { message, memory }
    Attempt { link, number }
    Reason<'a> { code, text }
    Credit { messages, dropped, bytes }
    Calls { first, count } if |it| it.count <= Calls::MAX && it.first < 1 << 63;
    WireConstraint<'a> { priority, remaining, cost, is_barrier, label }
}

impl Field<'_> for bool {
    fn get(fields: &mut Fields<'_>) -> Option<bool> {
        fields.get::<u8>().filter(|&byte| byte <= 1).map(|byte| byte == 1)
    }

    fn put(&self, out: &mut Vec<u8>) {
        out.push(u8::from(*self));
    }
}

impl<'a, T: Field<'a>> Field<'a> for Option<T> {
    fn get(fields: &mut Fields<'a>) -> Option<Self> {
        if fields.get()? { fields.get().map(Some) } else { Some(None) }
    }

    fn put(&self, out: &mut Vec<u8>) {
        self.is_some().put(out);
        self.iter().for_each(|value| value.put(out));
    }
}

impl<'a> Field<'a> for &'a str {
    fn get(fields: &mut Fields<'a>) -> Option<Self> {
        let length = fields.get::<u16>().map(usize::from).filter(|&length| length <= MAX_TEXT)?;
        str::from_utf8(fields.0.split_off(..length)?).ok()
    }

    fn put(&self, out: &mut Vec<u8>) {
        let text = truncate_text(self);
        (text.len() as u16).put(out);
        out.extend_from_slice(text.as_bytes());
    }
}

/// The rest of the body.
impl<'a> Field<'a> for &'a [u8] {
    fn get(fields: &mut Fields<'a>) -> Option<Self> {
        Some(std::mem::take(&mut fields.0)).filter(|bytes| bytes.len() <= PART)
    }

    fn put(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(self);
    }
}

//! How values become bytes, and the macros that derive both directions from one declaration.

use std::collections::HashMap;
use std::time::Duration;

use sched_policies::Time;

/// No record is longer, its tag and length included.
pub(crate) const MAX_RECORD_LEN: usize = 1024;

/// A tag of one byte, and the length of the fields in two.
const FRAME: usize = 3;

/// A value in a record. Integers are little-endian.
pub(crate) trait Field<'a>: Sized {
    fn put(&self, out: &mut Out<'_>);

    /// `None` if the bytes run out, or stand for no such value.
    fn take(input: &mut In<'a, '_>) -> Option<Self>;
}

/// A record that is being written.
pub(crate) struct Out<'a> {
    room: &'a mut [u8; MAX_RECORD_LEN],
    length: usize,
}

impl Out<'_> {
    /// Writes a record at the start of `room`, and tells its length.
    #[inline(always)]
    pub(crate) fn record(
        room: &mut [u8; MAX_RECORD_LEN],
        tag: u8,
        fields: impl FnOnce(&mut Out<'_>),
    ) -> usize {
        let mut out = Out { room, length: FRAME };
        fields(&mut out);
        let [low, high] = ((out.length - FRAME) as u16).to_le_bytes();
        out.room[..FRAME].copy_from_slice(&[tag, low, high]);
        out.length
    }

    pub(crate) fn append(bytes: &mut Vec<u8>, tag: u8, fields: impl FnOnce(&mut Out<'_>)) {
        let mut room = [0; MAX_RECORD_LEN];
        let length = Out::record(&mut room, tag, fields);
        bytes.extend_from_slice(&room[..length]);
    }

    #[inline(always)]
    fn bytes(&mut self, bytes: &[u8]) {
        self.room[self.length..][..bytes.len()].copy_from_slice(bytes);
        self.length += bytes.len();
    }
}

/// The fields of a record that is being read.
pub(crate) struct In<'a, 'm> {
    pub(crate) bytes: &'a [u8],
    /// The reader's number for the thread in each slot.
    pub(crate) threads: &'m HashMap<u32, u32>,
}

/// Splits the first record off `bytes`, as its tag and its fields, unless it is cut short.
pub(crate) fn split_record<'a>(bytes: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (&[tag, low, high], rest) = bytes.split_first_chunk::<FRAME>()?;
    let fields;
    (fields, *bytes) = rest.split_at_checked(u16::from_le_bytes([low, high]).into())?;
    Some((tag, fields))
}

macro_rules! integers {
    ($($integer:ty)*) => {$(
        impl Field<'_> for $integer {
            #[inline(always)]
            fn put(&self, out: &mut Out<'_>) {
                out.bytes(&self.to_le_bytes());
            }

            fn take(input: &mut In<'_, '_>) -> Option<Self> {
                let bytes;
                (bytes, input.bytes) = input.bytes.split_first_chunk()?;
                Some(Self::from_le_bytes(*bytes))
            }
        }
    )*};
}

integers!(u8 u16 u32 u64 i32);

impl Field<'_> for bool {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        u8::from(*self).put(out);
    }

    fn take(input: &mut In<'_, '_>) -> Option<bool> {
        u8::take(input).filter(|&byte| byte < 2).map(|byte| byte == 1)
    }
}

impl Field<'_> for Time {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        self.as_nanos().put(out);
    }

    fn take(input: &mut In<'_, '_>) -> Option<Time> {
        u64::take(input).map(Time::from_nanos)
    }
}

impl Field<'_> for Duration {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        (Time::ZERO + *self).put(out);
    }

    fn take(input: &mut In<'_, '_>) -> Option<Duration> {
        u64::take(input).map(Duration::from_nanos)
    }
}

/// Text is cut to the whole characters in its first 255 bytes.
impl<'a> Field<'a> for &'a str {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        let length = (0..=self.len().min(u8::MAX.into())).rfind(|&it| self.is_char_boundary(it));
        let length = length.unwrap_or(0);
        (length as u8).put(out);
        out.bytes(&self.as_bytes()[..length]);
    }

    fn take(input: &mut In<'a, '_>) -> Option<&'a str> {
        let (length, text);
        length = u8::take(input)?;
        (text, input.bytes) = input.bytes.split_at_checked(length.into())?;
        str::from_utf8(text).ok()
    }
}

impl<'a, T: Field<'a>> Field<'a> for Option<T> {
    #[inline(always)]
    fn put(&self, out: &mut Out<'_>) {
        self.is_some().put(out);
        if let Some(value) = self {
            value.put(out);
        }
    }

    fn take(input: &mut In<'a, '_>) -> Option<Option<T>> {
        if bool::take(input)? { T::take(input).map(Some) } else { Some(None) }
    }
}

/// Declares an enum that is stored as one byte, and displayed as a word.
macro_rules! words {
    ($(#[$meta:meta])* $name:ident { $($code:literal $variant:ident $word:literal,)* }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            $($variant = $code,)*
        }

        impl $name {
            pub fn word(self) -> &'static str {
                match self {
                    $($name::$variant => $word,)*
                }
            }
        }

        impl Field<'_> for $name {
            #[inline(always)]
            fn put(&self, out: &mut Out<'_>) {
                (*self as u8).put(out);
            }

            fn take(input: &mut In<'_, '_>) -> Option<$name> {
                match u8::take(input)? {
                    $($code => Some($name::$variant),)*
                    _ => None,
                }
            }
        }
    };
}

/// Declares an enum with a variant for each tag, whose fields are stored in the order given.
macro_rules! records {
    (
        $(#[$meta:meta])*
        $visibility:vis $name:ident {$(
            $(#[$variant_meta:meta])*
            $tag:literal $variant:ident { $($field:ident: $type:ty),* $(,)? }
        )*}
    ) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $visibility enum $name<'a> {
            $($(#[$variant_meta])* $variant { $($field: $type),* },)*
        }

        impl<'a> $name<'a> {
            #[inline(always)]
            pub(crate) fn tag(&self) -> u8 {
                match self {
                    $($name::$variant { .. } => $tag,)*
                }
            }

            pub(crate) fn has_tag(tag: u8) -> bool {
                [$($tag),*].contains(&tag)
            }

            #[inline(always)]
            pub(crate) fn put(&self, out: &mut Out<'_>) {
                match self {
                    $($name::$variant { $($field),* } => { $($field.put(out);)* })*
                }
            }

            pub(crate) fn take(tag: u8, input: &mut In<'a, '_>) -> Option<Self> {
                match tag {
                    $($tag => Some($name::$variant { $($field: Field::take(input)?),* }),)*
                    _ => None,
                }
            }
        }
    };
}

pub(crate) use {records, words};

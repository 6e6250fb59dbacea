//! Serde's data model as bytes, as `docs/remote.md` lays them out.
//!
//! The common self-describing formats write `Some(x)` as `x`, and so turn `Some(None)` into `None`.
//! The fuzz target includes this module, so it uses nothing else of the crate.

mod de;
mod ser;

pub(crate) use serde::de::value::Error;

pub(crate) use self::de::from_slice;
pub(crate) use self::ser::append;

/// Both directions recurse, and a stack overflow would end the process.
const MAX_DEPTH: u8 = 255;

/// Serde's own buffer, for untagged enums and flattened fields, always claims this. Any other answer
/// would have types such as addresses written in one form and read in another.
const IS_HUMAN_READABLE: bool = true;

/// The first byte of a value. One below `UNSIGNED` is that number itself.
mod tag {
    /// Its low three bits are one less than the count of bytes that follow.
    pub(super) const UNSIGNED: u8 = 0x80;
    /// Likewise, for the complement of a negative number.
    pub(super) const NEGATIVE: u8 = 0x88;
    pub(super) const U128: u8 = 0x90;
    pub(super) const I128: u8 = 0x91;
    pub(super) const F32: u8 = 0x92;
    pub(super) const F64: u8 = 0x93;
    pub(super) const FALSE: u8 = 0x94;
    pub(super) const TRUE: u8 = 0x95;
    pub(super) const UNIT: u8 = 0x96;
    pub(super) const NONE: u8 = 0x97;
    pub(super) const SOME: u8 = 0x98;
    pub(super) const CHAR: u8 = 0x99;
    pub(super) const TEXT: u8 = 0x9a;
    pub(super) const BYTES: u8 = 0x9b;
    pub(super) const SEQUENCE: u8 = 0x9c;
    pub(super) const MAP: u8 = 0x9d;
    pub(super) const END: u8 = 0x9e;
}

fn error(text: impl std::fmt::Display) -> Error {
    serde::de::Error::custom(text)
}

fn next_depth(depth: u8) -> Result<u8, Error> {
    let too_deep = || error(format_args!("it is nested more than {MAX_DEPTH} levels deep"));
    (depth < MAX_DEPTH).then(|| depth + 1).ok_or_else(too_deep)
}

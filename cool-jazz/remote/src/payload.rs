//! Messages and answers as bytes: MessagePack, with fields and variants by name.

use rmp_serde::decode::Error as DecodeError;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use crate::error::{Error, ErrorKind};

/// Decoding recurses, and a stack overflow would end the process.
const MAX_DEPTH: usize = 128;

/// Replaces the contents of `bytes`. It refuses what would make the peer end the connection.
pub(crate) fn encode<T: Serialize>(value: &T, bytes: &mut Vec<u8>) -> Result<(), Error> {
    bytes.clear();
    rmp_serde::encode::write_named(bytes, value).map_err(|error| fault::<T>("encode", error))?;
    check_depth::<T>("encode", bytes)
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    check_depth::<T>("decode", bytes)?;
    rmp_serde::from_slice(bytes).map_err(|error| fault::<T>("decode", error))
}

/// The decoder's own limit overlooks enums, except when it skips a value.
fn check_depth<T>(verb: &str, bytes: &[u8]) -> Result<(), Error> {
    if bytes.len() < MAX_DEPTH {
        return Ok(());
    }
    let mut skipper = rmp_serde::Deserializer::from_read_ref(bytes);
    skipper.set_max_depth(MAX_DEPTH);
    IgnoredAny::deserialize(&mut skipper).map(drop).map_err(|error| match error {
        DecodeError::DepthLimitExceeded => {
            fault::<T>(verb, format_args!("it is nested more than {} levels deep", MAX_DEPTH - 1))
        }
        error => fault::<T>(verb, error),
    })
}

#[cold]
fn fault<T>(verb: &str, error: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Type, format_args!("cannot {verb} a `{}`: {error}", type_name::<T>()))
}

/// The name of `T` without paths, so that two programs can each define it.
pub(crate) fn type_name<T>() -> String {
    let is_in_path = |character: char| character.is_alphanumeric() || "_:{}".contains(character);
    let paths = std::any::type_name::<T>().split_inclusive(|character| !is_in_path(character));
    let name: String = paths.filter_map(|path| path.rsplit("::").next()).collect();
    crate::wire::frame::shortened(&name).to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, Serialize, Deserialize)]
    enum Chain {
        End,
        Link(Box<Chain>),
    }

    #[test]
    fn a_type_is_named_without_paths() {
        assert_eq!(type_name::<Vec<(Chain, Option<[u8; 4]>)>>(), "Vec<(Chain, Option<[u8; 4]>)>");
    }

    #[test]
    fn deep_nesting_is_an_error_and_no_overflow() {
        let chain = |links| [b"\x81\xa4Link".repeat(links), b"\xa3End".to_vec()].concat();
        assert!(decode::<Chain>(&chain(MAX_DEPTH - 1)).is_ok());
        let error = decode::<Chain>(&chain(1_000_000)).unwrap_err();
        assert_eq!(
            error.to_string(),
            "cannot decode a `Chain`: it is nested more than 127 levels deep"
        );
    }

    #[test]
    fn a_claimed_length_is_not_believed() {
        assert!(decode::<Vec<u64>>(b"\xdd\xff\xff\xff\xff").is_err());
        assert!(decode::<String>(b"\xdb\xff\xff\xff\xff").is_err());
    }
}

//! Messages and answers as bytes. Whatever goes wrong with one, even a panic, is its error alone.

use std::panic::{self, AssertUnwindSafe};

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::encoding;
use crate::error::{Error, ErrorKind};

/// Replaces the contents of `bytes`.
pub(crate) fn encode<T: Serialize>(value: &T, bytes: &mut Vec<u8>) -> Result<(), Error> {
    bytes.clear();
    catch_errors::<T, _>("encode", || encoding::append(value, bytes))
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    catch_errors::<T, _>("decode", || encoding::from_slice(bytes))
}

fn catch_errors<T, R>(
    verb: &str,
    code: impl FnOnce() -> Result<R, encoding::Error>,
) -> Result<R, Error> {
    match panic::catch_unwind(AssertUnwindSafe(code)) {
        Ok(outcome) => outcome.map_err(|error| codec_error::<T>(verb, error)),
        Err(_) => Err(codec_error::<T>(verb, "its code panicked")),
    }
}

#[cold]
fn codec_error<T>(verb: &str, error: impl std::fmt::Display) -> Error {
    Error::new(ErrorKind::Type, format_args!("cannot {verb} a `{}`: {error}", type_name::<T>()))
}

/// The name of `T` without paths, so that two programs can each define it.
pub(crate) fn type_name<T>() -> String {
    let is_in_path = |character: char| character.is_alphanumeric() || "_:{}".contains(character);
    let paths = std::any::type_name::<T>().split_inclusive(|character| !is_in_path(character));
    let name: String = paths.filter_map(|path| path.rsplit("::").next()).collect();
    crate::frame::truncate_text(&name).to_owned()
}

#[cfg(test)]
mod tests {
    use serde::Deserialize;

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

    /// If this fails, the wire format has changed, and so must its version.
    #[test]
    fn values_are_laid_out_as_documented() {
        let (value, mut bytes) =
            ((5, 256, -1, Some(()), 'a', Chain::Link(Chain::End.into())), vec![]);
        encode(&value, &mut bytes).unwrap();
        assert_eq!(
            bytes,
            b"\x9c\x05\x81\0\x01\x88\0\x98\x96\x99a\x9d\x9a\x04Link\x9a\x03End\x9e\x9e"
        );
    }

    #[test]
    fn deep_nesting_is_an_error_and_no_overflow() {
        #[derive(Debug, Deserialize)]
        struct Endless(#[allow(dead_code)] Option<Box<Endless>>);

        let chain = |links| {
            [b"\x9d\x9a\x04Link".repeat(links), b"\x9a\x03End".into(), b"\x9e".repeat(links)]
                .concat()
        };
        assert!(decode::<Chain>(&chain(255)).is_ok());
        for error in [decode::<Chain>(&chain(1_000_000)).err(), decode::<Endless>(b"\x01").err()] {
            assert!(error.unwrap().to_string().ends_with("it is nested more than 255 levels deep"));
        }
    }

    #[test]
    fn a_claimed_length_is_not_believed() {
        assert!(decode::<Vec<u8>>(b"\x9b\x87\xff\xff\xff\xff\xff\xff\xff\xff").is_err());
        assert!(decode::<String>(b"\x9a\x83\xff\xff\xff\xff").is_err());
    }
}

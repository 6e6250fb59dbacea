//! Bytes that nobody can guess.

use crate::error::Error;

pub(crate) fn bytes<const N: usize>() -> Result<[u8; N], Error> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes)
        .map_err(|error| Error::connection(format_args!("cannot get random bytes: {error}")))?;
    Ok(bytes)
}

//! Who a NATS client says that it is.

use std::io;
use std::path::{Path, PathBuf};

use async_nats::{Auth, AuthError, ConnectOptions, ServerAddr};
use nkeys::KeyPair;
use percent_encoding::percent_decode_str;

#[derive(Clone, Default)]
pub(super) struct Login {
    pub(super) token: Option<String>,
    /// With the password.
    pub(super) user: Option<(String, String)>,
    pub(super) credentials: Option<PathBuf>,
}

impl Login {
    /// Takes a user and password, or else a token, out of `url`, so that no log shows them. They
    /// count only if there is no other.
    pub(super) fn take_from(&mut self, url: ServerAddr) -> io::Result<ServerAddr> {
        let decoded = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        if let (Some(name), None, None) = (url.username(), &self.token, &self.user) {
            match url.password() {
                Some(password) => self.user = Some((decoded(name), decoded(password))),
                None => self.token = Some(decoded(name)),
            }
        }
        let mut url = url.into_inner();
        // These fail only for a URL with no host, which has neither.
        let _ = (url.set_username(""), url.set_password(None));
        ServerAddr::from_url(url)
    }

    /// The file of credentials is read for each connection, as they expire and are replaced.
    pub(super) fn into_options(self) -> ConnectOptions {
        ConnectOptions::with_auth_callback(move |nonce| {
            std::future::ready(self.answer(&nonce).map_err(AuthError::new))
        })
    }

    fn answer(&self, nonce: &[u8]) -> io::Result<Auth> {
        let mut auth = Auth::new();
        auth.token = self.token.clone();
        (auth.username, auth.password) = self.user.clone().unzip();
        if let Some(path) = &self.credentials {
            let signed = sign(path, nonce).map_err(crate::transport::error_context("use", path))?;
            (auth.jwt, auth.signature) = Some(signed).unzip();
        }
        Ok(auth)
    }
}

/// Gives the JWT in a `.creds` file, and its key's signature of `nonce`.
fn sign(path: &Path, nonce: &[u8]) -> io::Result<(String, Vec<u8>)> {
    let text = std::fs::read_to_string(path)?;
    let mut blocks = text.split("---BEGIN").skip(1).filter_map(|block| block.lines().nth(1));
    let (Some(jwt), Some(seed)) = (blocks.next(), blocks.next()) else {
        return Err(io::Error::other("it does not hold a JWT and a seed"));
    };
    let signature = KeyPair::from_seed(seed.trim()).and_then(|key| key.sign(nonce));
    Ok((jwt.trim().to_owned(), signature.map_err(io::Error::other)?))
}

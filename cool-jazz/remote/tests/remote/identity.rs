//! Certificates that `openssl` makes.

use std::process::Command;

use cool_jazz::Result;

/// A new key and its self-signed certificate for `worker.test` and 127.0.0.1, in one PEM.
pub(crate) fn identity() -> Result<Vec<u8>> {
    let arguments = "req -x509 -newkey ed25519 -nodes -keyout - -subj /CN=worker.test \
        -addext subjectAltName=DNS:worker.test,IP:127.0.0.1 \
        -addext basicConstraints=critical,CA:FALSE";
    Ok(Command::new("openssl").args(arguments.split(' ')).output()?.stdout)
}

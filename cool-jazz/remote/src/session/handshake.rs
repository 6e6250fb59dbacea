//! The start of a connection: the version, and proof of the token.

use futures::{AsyncReadExt, AsyncWriteExt};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::read_buffer::ReadBuffer;
use crate::budget::Budget;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::frame::{Attempt, Frame, Limits};
use crate::random;
use crate::transport::Connection;

const MAGIC: [u8; 8] = *b"cooljazz";
const VERSION: u16 = 2;

type Nonce = [u8; 32];

/// What has come from a peer that knows the token.
pub(crate) struct Authenticated {
    pub(super) read_buffer: ReadBuffer,
    pub(super) limits: Limits,
    pub(crate) attempt: Attempt,
}

pub(crate) async fn as_link(
    connection: &mut Connection,
    config: &Config,
    attempt: Attempt,
) -> Result<Authenticated, Error> {
    let (ours, theirs) = exchange_greetings(connection).await?;
    let sent = send_proof(connection, config, mac(config, b"link", [ours, theirs]), attempt).await;
    // A server that has disconnected may have said why.
    match verify_proof(connection, mac(config, b"server", [ours, theirs])).await {
        Err(refusal) if refusal.kind() != ErrorKind::Connection => Err(refusal),
        verified => sent.and(verified),
    }
}

/// The link proves itself first, so that an unauthenticated client gets no proof to test guesses
/// against. Then `admit` may still refuse it.
pub(crate) async fn as_server<F: Future<Output = Result<(), Error>>>(
    connection: &mut Connection,
    config: &Config,
    admit: impl FnOnce(Attempt) -> F,
) -> Result<Authenticated, Error> {
    let (ours, theirs) = exchange_greetings(connection).await?;
    let authenticated = verify_proof(connection, mac(config, b"link", [theirs, ours])).await?;
    if let Err(error) = admit(authenticated.attempt).await {
        refuse(connection, &error).await;
        return Err(error);
    }
    send_proof(connection, config, mac(config, b"server", [theirs, ours]), Attempt::default())
        .await?;
    Ok(authenticated)
}

/// Tells the peer why, unless it has gone already.
pub(crate) async fn refuse(connection: &mut Connection, error: &Error) {
    let _ = send(connection, Frame::Goodbye { reason: Some(error.reason()) }).await;
}

/// Gives our nonce and the peer's.
async fn exchange_greetings(connection: &mut Connection) -> Result<(Nonce, Nonce), Error> {
    let (ours, mut theirs) = (random::bytes()?, Nonce::default());
    write(connection, &[&MAGIC[..], &VERSION.to_le_bytes(), &ours].concat()).await?;

    let mut read = async |field: &mut [u8]| {
        connection
            .read_exact(field)
            .await
            .map_err(|error| Error::from(error).context("no greeting"))
    };
    let (mut magic, mut version) = ([0; MAGIC.len()], [0; 2]);
    read(&mut magic).await?;
    if magic != MAGIC {
        let start = magic.escape_ascii();
        return Err(Error::protocol(format_args!(
            "the peer is not cool-jazz: it sent \"{start}\""
        )));
    }
    read(&mut version).await?;
    let version = u16::from_le_bytes(version);
    if version != VERSION {
        let text = format!("the peer speaks wire format {version}, and this end {VERSION}");
        return Err(Error::new(ErrorKind::Version, text));
    }
    read(&mut theirs).await?;
    Ok((ours, theirs))
}

/// The link's nonce comes first. The role keeps a proof from being sent back to its maker.
fn mac(config: &Config, role: &[u8], nonces: [Nonce; 2]) -> Hmac<Sha256> {
    let mac = Hmac::<Sha256>::new_from_slice(&config.token).expect("HMAC takes any key");
    mac.chain_update(role).chain_update(nonces.as_flattened())
}

async fn send_proof(
    connection: &mut Connection,
    config: &Config,
    mac: Hmac<Sha256>,
    attempt: Attempt,
) -> Result<(), Error> {
    let mac = mac.finalize().into_bytes().into();
    let memory = Budget::per_peer(config.memory_limit()) as u64;
    let limits = Limits { message: config.max_message, memory };
    send(connection, Frame::Proof { mac, limits, attempt }).await
}

async fn verify_proof(
    connection: &mut Connection,
    expected: Hmac<Sha256>,
) -> Result<Authenticated, Error> {
    let mut read_buffer = ReadBuffer::default();
    let error = loop {
        match read_buffer.next_frame()? {
            Some(Frame::Proof { mac, limits, attempt }) => match expected.verify_slice(&mac) {
                Ok(()) => return Ok(Authenticated { read_buffer, limits, attempt }),
                Err(_) => break Error::new(ErrorKind::Token, "the tokens differ"),
            },
            Some(Frame::Goodbye { reason: Some(reason) }) => return Err(reason.into()),
            Some(_) => break Error::new(ErrorKind::Token, "no proof of the token came first"),
            None => {
                let count = connection.read(read_buffer.unfilled()).await?;
                read_buffer.advance(count)?;
            }
        }
    };
    refuse(connection, &error).await;
    Err(error)
}

async fn send(connection: &mut Connection, frame: Frame<'_>) -> Result<(), Error> {
    let mut bytes = Vec::new();
    frame.write(&mut bytes);
    write(connection, &bytes).await
}

async fn write(connection: &mut Connection, bytes: &[u8]) -> Result<(), Error> {
    connection.write_all(bytes).await?;
    Ok(connection.flush().await?)
}

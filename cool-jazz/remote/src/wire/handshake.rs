//! The start of a connection: the version, and proof of the token.

use futures::{AsyncReadExt, AsyncWriteExt};
use hmac::{Hmac, KeyInit, Mac};
use sha2::Sha256;

use super::frame::Frame;
use super::inbox::Inbox;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::transport::Connection;

const MAGIC: [u8; 8] = *b"cooljazz";
const VERSION: u16 = 2;

type Nonce = [u8; 32];

/// A connection whose peer knows the token.
pub(crate) struct Proven {
    pub(super) connection: Connection,
    pub(super) inbox: Inbox,
    pub(super) peer_max_message: u32,
}

pub(crate) async fn as_link(mut connection: Connection, config: &Config) -> Result<Proven, Error> {
    let (ours, theirs) = greet(&mut connection).await?;
    prove(&mut connection, config, mac(config, b"link", [ours, theirs])).await?;
    check(connection, mac(config, b"server", [ours, theirs])).await
}

/// The link proves itself first, so that a stranger gets no proof to test guesses against.
pub(crate) async fn as_server(
    mut connection: Connection,
    config: &Config,
) -> Result<Proven, Error> {
    let (ours, theirs) = greet(&mut connection).await?;
    let mut proven = check(connection, mac(config, b"link", [theirs, ours])).await?;
    prove(&mut proven.connection, config, mac(config, b"server", [theirs, ours])).await?;
    Ok(proven)
}

/// Gives our nonce and the peer's.
async fn greet(connection: &mut Connection) -> Result<(Nonce, Nonce), Error> {
    let (mut ours, mut theirs) = (Nonce::default(), Nonce::default());
    getrandom::fill(&mut ours)
        .map_err(|error| Error::connection(format_args!("cannot get random bytes: {error}")))?;
    write(connection, &[&MAGIC[..], &VERSION.to_le_bytes(), &ours].concat()).await?;

    let mut read = async |field: &mut [u8]| {
        connection.read_exact(field).await.map_err(|error| Error::from(error).within("no greeting"))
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

async fn prove(
    connection: &mut Connection,
    config: &Config,
    mac: Hmac<Sha256>,
) -> Result<(), Error> {
    let mac = mac.finalize().into_bytes().into();
    send(connection, Frame::Proof { mac, max_message: config.max_message }).await
}

async fn check(mut connection: Connection, expected: Hmac<Sha256>) -> Result<Proven, Error> {
    let mut inbox = Inbox::default();
    let error = loop {
        match inbox.next()? {
            Some(Frame::Proof { mac, max_message }) => match expected.verify_slice(&mac) {
                Ok(()) => return Ok(Proven { connection, inbox, peer_max_message: max_message }),
                Err(_) => break Error::new(ErrorKind::Token, "the tokens differ"),
            },
            Some(Frame::Goodbye { reason: Some(reason) }) => return Err(reason.into()),
            Some(_) => break Error::new(ErrorKind::Token, "no proof of the token came first"),
            None => {
                let count = connection.read(inbox.room()).await?;
                inbox.fill(count)?;
            }
        }
    };
    // The peer may have gone already.
    let _ = send(&mut connection, Frame::Goodbye { reason: Some(error.reason()) }).await;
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

use std::time::Duration;

use cool_jazz::{Flow, Handle, Port, Reply, Result, Runtime, time};
use futures::{AsyncReadExt, AsyncWriteExt};
use serde::{Deserialize, Serialize};

use super::UNCONSTRAINED;
use crate::frame::{Attempt, Calls, Frame, PART};
use crate::random;
use crate::session::handshake;
use crate::transport::{Connection, Memory, Transport};
use crate::{Config, ErrorKind, Link, Server};

pub(super) const MEMORY: usize = 8 << 20;
pub(super) const STEP: Duration = Duration::from_millis(1);
pub(super) const OPEN: Frame<'_> = Frame::Open { channel: 1, name: "echo", type_name: "Echo" };
pub(super) const CALL: Frame<'_> = message(b"\x9c\x07\x00\x9e");

#[derive(Serialize, Deserialize)]
pub(super) struct Echo(pub(super) u8, #[serde(with = "crate::reply")] pub(super) Reply<u8>);

pub(super) const fn message(bytes: &[u8]) -> Frame<'_> {
    Frame::Message {
        channel: 1,
        calls: Calls { first: 0, count: 1 },
        constraint: UNCONSTRAINED,
        bytes,
    }
}

pub(super) fn config() -> Config {
    Config::new("token").max_message(3 * PART).max_memory(MEMORY)
}

/// Performs the server's part of the handshake.
pub(super) async fn accept(mut connection: Connection) -> Result<Connection> {
    handshake::as_server(&mut connection, &config(), |_| async { Ok(()) }).await?;
    Ok(connection)
}

/// A server, and a link that behaves.
pub(super) struct Fixture {
    pub(super) memory: Memory,
    pub(super) server: Server,
    link: Link,
    echo: Port<Echo>,
}

impl Fixture {
    /// Runs `test`, and checks that the link noticed nothing.
    pub(super) fn run(test: impl AsyncFnOnce(&Fixture, &Handle) -> Result<()>) -> Result<()> {
        Fixture::run_with(config(), test)
    }

    pub(super) fn run_with(
        settings: Config,
        test: impl AsyncFnOnce(&Fixture, &Handle) -> Result<()>,
    ) -> Result<()> {
        let sim = Runtime::builder().simulate(0)?;
        let thread = sim.thread("echo").spawn_fn((), async |_, Echo(number, reply), _| {
            reply.send(number);
            Ok(Flow::Continue)
        })?;
        let (memory, server) = (Memory::new(), Server::new(&sim, settings)?);
        server.export("echo", thread.port())?;
        let run = async {
            server.listen(memory.clone()).await?;
            let link = Link::connect(&sim, memory.clone(), config()).await?;
            let fixture = Fixture { echo: link.import("echo").await?, memory, server, link };
            test(&fixture, &sim).await?;
            time::sleep(STEP).await;
            assert_eq!(fixture.echo.call(|reply| Echo(9, reply)).await?, 9);
            assert!(fixture.link.last_error().is_none() && fixture.server.peers() == 1);
            Ok(())
        };
        sim.block_on(async { time::timeout(Duration::from_secs(600), run).await })??
    }

    pub(super) async fn authenticated(&self) -> Result<Connection> {
        self.authenticated_as(Attempt { link: random::bytes()?, number: 1 }).await
    }

    pub(super) async fn authenticated_as(&self, attempt: Attempt) -> Result<Connection> {
        let mut connection = self.memory.connect().await?;
        handshake::as_link(&mut connection, &config(), attempt).await?;
        Ok(connection)
    }

    /// Sends `bytes`, and gives all that the server says until it disconnects.
    pub(super) async fn exchange(mut connection: Connection, bytes: &[u8]) -> Result<Vec<u8>> {
        // The server may disconnect before it has read everything.
        let _ = connection.write_all(bytes).await;
        connection.close().await?;
        let mut received = Vec::new();
        connection.read_to_end(&mut received).await?;
        time::sleep(STEP).await;
        Ok(received)
    }

    #[track_caller]
    pub(super) fn assert_error(&self, kind: ErrorKind, text: &str) {
        let error = self.server.last_error().unwrap();
        assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
    }
}

use std::time::Duration;

use cool_jazz::{Flow, Handle, Port, Reply, Result, Runtime, time};
use futures::{AsyncReadExt, AsyncWriteExt};
use serde::{Deserialize, Serialize};

use super::PLAIN;
use crate::transport::{Connection, Memory, Transport};
use crate::wire::frame::{Attempt, Calls, Frame, PART};
use crate::wire::handshake;
use crate::{Config, ErrorKind, Link, Server};

pub(super) const MEMORY: usize = 8 << 20;
pub(super) const MOMENT: Duration = Duration::from_millis(1);
pub(super) const OPEN: Frame<'_> = Frame::Open { channel: 1, name: "echo", type_name: "Echo" };
pub(super) const CALL: Frame<'_> = message(b"\x9c\x07\x00\x9e");

#[derive(Serialize, Deserialize)]
pub(super) struct Echo(pub(super) u8, #[serde(with = "crate::reply")] pub(super) Reply<u8>);

pub(super) const fn message(bytes: &[u8]) -> Frame<'_> {
    Frame::Message { channel: 1, calls: Calls { first: 0, count: 1 }, stamp: PLAIN, bytes }
}

pub(super) fn config() -> Config {
    Config::new("token").max_message(3 * PART).max_memory(MEMORY)
}

/// Plays the server's part of the handshake.
pub(super) async fn accept(mut connection: Connection) -> Result<Connection> {
    handshake::as_server(&mut connection, &config(), |_| async { Ok(()) }).await?;
    Ok(connection)
}

/// A server, and a link that behaves.
pub(super) struct Scene {
    pub(super) memory: Memory,
    pub(super) server: Server,
    link: Link,
    echo: Port<Echo>,
}

impl Scene {
    /// Runs `test`, and checks that the link noticed nothing.
    pub(super) fn play(test: impl AsyncFnOnce(&Scene, &Handle) -> Result<()>) -> Result<()> {
        Scene::play_with(config(), test)
    }

    pub(super) fn play_with(
        settings: Config,
        test: impl AsyncFnOnce(&Scene, &Handle) -> Result<()>,
    ) -> Result<()> {
        let sim = Runtime::builder().simulate(0)?;
        let thread = sim.thread("echo").spawn_fn((), async |_, Echo(number, reply), _| {
            reply.send(number);
            Ok(Flow::Continue)
        })?;
        let (memory, server) = (Memory::new(), Server::new(&sim, settings)?);
        server.export("echo", thread.port())?;
        let play = async {
            server.listen(memory.clone()).await?;
            let link = Link::connect(&sim, memory.clone(), config()).await?;
            let scene = Scene { echo: link.import("echo").await?, memory, server, link };
            test(&scene, &sim).await?;
            time::sleep(MOMENT).await;
            assert_eq!(scene.echo.call(|reply| Echo(9, reply)).await?, 9);
            assert!(scene.link.last_error().is_none() && scene.server.peers() == 1);
            Ok(())
        };
        sim.block_on(async { time::timeout(Duration::from_secs(600), play).await })??
    }

    pub(super) async fn proven(&self) -> Result<Connection> {
        self.proven_as(Attempt { link: handshake::random()?, number: 1 }).await
    }

    pub(super) async fn proven_as(&self, attempt: Attempt) -> Result<Connection> {
        let mut connection = self.memory.connect().await?;
        handshake::as_link(&mut connection, &config(), attempt).await?;
        Ok(connection)
    }

    /// Sends `bytes`, and gives all that the server says until it hangs up.
    pub(super) async fn talk(mut connection: Connection, bytes: &[u8]) -> Result<Vec<u8>> {
        // The server may hang up before it has read everything.
        let _ = connection.write_all(bytes).await;
        connection.close().await?;
        let mut said = Vec::new();
        connection.read_to_end(&mut said).await?;
        time::sleep(MOMENT).await;
        Ok(said)
    }

    #[track_caller]
    pub(super) fn assert_error(&self, kind: ErrorKind, text: &str) {
        let error = self.server.last_error().unwrap();
        assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
    }
}

use std::time::Duration;

use cool_jazz::{Flow, Handle, Port, Reply, Result, Runtime, time};
use fastrand::Rng;
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};

use super::{PLAIN, any_frame, bytes_of};
use crate::transport::{Connection, Memory, Transport};
use crate::wire::frame::{Calls, Frame, PART};
use crate::wire::handshake;
use crate::{Config, ErrorKind, Link, Server};

const MOMENT: Duration = Duration::from_millis(1);
const OPEN: Frame<'_> = Frame::Open { channel: 1, name: "echo", type_name: "Echo" };
const CALL: Frame<'_> = message(b"\x9c\x07\x00\x9e");

#[derive(Serialize, Deserialize)]
struct Echo(u8, #[serde(with = "crate::reply")] Reply<u8>);

const fn message(bytes: &[u8]) -> Frame<'_> {
    Frame::Message { channel: 1, calls: Calls { first: 0, count: 1 }, stamp: PLAIN, bytes }
}

fn config() -> Config {
    Config::new("token").max_message(3 * PART)
}

/// A server, and a link that behaves.
struct Scene {
    memory: Memory,
    server: Server,
    link: Link,
    echo: Port<Echo>,
}

impl Scene {
    /// Runs `test`, and checks that the link noticed nothing.
    fn play(test: impl AsyncFnOnce(&Scene, &Handle) -> Result<()>) -> Result<()> {
        let sim = Runtime::builder().simulate(0)?;
        let thread = sim.thread("echo").spawn_fn((), async |_, Echo(number, reply), _| {
            reply.send(number);
            Ok(Flow::Continue)
        })?;
        let (memory, server) = (Memory::new(), Server::new(&sim, config())?);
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

    async fn proven(&self) -> Result<Connection> {
        Ok(handshake::as_link(self.memory.connect().await?, &config()).await?.connection)
    }

    /// Sends `bytes`, and gives all that the server says until it hangs up.
    async fn talk(mut connection: Connection, bytes: &[u8]) -> Result<Vec<u8>> {
        // The server may hang up before it has read everything.
        let _ = connection.write_all(bytes).await;
        connection.close().await?;
        let mut said = Vec::new();
        connection.read_to_end(&mut said).await?;
        time::sleep(MOMENT).await;
        Ok(said)
    }

    #[track_caller]
    fn assert_error(&self, kind: ErrorKind, text: &str) {
        let error = self.server.last_error().unwrap();
        assert!(error.kind() == kind && error.to_string().contains(text), "{error:?}");
    }
}

#[test]
fn a_bad_frame_is_named_to_both_ends_and_costs_only_its_connection() -> Result<()> {
    use ErrorKind::{Protocol, TooLarge, Type};
    let call = bytes_of(&[OPEN, CALL]);
    let mut garbled = call.clone();
    *garbled.last_mut().unwrap() ^= 1;
    let sealed = |body: &[u8]| {
        [&(body.len() as u32).to_le_bytes(), &crc32fast::hash(body).to_le_bytes(), body].concat()
    };
    let part = Frame::Part { id: 1, bytes: &[0; PART] };
    let cases = [
        (vec![0xff; 4], TooLarge, "a frame of 4294967295 bytes is over the limit"),
        (call[..call.len() - 1].to_vec(), Protocol, "a frame is truncated"),
        (garbled, Protocol, "a frame is garbled"),
        (sealed(&[99]), Protocol, "unknown kind 99"),
        (sealed(&[8, 1]), Protocol, "a frame of kind 8 is malformed"),
        (bytes_of(&[OPEN, part, part, part, part]), TooLarge, "over the limit of 49152"),
        (bytes_of(&[CALL]), Protocol, "a channel that is not open"),
        (bytes_of(&[Frame::Opened { channel: 1 }]), Protocol, "not a link's to send"),
        (bytes_of(&[Frame::Read { bytes: 1 }]), Protocol, "more was read than was sent"),
        (bytes_of(&[OPEN, message(b"\xa1x")]), Type, "cannot decode a `Echo`"),
        (bytes_of(&[OPEN, message(b"\x9c\x07\x01\x9e")]), Type, "holds no such reply"),
    ];
    Scene::play(async |scene, _| {
        for (bytes, kind, text) in cases {
            let said = Scene::talk(scene.proven().await?, &bytes).await?;
            scene.assert_error(kind, text);
            assert!(String::from_utf8_lossy(&said).contains(text), "{text}");
        }
        Ok(())
    })
}

#[test]
fn a_stranger_gets_no_proof_and_no_frame_through() -> Result<()> {
    let greeting = |version: u8| [&b"cooljazz"[..], &[version, 0], &[0; 32]].concat();
    let forged = Frame::Proof { mac: [0; 32], max_message: 0 };
    let cases = [
        (b"GET /\r\n\r\n".to_vec(), ErrorKind::Protocol, r#"not cool-jazz: it sent "GET /\r\n\r""#),
        (greeting(1), ErrorKind::Version, "speaks wire format 1, and this end 2"),
        ([greeting(2), bytes_of(&[OPEN, CALL])].concat(), ErrorKind::Token, "no proof"),
        ([greeting(2), bytes_of(&[forged, OPEN, CALL])].concat(), ErrorKind::Token, "differ"),
    ];
    Scene::play(async |scene, _| {
        for (bytes, kind, text) in cases {
            let said = Scene::talk(scene.memory.connect().await?, &bytes).await?;
            scene.assert_error(kind, text);
            let first = Frame::parse(&said[greeting(2).len()..]);
            assert!(matches!(first, Ok(None | Some((Frame::Goodbye { .. }, _)))), "{first:?}");
        }
        Ok(())
    })
}

#[test]
fn a_link_is_not_fooled_by_its_own_proof() -> Result<()> {
    Scene::play(async |_, runtime| {
        let memory = Memory::new();
        let mirror = memory.listen().await?.try_for_each(async |connection| {
            let (from, mut to) = connection.split();
            futures::io::copy(from, &mut to).await.map(drop)
        });
        runtime.spawn(mirror)?;
        let error = Link::connect(runtime, memory, config()).await.unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Token);
        Ok(())
    })
}

#[test]
fn a_link_that_ignores_credit_or_never_reads_is_dropped() -> Result<()> {
    Scene::play(async |scene, runtime| {
        let stalled = runtime.thread::<Echo>("stalled").capacity(1).prepare()?;
        scene.server.export("stalled", stalled.port())?;
        let open = Frame::Open { channel: 1, name: "stalled", type_name: "Echo" };
        let flood = [bytes_of(&[open]), bytes_of(&[CALL; 40])].concat();
        Scene::talk(scene.proven().await?, &flood).await?;
        scene.assert_error(ErrorKind::Protocol, "sent without credit");

        let mut deaf = scene.proven().await?;
        let asks = bytes_of(&[Frame::Open { channel: 1, name: "x", type_name: "" }; 100]);
        while deaf.write_all(&asks).await.is_ok() {
            time::sleep(100 * MOMENT).await;
        }
        scene.assert_error(ErrorKind::Connection, "the peer read nothing for 3s");
        Ok(())
    })
}

#[test]
fn no_run_of_frames_upsets_a_server() -> Result<()> {
    let mut random = Rng::with_seed(4);
    Scene::play(async |scene, _| {
        for _ in 0..3000 {
            let frames = [OPEN].into_iter().chain((0..6).map(|_| any_frame(&mut random)));
            let frames: Vec<_> = frames.collect();
            Scene::talk(scene.proven().await?, &bytes_of(&frames)).await?;
            let error = scene.server.last_error().map(|it| it.to_string()).unwrap_or_default();
            assert!(!error.contains("panicked") && !error.contains('\n'), "{error}: {frames:?}");
        }
        Ok(())
    })
}

#[test]
fn no_run_of_frames_upsets_a_link_or_strands_a_call() -> Result<()> {
    let mut random = Rng::with_seed(5);
    Scene::play(async |_, runtime| {
        let memory = Memory::new();
        let mut listener = memory.listen().await?;
        for _ in 0..3000 {
            let frames: Vec<_> = (0..4).map(|_| any_frame(&mut random)).collect();
            let server = async {
                let connection = listener.next().await.unwrap()?;
                let mut connection = handshake::as_server(connection, &config()).await?.connection;
                time::sleep(MOMENT).await;
                connection.write_all(&bytes_of(&[Frame::Opened { channel: 2 }])).await?;
                time::sleep(MOMENT).await;
                Scene::talk(connection, &bytes_of(&frames)).await
            };
            let client = async {
                let link = Link::connect(runtime, memory.clone(), config()).await?;
                let _ = link.import::<Echo>("echo").await?.call(|reply| Echo(7, reply)).await;
                Ok(link)
            };
            let (_, link) = futures::future::try_join(server, client).await?;
            let error = link.last_error().unwrap().to_string();
            assert!(!error.contains("panicked"), "{error}: {frames:?}");
            link.close().await;
        }
        Ok(())
    })
}

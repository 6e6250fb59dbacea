//! What a peer can make either end hold.

use std::pin::pin;

use cool_jazz::{Flow, Handle, Reply, Result, time};
use futures::future::{join_all, try_join};
use futures::{AsyncWriteExt, FutureExt, StreamExt};
use serde::{Deserialize, Serialize};

use super::fixture::*;
use super::{UNCONSTRAINED, bytes_of};
use crate::budget::{CALL_COST, CHANNEL_COST};
use crate::frame::{Attempt, Calls, Frame, PART};
use crate::session::handshake;
use crate::transport::{Connection, Memory, Transport};
use crate::{Config, ErrorKind, Link};

const SHARE: usize = MEMORY / 2;
const OVER_SHARE: &str = "the connection holds more than the limit of 4194304 bytes";

#[derive(Serialize, Deserialize)]
struct Fetch(#[serde(with = "crate::reply")] Reply<String>);

/// Sends a round of frames for each channel in turn, and reads nothing until the server has given
/// up. Checks that it is told why, and gives the number of rounds.
async fn rounds_until_refused(
    fixture: &Fixture,
    round: impl Fn(u64) -> Vec<Frame<'static>>,
) -> Result<usize> {
    let (mut connection, mut rounds) = (fixture.authenticated().await?, 0);
    time::sleep(STEP).await;
    while fixture.server.peers() == 2 {
        assert!(rounds < 1000, "the server goes on");
        // Once it has given up, it reads only after its goodbye has been written.
        let _ = time::timeout(STEP, connection.write_all(&bytes_of(&round(rounds)))).await;
        time::sleep(STEP / 100).await;
        rounds += 1;
    }
    fixture.assert_error(ErrorKind::TooLarge, OVER_SHARE);
    assert!(
        String::from_utf8_lossy(&Fixture::exchange(connection, &[]).await?).contains(OVER_SHARE)
    );
    Ok(rounds as usize)
}

fn open(channel: u64, name: &'static str, type_name: &'static str) -> Frame<'static> {
    Frame::Open { channel, name, type_name }
}

fn call(channel: u64, count: u8, bytes: &[u8]) -> Frame<'_> {
    Frame::Message { channel, calls: Calls { first: 0, count }, constraint: UNCONSTRAINED, bytes }
}

/// An open channel with an unfinished message of three parts.
fn unfinished(id: u64) -> Vec<Frame<'static>> {
    let part = Frame::Part { id, bytes: &[0; PART] };
    vec![open(id, "echo", "Echo"), part, part, part]
}

#[track_caller]
fn assert_fills_share(rounds: usize, each: usize) {
    assert!((SHARE * 9 / 10..=SHARE + each).contains(&(rounds * each)), "{rounds} of {each}");
}

/// Exports a thread that answers with 40,000 bytes, and counts how often.
fn export_source(
    fixture: &Fixture,
    runtime: &Handle,
) -> Result<cool_jazz::ThreadHandle<Fetch, usize>> {
    let source = runtime.thread("source").spawn_fn(0, async |count, Fetch(reply), _| {
        *count += 1;
        reply.send("x".repeat(40_000));
        Ok(Flow::Continue)
    })?;
    fixture.server.export("source", source.port())?;
    Ok(source)
}

#[test]
fn a_link_that_ignores_credit_or_never_reads_is_dropped() -> Result<()> {
    Fixture::run(async |fixture, runtime| {
        let stalled = runtime.thread::<Echo>("stalled").capacity(1).prepare()?;
        fixture.server.export("stalled", stalled.port())?;
        let open = Frame::Open { channel: 1, name: "stalled", type_name: "Echo" };
        let flood = [bytes_of(&[open]), bytes_of(&[CALL; 40])].concat();
        Fixture::exchange(fixture.authenticated().await?, &flood).await?;
        fixture.assert_error(ErrorKind::Protocol, "sent without credit");

        let mut stalled_reader = fixture.authenticated().await?;
        let asks = bytes_of(&[Frame::Open { channel: 1, name: "x", type_name: "" }; 100]);
        while stalled_reader.write_all(&asks).await.is_ok() {
            time::sleep(100 * STEP).await;
        }
        fixture.assert_error(ErrorKind::Connection, "the peer read nothing for 3s");
        Ok(())
    })
}

#[test]
fn a_link_that_calls_on_and_reads_no_answers_is_dropped_at_once() -> Result<()> {
    Fixture::run(async |fixture, runtime| {
        let source = export_source(fixture, runtime)?;
        let mut stalled_reader = fixture.authenticated().await?;
        let open = Frame::Open { channel: 1, name: "source", type_name: "Fetch" };
        let (mut bytes, mut calls) = (bytes_of(&[open]), 0);
        while calls < 1000 && stalled_reader.write_all(&bytes).await.is_ok() {
            (bytes, calls) = (bytes_of(&[message(b"\x00")]), calls + 1);
            time::sleep(STEP).await;
        }
        source.port().close();
        // 1 MiB, the window and the credit.
        let answered = source.join().await?;
        assert!(answered <= 27 + 4 + 32, "{answered}");
        fixture.assert_error(ErrorKind::Protocol, "sent without credit");
        Ok(())
    })
}

#[test]
fn unread_answers_count_even_after_their_channels_have_closed() -> Result<()> {
    Fixture::run(async |fixture, runtime| {
        let _source = export_source(fixture, runtime)?;
        let round = |channel| {
            vec![
                open(channel, "source", "Fetch"),
                call(channel, 1, b"\0"),
                Frame::Close { channel },
            ]
        };
        // A window of them has left.
        assert_fills_share(rounds_until_refused(fixture, round).await? - 4, 40_000);
        Ok(())
    })
}

#[test]
fn unfinished_messages_count() -> Result<()> {
    Fixture::run(async |fixture, _| {
        assert_fills_share(
            rounds_until_refused(fixture, unfinished).await?,
            CHANNEL_COST + 3 * PART,
        );
        Ok(())
    })
}

#[test]
fn closed_channels_count_while_their_messages_wait() -> Result<()> {
    Fixture::run(async |fixture, runtime| {
        let stalled = runtime.thread::<u8>("stalled").capacity(1).prepare()?;
        fixture.server.export("stalled", stalled.port())?;
        let round = |channel| {
            vec![open(channel, "stalled", "u8"), call(channel, 0, b"\0"), Frame::Close { channel }]
        };
        // All of it is free again once the connection has gone.
        for _ in 0..10 {
            assert_fills_share(rounds_until_refused(fixture, round).await?, CHANNEL_COST + 1536);
        }
        Ok(())
    })
}

#[test]
fn calls_without_an_answer_count() -> Result<()> {
    Fixture::run(async |fixture, runtime| {
        let keeper = runtime.thread::<Vec<Fetch>>("keeper").capacity(usize::MAX).prepare()?;
        fixture.server.export("keeper", keeper.port())?;
        let replies = [0x9c].into_iter().chain(0..64).chain([0x9e]).collect::<Vec<u8>>().leak();
        let round = |_| vec![open(1, "keeper", "Vec<Fetch>"), call(1, 64, replies)];
        assert_fills_share(rounds_until_refused(fixture, round).await?, 64 * CALL_COST);
        Ok(())
    })
}

#[test]
fn unread_frames_of_any_kind_count() -> Result<()> {
    Fixture::run(async |fixture, _| {
        let ping = Frame::Ping { mark: 0 };
        // The transport holds two rounds.
        let rounds = rounds_until_refused(fixture, |_| vec![ping; 2000]).await? - 2;
        assert_fills_share(rounds, 2000 * bytes_of(&[ping]).len());
        Ok(())
    })
}

#[test]
fn past_the_limit_for_all_the_peer_that_holds_most_goes() -> Result<()> {
    Fixture::run(async |fixture, _| {
        let mut connections = Vec::new();
        // The last is the one that goes past it.
        for channels in [40, 60, 30, 20] {
            let mut connection = fixture.authenticated().await?;
            let frames: Vec<_> = (0..channels).flat_map(unfinished).collect();
            connection.write_all(&bytes_of(&frames)).await?;
            connections.push(connection);
            time::sleep(STEP).await;
        }
        let text = "all connections hold more than the limit of 8388608 bytes";
        fixture.assert_error(ErrorKind::TooLarge, text);
        let mut told = Vec::new();
        for connection in connections {
            told.push(
                String::from_utf8_lossy(&Fixture::exchange(connection, &[]).await?).contains(text),
            );
        }
        assert_eq!(told, [false, true, false, false]);
        Ok(())
    })
}

#[test]
fn a_link_too_many_is_told_so() -> Result<()> {
    Fixture::run_with(Config::new("token"), async |fixture, runtime| {
        let mut connections = Vec::new();
        for _ in 1..16_384 {
            connections.push(fixture.authenticated().await?);
        }
        let error = Link::connect(runtime, fixture.memory.clone(), config()).await.unwrap_err();
        assert!(error.to_string().ends_with("a server takes at most 16384 links"), "{error}");
        Ok(())
    })
}

#[test]
fn a_link_drops_a_server_that_finishes_no_answer() -> Result<()> {
    Fixture::run(async |_, runtime| {
        let memory = Memory::new();
        let mut listener = memory.listen().await?;
        let server = async {
            let mut connection = accept(listener.next().await.unwrap()?).await?;
            time::sleep(STEP).await;
            let opened: Vec<_> = (2..6).map(|channel| Frame::Opened { channel }).collect();
            connection.write_all(&bytes_of(&opened)).await?;
            time::sleep(STEP).await;
            let parts: Vec<_> = (0..120).flat_map(|id| unfinished(id).split_off(1)).collect();
            connection.write_all(&bytes_of(&parts)).await?;
            Result::<Connection>::Ok(connection)
        };
        let client = async {
            let link = Link::connect(runtime, memory.clone(), config()).await?;
            let ports = join_all([(); 4].map(|()| link.import::<Echo>("echo"))).await;
            let ports = ports.into_iter().collect::<Result<Vec<_>, _>>()?;
            join_all(ports.iter().cycle().take(120).map(|it| it.call(|it| Echo(7, it)))).await;
            Ok(link)
        };
        let (_, link) = try_join(server, client).await?;
        assert!(link.last_error().unwrap().to_string().ends_with(OVER_SHARE));
        Ok(())
    })
}

#[test]
fn a_slow_link_at_the_handshake_limit_is_told_why() -> Result<()> {
    Fixture::run(async |fixture, _| {
        let mut connections = Vec::new();
        for _ in 0..1100 {
            connections.push(fixture.memory.connect().await?);
        }
        let config = config();
        let mut link = pin!(handshake::as_link(&mut connections[0], &config, Attempt::default()));
        // It greets, and stands still until the server has disconnected.
        assert!(link.as_mut().now_or_never().is_none());
        time::sleep(1001 * STEP).await;
        let error = link.await.err().unwrap();
        assert_eq!(error.kind(), ErrorKind::TooLarge, "{error}");
        assert!(error.to_string().ends_with("1024 connections are unproven"), "{error}");
        Ok(())
    })
}

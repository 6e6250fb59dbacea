use cool_jazz::{Result, time};
use fastrand::Rng;
use futures::{AsyncReadExt, AsyncWriteExt, StreamExt, TryStreamExt};

use super::fixture::*;
use super::{any_frame, bytes_of};
use crate::frame::{Attempt, Frame, Limits, PART};
use crate::transport::{Memory, Transport};
use crate::{ErrorKind, Link};

#[test]
fn a_bad_frame_is_named_to_both_ends_and_costs_only_its_connection() -> Result<()> {
    use ErrorKind::{Protocol, TooLarge};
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
    ];
    Fixture::run(async |fixture, _| {
        for (bytes, kind, text) in cases {
            let received = Fixture::exchange(fixture.authenticated().await?, &bytes).await?;
            fixture.assert_error(kind, text);
            assert!(String::from_utf8_lossy(&received).contains(text), "{text}");
        }
        Ok(())
    })
}

#[test]
fn a_message_cannot_claim_a_reply_that_it_does_not_hold() -> Result<()> {
    Fixture::run(async |fixture, _| {
        let mut connection = fixture.authenticated().await?;
        connection.write_all(&bytes_of(&[OPEN, message(b"\x9c\x07\x01\x9e")])).await?;
        time::sleep(STEP).await;
        fixture.assert_error(ErrorKind::Type, "holds no such reply");
        assert_eq!(fixture.server.peers(), 2);
        Ok(())
    })
}

#[test]
fn an_attempt_that_a_link_gave_up_does_not_end_its_next() -> Result<()> {
    Fixture::run(async |fixture, _| {
        let attempt = |number| Attempt { link: [7; 16], number };
        let _current = fixture.authenticated_as(attempt(2)).await?;
        let stale = fixture.authenticated_as(attempt(1)).await.unwrap_err();
        assert!(stale.to_string().contains("the link has connected again"));
        assert_eq!(fixture.server.peers(), 2);
        Ok(())
    })
}

#[test]
fn an_unauthenticated_client_gets_no_proof_and_no_frame_through() -> Result<()> {
    let greeting = |version: u8| [&b"cooljazz"[..], &[version, 0], &[0; 32]].concat();
    let forged =
        Frame::Proof { mac: [0; 32], limits: Limits::default(), attempt: Attempt::default() };
    let cases = [
        (b"GET /\r\n\r\n".to_vec(), ErrorKind::Protocol, r#"not cool-jazz: it sent "GET /\r\n\r""#),
        (greeting(1), ErrorKind::Version, "speaks wire format 1, and this end 2"),
        ([greeting(2), bytes_of(&[OPEN, CALL])].concat(), ErrorKind::Token, "no proof"),
        ([greeting(2), bytes_of(&[forged, OPEN, CALL])].concat(), ErrorKind::Token, "differ"),
    ];
    Fixture::run(async |fixture, _| {
        for (bytes, kind, text) in cases {
            let received = Fixture::exchange(fixture.memory.connect().await?, &bytes).await?;
            fixture.assert_error(kind, text);
            let first = Frame::parse(&received[greeting(2).len()..]);
            assert!(matches!(first, Ok(None | Some((Frame::Goodbye { .. }, _)))), "{first:?}");
        }
        Ok(())
    })
}

#[test]
fn a_link_is_not_fooled_by_its_own_proof() -> Result<()> {
    Fixture::run(async |_, runtime| {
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
fn no_run_of_frames_crashes_a_server() -> Result<()> {
    let mut random = Rng::with_seed(4);
    Fixture::run(async |fixture, _| {
        for _ in 0..3000 {
            let frames = [OPEN].into_iter().chain((0..6).map(|_| any_frame(&mut random)));
            let frames: Vec<_> = frames.collect();
            Fixture::exchange(fixture.authenticated().await?, &bytes_of(&frames)).await?;
            let error = fixture.server.last_error().map(|it| it.to_string()).unwrap_or_default();
            assert!(!error.contains("panicked") && !error.contains('\n'), "{error}: {frames:?}");
        }
        Ok(())
    })
}

#[test]
fn no_run_of_frames_crashes_a_link_or_hangs_a_call() -> Result<()> {
    let mut random = Rng::with_seed(5);
    Fixture::run(async |_, runtime| {
        let memory = Memory::new();
        let mut listener = memory.listen().await?;
        for _ in 0..3000 {
            let frames: Vec<_> = (0..4).map(|_| any_frame(&mut random)).collect();
            let server = async {
                let connection = listener.next().await.unwrap()?;
                let mut connection = accept(connection).await?;
                time::sleep(STEP).await;
                connection.write_all(&bytes_of(&[Frame::Opened { channel: 2 }])).await?;
                time::sleep(STEP).await;
                Fixture::exchange(connection, &bytes_of(&frames)).await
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

//! Lost peers, wrong tokens, and messages that cannot be delivered.

use cool_jazz::port::CallError;
use cool_jazz::{Flow, Reply, time};
use cool_jazz_remote::transport::{Memory, Transport};
use cool_jazz_remote::{Config, ErrorKind, Link};
use futures::future::join;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::shaped::Shaped;
use crate::support::*;

#[test]
fn a_broken_connection_fails_calls_at_once_and_is_made_again() -> Outcome {
    simulate(async {
        let memory = Memory::new();
        let pair = Pair::over(memory.clone(), config()).await?;
        let start = time::now();
        let cut = async {
            time::sleep(ms(5)).await;
            memory.cut();
        };
        let (call, ()) = join(pair.service.call(Request::Keep), cut).await;
        assert!(matches!(call, Err(CallError::Unanswered)));
        assert_eq!(time::now() - start, ms(5));
        assert_error(pair.link.last_error(), ErrorKind::Connection, "closed the connection");
        let call = pair.service.call(Request::Keep).await;
        assert!(matches!(call, Err(CallError::Unsent(error)) if error.is_not_admitted()));

        pair.link.ready().await;
        assert_eq!(time::now() - start, ms(15));
        exercise(&pair.service).await
    })
}

#[test]
fn a_silent_peer_is_given_up_after_the_patience_and_an_idle_one_is_not() -> Outcome {
    simulate(async {
        let line = Shaped::default();
        let pair = Pair::over(line.clone(), config().patience(ms(400))).await?;
        time::sleep(ms(10_000)).await;
        exercise(&pair.service).await?;
        assert!(pair.link.last_error().is_none());

        line.set_dead(true);
        let start = time::now();
        assert!(matches!(pair.service.call(Request::Keep).await, Err(CallError::Unanswered)));
        assert!((ms(400)..=ms(500)).contains(&(time::now() - start)));
        assert_error(pair.link.last_error(), ErrorKind::Connection, "silent for 400ms");
        time::sleep(ms(1000)).await;
        assert_error(pair.link.last_error(), ErrorKind::Connection, "no server answered in 400ms");

        line.set_dead(false);
        pair.link.ready().await;
        exercise(&pair.service).await
    })
}

#[test]
fn ports_outlive_their_server_and_reach_the_next() -> Outcome {
    simulate(async {
        let memory = Memory::new();
        let Pair { server, link, service } = Pair::over(memory.clone(), config()).await?;
        server.close().await;
        time::sleep(ms(1)).await;
        assert_error(link.last_error(), ErrorKind::Connection, "the server has stopped");
        assert_error(link.import::<u8>("x").await.err(), ErrorKind::Connection, "the link is down");
        time::sleep(ms(60_000)).await;

        let (server, start) = (serve(&here(), config())?, time::now());
        server.listen(memory).await?;
        link.ready().await;
        assert!(time::now() - start <= ms(1000));
        exercise(&service).await
    })
}

#[test]
fn a_closed_export_refuses_sends_until_the_name_is_exported_again() -> Outcome {
    simulate(async {
        let pair = Pair::new().await?;
        let (_, first) = Log::<usize>::of(here().thread("first"), ms(0))?;
        let port = pair.across("log", first.clone()).await?;
        first.close();
        port.send(1).await?;
        time::sleep(ms(1)).await;
        assert!(port.send(2).await.unwrap_err().is_not_admitted());
        assert_error(pair.link.last_error(), ErrorKind::NoSuchPort, "\"log\"");

        let (log, second) = Log::<usize>::of(here().thread("second"), ms(0))?;
        pair.server.export("log", second)?;
        pair.link.ready().await;
        port.send(3).await?;
        assert_eq!((log.take(1).await, pair.link.lost()), (vec![3], 1));
        Ok(())
    })
}

#[test]
fn across_cuts_no_message_comes_twice_or_out_of_order_or_goes_uncounted() -> Outcome {
    for seed in 0..20 {
        simulate(async {
            let (memory, mut random) = (Memory::new(), fastrand::Rng::with_seed(seed));
            let pair = Pair::over(memory.clone(), config()).await?;
            let (log, port) = Log::of(here().thread("log").capacity(2), ms(seed % 2))?;
            let port = pair.across("log", port).await?;
            let mut accepted = 0;
            while accepted < 300 {
                let size = if random.u8(..30) == 0 { 40_000 } else { 1 };
                match port.send((accepted, noise(size))).await {
                    Ok(()) => accepted += 1,
                    Err(_) => pair.link.ready().await,
                }
                match random.u8(..60) {
                    0 => memory.cut(),
                    1..10 => time::sleep(ms(1)).await,
                    _ => {}
                }
            }
            let lost = pair.link.close().await;
            time::sleep(ms(100)).await;
            let numbers: Vec<u64> = log.take(1).await.into_iter().map(|it| it.0).collect();
            assert!(numbers.is_sorted_by(|a, b| a < b), "{numbers:?}");
            assert!(numbers.len() as u64 + lost >= accepted, "{} + {lost}", numbers.len());
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_wrong_token_is_named_at_both_ends() -> Outcome {
    simulate(async {
        let memory = Memory::new();
        let pair = Pair::over(memory.clone(), config()).await?;
        let _mute = memory.connect().await?;
        let link = Link::connect(&here(), memory, Config::new("a guess")).await;
        assert_error(link.err(), ErrorKind::Token, "the tokens differ");
        assert_error(pair.server.last_error(), ErrorKind::Token, "the tokens differ");
        time::sleep(ms(3001)).await;
        assert_error(pair.server.last_error(), ErrorKind::Connection, "no proof came within 3s");
        assert_eq!(pair.server.peers(), 1);
        exercise(&pair.service).await
    })
}

#[test]
fn an_oversized_message_or_answer_costs_only_itself() -> Outcome {
    simulate(async {
        let memory = Memory::new();
        let pair = Pair::over(memory.clone(), config().max_message(2000)).await?;
        let link = Link::connect(&here(), memory, config().max_message(1000)).await?;
        let service = link.import("service").await?;
        for (size, text) in [
            (3000, "a message of 3015 bytes is over the limit of 2000"),
            (1500, "an answer of 1504 bytes is over the limit of 1000"),
        ] {
            let call = service.call(|reply| Request::Echo(noise(size), reply)).await;
            assert!(matches!(call, Err(CallError::Unanswered)));
            assert_error(link.last_error(), ErrorKind::TooLarge, text);
        }
        assert_eq!(service.call(|reply| Request::Echo(noise(9), reply)).await?, noise(9));
        assert!(pair.server.last_error().is_none());
        Ok(())
    })
}

#[test]
fn a_message_or_answer_that_cannot_be_decoded_costs_only_itself() -> Outcome {
    #[derive(Serialize)]
    enum Request {
        Unknown(serde_bytes::ByteBuf),
        Double(String, #[serde(with = "cool_jazz_remote::reply")] Reply<u64>),
        Echo(serde_bytes::ByteBuf, #[serde(with = "cool_jazz_remote::reply")] Reply<bool>),
    }
    for size in [1, 100_000] {
        on_both_clocks(async || {
            let pair = Pair::over(Memory::new(), patient()).await?;
            let (log, other) = Log::of(here().thread("other"), ms(0))?;
            let other = pair.across("other", other).await?;
            let port = pair.link.import::<Request>("service").await?;
            let upset = async {
                let held = log.take(1).await.pop();
                port.send(Request::Unknown(noise(size))).await?;
                until(|| pair.link.last_error().and(pair.server.last_error()).is_some()).await;
                for error in [pair.link.last_error(), pair.server.last_error()] {
                    assert_error(error, ErrorKind::Type, "unknown variant `Unknown`");
                }
                assert!(port.call(|reply| Request::Double("x".repeat(size), reply)).await.is_err());
                assert_error(pair.link.last_error(), ErrorKind::Type, "invalid type: string");
                assert!(port.call(|reply| Request::Echo(noise(size), reply)).await.is_err());
                assert_error(pair.link.last_error(), ErrorKind::Type, "cannot decode a `bool`");
                let Some(crate::support::Request::Keep(reply)) = held else { unreachable!() };
                reply.send(());
                Outcome::Ok(())
            };
            let (call, upset) = join(other.call(crate::support::Request::Keep), upset).await;
            call?;
            upset?;
            assert_eq!(pair.link.close().await, 2);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_panic_in_encoding_or_decoding_costs_only_that_message() -> Outcome {
    struct Bomb(serde_bytes::ByteBuf);

    impl Serialize for Bomb {
        fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            assert!(!self.0.is_empty(), "on purpose");
            self.0.serialize(to)
        }
    }
    impl<'de> Deserialize<'de> for Bomb {
        fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Bomb, D::Error> {
            panic!("on purpose");
        }
    }
    simulate(async {
        let pair = Pair::new().await?;
        let thread = here().thread("x").spawn_fn((), async |_, _: Bomb, _| Ok(Flow::Continue));
        let port = pair.across("bomb", thread?.port()).await?;
        for size in [0, 1, 100_000] {
            port.send(Bomb(noise(size))).await?;
            time::sleep(ms(1)).await;
            assert_error(pair.link.last_error(), ErrorKind::Type, "panicked");
            exercise(&pair.service).await?;
        }
        assert_eq!(pair.link.close().await, 3);
        Ok(())
    })
}

#[test]
fn a_value_nested_too_deeply_is_refused_by_its_sender() -> Outcome {
    #[derive(Serialize, Deserialize)]
    struct Nest(Vec<Nest>);
    #[derive(Serialize, Deserialize)]
    struct Ask(Nest, usize, #[serde(with = "cool_jazz_remote::reply")] Reply<Nest>);
    fn nest(depth: usize) -> Nest {
        (1..depth).fold(Nest(Vec::new()), |inner, _| Nest(vec![inner]))
    }

    simulate(async {
        let pair = Pair::new().await?;
        let nester = here().thread("nester").spawn_fn((), async |_, Ask(_, depth, reply), _| {
            reply.send(nest(depth));
            Ok(Flow::Continue)
        })?;
        let port = pair.across("nester", nester.port()).await?;
        // `Ask` is a level itself.
        for (sent, answered, what) in [(255, 1, "`Ask`"), (1, 256, "`Nest`")] {
            let call = port.call(|reply| Ask(nest(sent), answered, reply)).await;
            assert!(matches!(call, Err(CallError::Unanswered)));
            let text = format!("cannot encode a {what}: it is nested more than 255 levels deep");
            assert_error(pair.link.last_error(), ErrorKind::Type, &text);
            port.call(|reply| Ask(nest(254), 255, reply)).await?;
        }
        assert!(pair.server.last_error().is_none());
        Ok(())
    })
}

#[test]
fn strangers_that_say_nothing_do_not_keep_a_link_out() -> Outcome {
    simulate(async {
        let (memory, mut strangers) = (Memory::new(), Vec::new());
        let pair = Pair::over(memory.clone(), config()).await?;
        for _ in 0..2000 {
            strangers.push(memory.connect().await?);
        }
        let link = Link::connect(&here(), memory, config()).await?;
        assert_error(pair.server.last_error(), ErrorKind::TooLarge, "1024 connections");
        exercise(&link.import("service").await?).await
    })
}

//! Lost peers, wrong tokens, and messages that cannot be delivered.

use cool_jazz::port::CallError;
use cool_jazz::{Flow, Reply, time};
use cool_jazz_remote::transport::{Memory, Transport};
use cool_jazz_remote::{Config, ErrorKind, Link};
use futures::future::join;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::networks::SlowNetwork;
use crate::support::*;

#[test]
fn a_broken_connection_fails_calls_at_once_and_is_made_again() -> TestResult {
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
        check_calls(&pair.service).await
    })
}

#[test]
fn a_silent_peer_is_given_up_after_the_patience_and_an_idle_one_is_not() -> TestResult {
    simulate(async {
        let network = SlowNetwork::default();
        let pair = Pair::over(network.clone(), config().patience(ms(400))).await?;
        time::sleep(ms(10_000)).await;
        check_calls(&pair.service).await?;
        assert!(pair.link.last_error().is_none());

        network.set_dead(true);
        let start = time::now();
        assert!(matches!(pair.service.call(Request::Keep).await, Err(CallError::Unanswered)));
        assert!((ms(400)..=ms(500)).contains(&(time::now() - start)));
        assert_error(pair.link.last_error(), ErrorKind::Connection, "silent for 400ms");
        time::sleep(ms(1000)).await;
        assert_error(pair.link.last_error(), ErrorKind::Connection, "no server answered in 400ms");

        network.set_dead(false);
        pair.link.ready().await;
        check_calls(&pair.service).await
    })
}

#[test]
fn ports_outlive_their_server_and_reach_the_next() -> TestResult {
    simulate(async {
        let memory = Memory::new();
        let Pair { server, link, service } = Pair::over(memory.clone(), config()).await?;
        server.close().await;
        time::sleep(ms(1)).await;
        assert_error(link.last_error(), ErrorKind::Connection, "the server has stopped");
        assert_error(link.import::<u8>("x").await.err(), ErrorKind::Connection, "the link is down");
        time::sleep(ms(60_000)).await;

        let (server, start) = (serve(&current_runtime(), config())?, time::now());
        server.listen(memory).await?;
        link.ready().await;
        assert!(time::now() - start <= ms(1000));
        check_calls(&service).await
    })
}

#[test]
fn a_closed_export_refuses_sends_until_the_name_is_exported_again() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (_, first) = Log::<usize>::of(current_runtime().thread("first"), ms(0))?;
        let port = pair.export_and_import("log", first.clone()).await?;
        first.close();
        port.send(1).await?;
        time::sleep(ms(1)).await;
        assert!(port.send(2).await.unwrap_err().is_not_admitted());
        assert_error(pair.link.last_error(), ErrorKind::NoSuchPort, "\"log\"");

        let (log, second) = Log::<usize>::of(current_runtime().thread("second"), ms(0))?;
        pair.server.export("log", second)?;
        pair.link.ready().await;
        port.send(3).await?;
        assert_eq!((log.take(1).await, pair.link.lost()), (vec![3], 1));
        Ok(())
    })
}

#[test]
fn across_cuts_no_message_comes_twice_or_out_of_order_or_goes_uncounted() -> TestResult {
    for seed in 0..20 {
        simulate(async {
            let (memory, mut random) = (Memory::new(), fastrand::Rng::with_seed(seed));
            let pair = Pair::over(memory.clone(), config()).await?;
            let (log, port) = Log::of(current_runtime().thread("log").capacity(2), ms(seed % 2))?;
            let port = pair.export_and_import("log", port).await?;
            let mut accepted = 0;
            while accepted < 300 {
                let size = if random.u8(..30) == 0 { 40_000 } else { 1 };
                match port.send((accepted, random_bytes(size))).await {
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
fn a_wrong_token_is_named_at_both_ends() -> TestResult {
    simulate(async {
        let memory = Memory::new();
        let pair = Pair::over(memory.clone(), config()).await?;
        let _mute = memory.connect().await?;
        let link = Link::connect(&current_runtime(), memory, Config::new("a guess")).await;
        assert_error(link.err(), ErrorKind::Token, "the tokens differ");
        assert_error(pair.server.last_error(), ErrorKind::Token, "the tokens differ");
        time::sleep(ms(3001)).await;
        assert_error(pair.server.last_error(), ErrorKind::Connection, "no proof came within 3s");
        assert_eq!(pair.server.peers(), 1);
        check_calls(&pair.service).await
    })
}

#[test]
fn an_oversized_message_or_answer_fails_alone() -> TestResult {
    simulate(async {
        let memory = Memory::new();
        let pair = Pair::over(memory.clone(), config().max_message(2000)).await?;
        let link = Link::connect(&current_runtime(), memory, config().max_message(1000)).await?;
        let service = link.import("service").await?;
        for (size, text) in [
            (3000, "a message of 3015 bytes is over the limit of 2000"),
            (1500, "an answer of 1504 bytes is over the limit of 1000"),
        ] {
            let call = service.call(|reply| Request::Echo(random_bytes(size), reply)).await;
            assert!(matches!(call, Err(CallError::Unanswered)));
            assert_error(link.last_error(), ErrorKind::TooLarge, text);
        }
        assert_eq!(
            service.call(|reply| Request::Echo(random_bytes(9), reply)).await?,
            random_bytes(9)
        );
        assert!(pair.server.last_error().is_none());
        Ok(())
    })
}

#[test]
fn a_message_or_answer_that_cannot_be_decoded_fails_alone() -> TestResult {
    #[derive(Serialize)]
    enum Request {
        Unknown(serde_bytes::ByteBuf),
        Double(String, #[serde(with = "cool_jazz_remote::reply")] Reply<u64>),
        Echo(serde_bytes::ByteBuf, #[serde(with = "cool_jazz_remote::reply")] Reply<bool>),
    }
    for size in [1, 100_000] {
        on_both_clocks(async || {
            let pair = Pair::over(Memory::new(), patient()).await?;
            let (log, other) = Log::of(current_runtime().thread("other"), ms(0))?;
            let other = pair.export_and_import("other", other).await?;
            let port = pair.link.import::<Request>("service").await?;
            let bad_messages = async {
                let held = log.take(1).await.pop();
                port.send(Request::Unknown(random_bytes(size))).await?;
                until(|| pair.link.last_error().and(pair.server.last_error()).is_some()).await;
                for error in [pair.link.last_error(), pair.server.last_error()] {
                    assert_error(error, ErrorKind::Type, "unknown variant `Unknown`");
                }
                assert!(port.call(|reply| Request::Double("x".repeat(size), reply)).await.is_err());
                assert_error(pair.link.last_error(), ErrorKind::Type, "invalid type: string");
                assert!(port.call(|reply| Request::Echo(random_bytes(size), reply)).await.is_err());
                assert_error(pair.link.last_error(), ErrorKind::Type, "cannot decode a `bool`");
                let Some(crate::support::Request::Keep(reply)) = held else { unreachable!() };
                reply.send(());
                TestResult::Ok(())
            };
            let (call, bad_messages) =
                join(other.call(crate::support::Request::Keep), bad_messages).await;
            call?;
            bad_messages?;
            assert_eq!(pair.link.close().await, 2);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_panic_in_encoding_or_decoding_costs_only_that_message() -> TestResult {
    struct Panics(serde_bytes::ByteBuf);

    impl Serialize for Panics {
        fn serialize<S: Serializer>(&self, to: S) -> Result<S::Ok, S::Error> {
            assert!(!self.0.is_empty(), "on purpose");
            self.0.serialize(to)
        }
    }
    impl<'de> Deserialize<'de> for Panics {
        fn deserialize<D: Deserializer<'de>>(_: D) -> Result<Panics, D::Error> {
            panic!("on purpose");
        }
    }
    simulate(async {
        let pair = Pair::new().await?;
        let thread =
            current_runtime().thread("x").spawn_fn((), async |_, _: Panics, _| Ok(Flow::Continue));
        let port = pair.export_and_import("bomb", thread?.port()).await?;
        for size in [0, 1, 100_000] {
            port.send(Panics(random_bytes(size))).await?;
            time::sleep(ms(1)).await;
            assert_error(pair.link.last_error(), ErrorKind::Type, "panicked");
            check_calls(&pair.service).await?;
        }
        assert_eq!(pair.link.close().await, 3);
        Ok(())
    })
}

#[test]
fn a_value_nested_too_deeply_is_refused_by_its_sender() -> TestResult {
    #[derive(Serialize, Deserialize)]
    struct Nest(Vec<Nest>);
    #[derive(Serialize, Deserialize)]
    struct Ask(Nest, usize, #[serde(with = "cool_jazz_remote::reply")] Reply<Nest>);
    fn nest(depth: usize) -> Nest {
        (1..depth).fold(Nest(Vec::new()), |inner, _| Nest(vec![inner]))
    }

    simulate(async {
        let pair = Pair::new().await?;
        let nester = current_runtime().thread("nester").spawn_fn(
            (),
            async |_, Ask(_, depth, reply), _| {
                reply.send(nest(depth));
                Ok(Flow::Continue)
            },
        )?;
        let port = pair.export_and_import("nester", nester.port()).await?;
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
fn silent_clients_do_not_keep_a_link_out() -> TestResult {
    simulate(async {
        let (memory, mut silent_clients) = (Memory::new(), Vec::new());
        let pair = Pair::over(memory.clone(), config()).await?;
        for _ in 0..2000 {
            silent_clients.push(memory.connect().await?);
        }
        let link = Link::connect(&current_runtime(), memory, config()).await?;
        assert_error(pair.server.last_error(), ErrorKind::TooLarge, "1024 connections");
        check_calls(&link.import("service").await?).await
    })
}

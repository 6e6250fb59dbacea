//! Exports, imports, sends and calls.

use cool_jazz::port::CallError;
use cool_jazz::{Flow, Reply, Runtime, policy, time};
use cool_jazz_remote::transport::Memory;
use cool_jazz_remote::{Config, ErrorKind, Link, Server};
use futures::future::join_all;
use serde::{Deserialize, Serialize};

use crate::support::*;

#[test]
fn messages_of_any_size_arrive_whole_and_in_order() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = Log::of(current_runtime().thread("log"), ms(0))?;
        let port = pair.export_and_import("log", port).await?;
        // Around the sizes of a frame, of a window and of the credit.
        let sizes = [0, 1, 16379, 16380, 16381, 3, 32764, 32765, 300_000, 2, 1 << 21, 5];
        for size in sizes {
            port.send(random_bytes(size)).await?;
        }
        assert!(log.take(sizes.len()).await == sizes.map(random_bytes));
        Ok(())
    })
}

#[test]
fn each_of_many_calls_gets_its_own_answer() -> TestResult {
    simulate(async {
        let Pair { service, server: _server, .. } = Pair::new().await?;
        check_calls(&service).await?;
        let calls = (0..500).map(|number| service.call(move |it| Request::Double(number, it)));
        for (number, answer) in join_all(calls).await.into_iter().enumerate() {
            assert_eq!(answer?, 2 * number as u64);
        }
        Ok(())
    })
}

#[test]
fn a_dropped_reply_fails_its_call_and_an_abandoned_call_harms_nothing() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        assert!(matches!(pair.service.call(Request::Ignore).await, Err(CallError::Unanswered)));
        let slow = pair.service.call(|reply| Request::Work(50, reply));
        assert!(time::timeout(ms(10), slow).await.is_err());
        check_calls(&pair.service).await?;
        assert!(pair.link.last_error().is_none());
        Ok(())
    })
}

#[test]
fn a_message_holds_several_replies_even_in_an_untagged_enum() -> TestResult {
    #[derive(Serialize, Deserialize)]
    struct Ask(#[serde(with = "cool_jazz_remote::reply")] Reply<usize>);
    #[derive(Serialize, Deserialize)]
    #[serde(untagged)]
    enum Asks {
        Counted(Vec<Ask>, u32),
        Named(Vec<Ask>, String),
    }
    simulate(async {
        let pair = Pair::new().await?;
        let thread = current_runtime().thread("asks").spawn_fn((), async |_, asks, _| {
            let (Asks::Counted(asks, _) | Asks::Named(asks, _)) = asks;
            asks.into_iter().enumerate().rev().for_each(|(index, ask)| ask.0.send(index));
            Ok(Flow::Continue)
        })?;
        let port = pair.export_and_import("asks", thread.port()).await?;
        let log = Log::new();
        let asks = |count| {
            let ask =
                |(index, log): (usize, Log<_>)| Reply::from_fn(move |it| log.push((index, it)));
            Asks::Named(
                (0..count).map(|index| Ask(ask((index, log.clone())))).collect(),
                "x".into(),
            )
        };
        port.send(asks(3)).await?;
        assert_eq!(log.take(3).await, [(2, Some(2)), (1, Some(1)), (0, Some(0))]);

        port.send(asks(65)).await?;
        assert!(log.take(65).await.iter().all(|(_, answer)| answer.is_none()));
        assert_error(pair.link.last_error(), ErrorKind::Type, "at most 64 replies");
        Ok(())
    })
}

#[test]
fn an_imported_port_can_be_exported_again() -> TestResult {
    simulate(async {
        let (far, near) = (Pair::new().await?, Pair::new().await?);
        check_calls(&near.export_and_import("relay", far.service.clone()).await?).await
    })
}

#[test]
fn a_wrong_name_or_type_fails_only_that_import() -> TestResult {
    simulate(async {
        let Pair { link, service, server } = Pair::new().await?;
        let missing = link.import::<Request>("ser\nvice").await.err();
        assert_error(missing, ErrorKind::NoSuchPort, r#"exported as "ser\nvice""#);
        let mistyped = link.import::<Vec<u8>>("service").await.err();
        assert_error(mistyped, ErrorKind::Type, "takes `Request`, not `Vec<u8>`");
        assert_error(link.import::<u8>("").await.err(), ErrorKind::Invalid, "1 to 255 bytes");
        let taken = server.export("service", service.clone()).err();
        assert_error(taken, ErrorKind::Invalid, "already");
        link.ready().await;
        check_calls(&service).await
    })
}

#[test]
fn bad_settings_are_refused() -> TestResult {
    simulate(async {
        for (config, text) in [
            (Config::new(""), "the token is empty"),
            (config().patience(ms(0)), "patience"),
            (config().window(1), "window"),
            (config().max_memory(1 << 20), "four times `max_message`"),
        ] {
            assert_error(
                Server::new(&current_runtime(), config.clone()).err(),
                ErrorKind::Invalid,
                text,
            );
            let link = Link::connect(&current_runtime(), Memory::new(), config).await;
            assert_error(link.err(), ErrorKind::Invalid, text);
        }
        assert!(!format!("{:?}", config()).contains("token"));
        Ok(())
    })
}

#[test]
fn the_largest_settings_work() -> TestResult {
    simulate(async {
        let never = std::time::Duration::MAX;
        let config = config().patience(never).min_deadline(never).window(usize::MAX);
        let pair = Pair::over(Memory::new(), config.max_message(usize::MAX).max_memory(usize::MAX))
            .await?;
        assert_eq!(pair.service.call(|it| Request::Double(1, it)).deadline(ms(1)).await?, 2);
        check_calls(&pair.service).await
    })
}

#[test]
fn closing_a_link_delivers_what_was_accepted() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = Log::<usize>::of(current_runtime().thread("log").capacity(1), ms(1))?;
        let port = pair.export_and_import("log", port).await?;
        for number in 0..90 {
            port.send(number).await?;
        }
        assert_eq!(pair.link.close().await, 0);
        assert!(port.send(0).await.unwrap_err().is_closed());
        assert_eq!(log.take(90).await, Vec::from_iter(0..90));
        assert!(pair.server.peers() == 0 && pair.server.last_error().is_none());
        Ok(())
    })
}

#[test]
fn a_connection_lasts_as_long_as_its_last_port_and_leaves_no_thread() -> TestResult {
    let sim = simulation();
    sim.block_on(async {
        let Pair { server, link, service } = Pair::new().await?;
        drop(link);
        time::sleep(ms(60_000)).await;
        check_calls(&service).await?;
        drop(service);
        time::sleep(ms(1)).await;
        assert!(server.peers() == 0 && server.last_error().is_none());
        TestResult::Ok(())
    })??;
    let end = sim.block_on(std::future::pending::<()>()).unwrap_err().to_string();
    assert!(!end.contains("still waiting"), "{end}");
    Ok(())
}

#[test]
fn a_link_works_beside_endless_work_under_every_policy() -> TestResult {
    let _watchdog = watchdog();
    for name in policy::names() {
        let sim = Runtime::builder().processors(2).policy(policy::by_name(name)?).simulate(1)?;
        sim.spawn(time::work(ms(1_000_000)))?;
        let test = async {
            let pair = Pair::new().await?;
            check_calls(&pair.service).await?;
            time::sleep(ms(10_000)).await;
            assert!(pair.link.last_error().is_none(), "{name}");
            assert_eq!(pair.link.close().await, 0, "{name}");
            TestResult::Ok(())
        };
        let outcome = sim.block_on(async { time::timeout(ms(20_000), test).await? })?;
        outcome.map_err(|error| format!("{name}: {error}"))?;
    }
    Ok(())
}

#[test]
fn a_server_drops_exports_that_have_closed() -> TestResult {
    simulate(async {
        let (pair, mut ports) = (Pair::new().await?, Vec::new());
        for session in 0..1000 {
            let (_, port) = Log::<u8>::of(current_runtime().thread("session"), ms(0))?;
            pair.server.export(&format!("session {session}"), port.clone())?;
            port.close();
            ports.push(port.downgrade());
        }
        time::sleep(ms(1)).await;
        let kept = ports.iter().filter_map(|port| port.upgrade()).count();
        assert!(kept < 10, "{kept}");
        check_calls(&pair.link.import("service").await?).await
    })
}

//! Back-pressure, and urgent messages beside bulk.

use cool_jazz::mailbox::Overflow;
use cool_jazz::port::CallError;
use cool_jazz::time;
use cool_jazz_remote::transport::Memory;
use serde_bytes::ByteBuf;

use crate::networks::SlowNetwork;
use crate::support::*;

#[test]
fn a_full_mailbox_stops_its_sender_and_no_other_port() -> TestResult {
    // The receiver's 4, the credit, the one that waits for credit, and the local 2.
    for (size, accepted) in [(10, 4 + 32 + 1 + 2), (600_000, 4 + 2 + 1 + 2)] {
        simulate(async {
            let pair = Pair::new().await?;
            let stalled =
                current_runtime().thread::<(usize, ByteBuf)>("stalled").capacity(4).prepare()?;
            pair.server.export("stalled", stalled.port())?;
            let port = pair
                .link
                .import_with("stalled", current_runtime().thread("out").capacity(2))
                .await?;
            let mut count = 0;
            while time::timeout(ms(10_000), port.send((count, random_bytes(size)))).await.is_ok() {
                count += 1;
            }
            assert_eq!(count, accepted);
            assert!(port.send((0, random_bytes(0))).try_now().unwrap_err().is_full());
            check_calls(&pair.service).await?;

            let log = Log::new();
            stalled.spawn_fn(log.clone(), async |log, (number, _), _| {
                log.push(number);
                Ok(cool_jazz::Flow::Continue)
            });
            assert_eq!(log.take(count).await, Vec::from_iter(0..count));
            assert_eq!(pair.link.lost(), 0);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_long_stream_never_waits_for_a_probe() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = Log::<usize>::of(current_runtime().thread("log").capacity(1), ms(0))?;
        let (port, start) = (pair.export_and_import("log", port).await?, time::now());
        for number in 0..3000 {
            port.send(number).await?;
        }
        assert_eq!(time::now(), start);
        assert_eq!(log.take(3000).await, Vec::from_iter(0..3000));
        Ok(())
    })
}

#[test]
fn what_the_receiver_refuses_is_counted_and_fails_its_call() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let full =
            current_runtime().thread("full").capacity(1).overflow(Overflow::Refuse).prepare()?;
        let strict = current_runtime().thread("strict").admit(|_, _| false).prepare()?;
        full.port().send(Request::Ignore(cool_jazz::Reply::from_fn(drop))).await?;
        for (name, port) in [("full", full.port()), ("strict", strict.port())] {
            let call = pair.export_and_import(name, port).await?.call(Request::Keep).await;
            assert!(matches!(call, Err(CallError::Unanswered)));
        }
        assert_eq!(pair.link.close().await, 2);
        Ok(())
    })
}

#[test]
fn an_urgent_call_passes_bulk_in_both_directions() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config().window(32 << 10)).await?;
        let bulk = pair.link.import::<Request>("service").await?;
        let sent = random_bytes(2_000_000);
        let echo = async move { bulk.call(|reply| Request::Echo(sent, reply)).await };
        let (echo, start) = (current_runtime().spawn(echo)?, time::now());
        // The network carries the request for two seconds, and then the answer.
        for moment in [500, 1500, 2500, 3500] {
            time::sleep(start + ms(moment)).await;
            pair.service.call(|reply| Request::Double(1, reply)).deadline(ms(50)).await?;
            let took = time::now() - (start + ms(moment));
            assert!(took < ms(50), "{took:?}");
        }
        assert!(echo.await?? == random_bytes(2_000_000));
        assert!((ms(4000)..ms(4100)).contains(&(time::now() - start)));
        Ok(())
    })
}

#[test]
fn the_more_urgent_of_two_transfers_is_sent_first() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config()).await?;
        let (log, port) = Log::<ByteBuf>::of(current_runtime().thread("log"), ms(0))?;
        let (lax, urgent) = (
            pair.export_and_import("a", port.clone()).await?,
            pair.export_and_import("b", port).await?,
        );
        lax.send(random_bytes(500_000)).await?;
        time::sleep(ms(10)).await;
        urgent.send(random_bytes(900_000)).priority(1).await?;
        let sizes: Vec<_> = log.take(2).await.iter().map(|bytes| bytes.len()).collect();
        assert_eq!(sizes, [900_000, 500_000]);
        Ok(())
    })
}

#[test]
fn a_transfer_may_outlast_the_patience() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config().patience(ms(200))).await?;
        check_calls(&pair.service).await?;
        assert!(pair.link.last_error().is_none() && pair.server.last_error().is_none());
        Ok(())
    })
}

#[test]
fn answers_that_the_network_cannot_carry_stop_their_port_and_no_other() -> TestResult {
    const CALLS: usize = 200;
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config()).await?;
        let (made, got) = (Log::new(), Log::new());
        let source = current_runtime().thread("source").capacity(1);
        let source = source.spawn_fn(made.clone(), async |made, request, _| {
            if let Request::Echo(_, reply) = request {
                made.push(());
                reply.send(ByteBuf::from(vec![0; 100_000]));
            }
            Ok(cool_jazz::Flow::Continue)
        })?;
        let source = pair.export_and_import("source", source.port()).await?;
        for _ in 0..CALLS {
            let (source, got) = (source.clone(), got.clone());
            current_runtime().spawn(async move {
                got.push(source.call(|reply| Request::Echo(random_bytes(0), reply)).await.is_ok());
            })?;
        }
        while got.len() < CALLS {
            // 1 MiB, the credit, the mailbox and the window.
            assert!(made.len() - got.len() <= 11 + 32 + 2 + 2, "{} wait", made.len() - got.len());
            let call = pair.service.call(|reply| Request::Double(1, reply)).priority(1);
            time::timeout(ms(200), call).await??;
            time::sleep(ms(10)).await;
        }
        assert_eq!(got.take(CALLS).await, [true; CALLS]);
        drop(source);
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

#[test]
fn a_port_that_closes_behind_its_answers_loses_nothing() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config()).await?;
        let (port, log) = (pair.link.import("service").await?, Log::new());
        for bytes in [random_bytes(2_000_000), random_bytes(1)] {
            let log = log.clone();
            let reply = cool_jazz::Reply::from_fn(move |answer| log.push(answer.is_some()));
            port.send(Request::Echo(bytes, reply)).await?;
            time::sleep(ms(1200)).await;
        }
        port.send(Request::Ignore(cool_jazz::Reply::from_fn(drop))).await?;
        drop(port);
        assert_eq!(log.take(2).await, [true; 2]);
        check_calls(&pair.service).await?;
        assert!(pair.link.last_error().is_none());
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

#[test]
fn a_link_waits_for_a_server_whose_memory_it_could_fill_and_small_messages_pass() -> TestResult {
    simulate(async {
        let config = config().max_message(1 << 20).max_memory(8 << 20);
        let pair = Pair::over(Memory::new(), config).await?;
        let stalled = current_runtime().thread::<ByteBuf>("stalled").capacity(1).prepare()?;
        pair.server.export("stalled", stalled.port())?;
        for _ in 0..80 {
            pair.link.import("stalled").await?.send(ByteBuf::from(vec![0; 1_000_000])).await?;
        }
        time::sleep(ms(10_000)).await;
        assert_eq!(pair.service.call(|reply| Request::Double(1, reply)).await?, 2);
        // No answer carries the credit for these, and they do not wait for a probe to do so.
        let (log, port) = Log::<u8>::of(current_runtime().thread("log"), ms(0))?;
        let (port, start) = (pair.export_and_import("log", port).await?, time::now());
        for number in 0..100 {
            port.send(number).await?;
        }
        log.take(100).await;
        assert!(time::now() - start <= ms(1), "{:?}", time::now() - start);
        let receiver = stalled.spawn_fn(0, async |count, _, _| {
            *count += 1;
            Ok(cool_jazz::Flow::Continue)
        });
        assert_eq!(pair.link.close().await, 0);
        receiver.port().close();
        assert_eq!(receiver.join().await?, 80);
        Ok(())
    })
}

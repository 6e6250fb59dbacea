//! What is under way when an import, a connection, a server or a runtime ends.

use std::sync::{Arc, Barrier};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use cool_jazz::mailbox::Late;
use cool_jazz::port::CallError;
use cool_jazz::thread::Control;
use cool_jazz::{Flow, Handler, Reply, Result, Runtime, Stop, time};
use cool_jazz_remote::Link;
use cool_jazz_remote::transport::{Memory, Tcp};
use futures::channel::oneshot;
use futures::executor::block_on;
use futures::future::{join, pending};

use crate::networks::{DelayedNetwork, SlowNetwork};
use crate::support::*;

/// A reply that records its answer.
fn logged<T: Send + 'static>(log: &Log<Option<T>>) -> Reply<T> {
    let log = log.clone();
    Reply::from_fn(move |answer| log.push(answer))
}

#[test]
fn a_message_that_comes_during_a_shutdown_fails_alone() -> TestResult {
    in_real_time(async {
        let (server_side, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let (open, gate) = oneshot::channel::<()>();
        let arrived = Log::new();
        let log = arrived.clone();
        let slow = server_side.thread("slow").capacity(20).admit(move |_, _| {
            log.push(());
            true
        });
        let slow = slow.spawn_fn(Some(gate), async |gate, request, _| {
            if let Some(gate) = gate.take() {
                gate.await?;
            }
            if let Request::Double(number, reply) = request {
                reply.send(2 * number);
            }
            Ok(Flow::Continue)
        })?;
        let server = serve(&server_side, patient())?;
        server.export("slow", slow.port())?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&current_runtime(), memory, patient()).await?;
        let (port, answers) = (link.import("slow").await?, Log::new());
        for number in 0..20 {
            port.send(Request::Double(number, logged(&answers))).await?;
        }
        arrived.take(20).await;

        let shutdown = std::thread::spawn(move || server_side.shutdown(Duration::MAX));
        slow.port().closed().await;
        assert!(matches!(port.call(Request::Keep).await, Err(CallError::Unanswered)));
        open.send(()).unwrap();
        assert_eq!(answers.take(20).await, Vec::from_iter((0..20).map(|it| Some(2 * it))));
        assert_eq!(link.close().await, 1);
        Ok(shutdown.join().unwrap()?)
    })
}

#[test]
fn an_import_that_is_terminated_in_mid_message_spares_its_connection() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config()).await?;
        let thread = current_runtime().thread("hasty").late(Late::Terminate);
        let (port, answers) = (pair.link.import_with("service", thread).await?, Log::new());
        port.send(Request::Echo(random_bytes(500_000), logged(&answers))).deadline(ms(10)).await?;
        time::sleep(ms(20)).await;
        assert!(port.is_closed());
        assert!(
            answers.take(1).await == [Some(random_bytes(500_000))],
            "{:?}",
            pair.server.last_error()
        );
        check_calls(&pair.service).await?;
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

#[test]
fn a_caller_that_gives_up_on_ready_leaves_no_waker() -> TestResult {
    struct Caller(Log<()>);

    impl Wake for Caller {
        fn wake(self: Arc<Self>) {
            self.0.push(());
        }
    }
    simulate(async {
        let memory = Memory::new();
        let Pair { server, link, .. } = Pair::over(memory.clone(), config()).await?;
        server.close().await;
        time::sleep(ms(1)).await;
        let caller = Arc::new(Caller(Log::new()));
        let wait = || {
            let (mut ready, waker) = (Box::pin(link.ready()), Waker::from(caller.clone()));
            assert!(ready.as_mut().poll(&mut Context::from_waker(&waker)).is_pending());
            ready
        };
        drop(wait());
        assert_eq!(Arc::strong_count(&caller), 1);

        // Another wait of the same caller goes on.
        let _kept = wait();
        drop(wait());
        let server = serve(&current_runtime(), config())?;
        server.listen(memory).await?;
        caller.0.take(1).await;
        Ok(())
    })
}

#[test]
fn nothing_waits_at_a_full_export_once_its_connection_has_ended() -> TestResult {
    for (is_cut, is_import_closed) in [(false, false), (false, true), (true, false), (true, true)] {
        simulate(async {
            let memory = Memory::new();
            let pair = Pair::over(memory.clone(), config()).await?;
            let (_, full) =
                Log::<u8>::of(current_runtime().thread("full").capacity(1), ms(1_000_000))?;
            let weak = full.downgrade();
            let port = pair.export_and_import("full", full).await?;
            for number in 0..10 {
                port.send(number).await?;
            }
            if is_import_closed {
                port.close();
            }
            time::sleep(ms(1)).await;
            if is_cut {
                memory.cut();
                time::sleep(ms(100)).await;
            }
            drop(pair.server);
            time::sleep(ms(1)).await;
            assert!(weak.upgrade().is_none_or(|port| port.is_closed()));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn closing_a_link_delivers_what_waits_at_a_full_export() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, full) = Log::<u8>::of(current_runtime().thread("full").capacity(1), ms(5000))?;
        let port = pair.export_and_import("full", full).await?;
        for number in 0..10 {
            port.send(number).await?;
        }
        assert_eq!(pair.link.close().await, 0);
        assert_eq!(log.take(10).await, Vec::from_iter(0..10));
        Ok(())
    })
}

#[test]
fn closing_a_server_writes_its_last_answer_and_takes_no_more_calls() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config()).await?;
        let (log, port) = Log::of(current_runtime().thread("log"), ms(0))?;
        let (port, answers) = (pair.export_and_import("log", port).await?, Log::new());
        port.send(Request::Echo(random_bytes(0), logged(&answers))).await?;
        let Some(Request::Echo(_, reply)) = log.take(1).await.pop() else { unreachable!() };
        reply.send(random_bytes(1 << 20));
        let ((), late) = join(pair.server.close(), port.call(Request::Keep)).await;
        assert!(answers.take(1).await == [Some(random_bytes(1 << 20))]);
        assert!(matches!(late, Err(CallError::Unanswered)) && log.len() == 0);
        Ok(())
    })
}

#[test]
fn closing_a_server_waits_no_longer_than_the_patience() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config().patience(ms(200))).await?;
        let (log, port) = Log::of(current_runtime().thread("log"), ms(0))?;
        let (port, answers) = (pair.export_and_import("log", port).await?, Log::new());
        port.send(Request::Echo(random_bytes(0), logged(&answers))).await?;
        let Some(Request::Echo(_, reply)) = log.take(1).await.pop() else { unreachable!() };
        reply.send(random_bytes(1 << 20));
        let start = time::now();
        pair.server.close().await;
        assert_eq!(time::now() - start, ms(200));
        assert!(answers.take(1).await == [None]);
        Ok(())
    })
}

#[test]
fn a_shutdown_writes_the_last_answer() -> TestResult {
    in_real_time(async {
        let server_side = Runtime::builder().processors(1).build()?;
        let (log, port) = Log::of(server_side.thread("log"), ms(0))?;
        let server = serve(&server_side, patient())?;
        server.export("log", port)?;
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        let link = Link::connect(&current_runtime(), Tcp::new(address), patient()).await?;
        let (port, answers) = (link.import("log").await?, Log::new());
        port.send(Request::Echo(random_bytes(0), logged(&answers))).await?;
        let Some(Request::Echo(_, reply)) = log.take(1).await.pop() else { unreachable!() };

        // The link reads nothing until the shutdown terminates tasks. Its reader runs this reply.
        let (found, reader) = oneshot::channel();
        let find = Reply::from_fn(move |_| drop(found.send(Control::current())));
        link.import("service").await?.send(Request::Double(1, find)).await?;
        let reader = reader.await?.unwrap();
        reader.suspend();
        let canary = server_side.spawn(pending::<()>())?;
        reply.send(random_bytes(1 << 20));
        let shutdown = std::thread::spawn(move || server_side.shutdown(Duration::MAX));
        assert!(canary.await.is_err());
        reader.resume();
        assert!(answers.take(1).await == [Some(random_bytes(1 << 20))]);
        Ok(shutdown.join().unwrap()?)
    })
}

#[test]
fn nothing_of_an_old_connection_comes_after_a_message_of_the_new() -> TestResult {
    simulate(async {
        let (network, server) = (SlowNetwork::default(), serve(&current_runtime(), patient())?);
        let (log, full) = Log::<u8>::of(current_runtime().thread("full").capacity(1), ms(5000))?;
        server.export("full", full)?;
        server.listen(network.clone()).await?;
        let link =
            Link::connect(&current_runtime(), network.clone(), config().patience(ms(400))).await?;
        let port = link.import::<u8>("full").await?;
        for number in 0..10 {
            if number == 5 {
                // Only the link gives the connection up.
                time::sleep(ms(1)).await;
                network.set_dead(true);
                until(|| link.peers() == 0).await;
                network.set_dead(false);
                link.ready().await;
            }
            port.send(number).await?;
        }
        time::sleep(ms(60_000)).await;
        assert_eq!(log.take(1).await, [0, 1, 5, 6, 7, 8, 9]);
        assert!(link.lost() >= 3 && server.peers() == 1);
        Ok(())
    })
}

#[test]
fn a_shutdown_waits_until_accepted_messages_are_in_their_mailbox() -> TestResult {
    in_real_time(async {
        let (client_side, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let full = current_runtime().thread::<u8>("full").capacity(1).prepare()?;
        let server = serve(&current_runtime(), patient())?;
        server.export("full", full.port())?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&client_side, memory, patient()).await?;
        let port = link.import::<u8>("full").await?;
        for number in 0..20 {
            port.send(number).await?;
        }
        let canary = client_side.spawn(pending::<()>())?;
        let shutdown = std::thread::spawn(move || client_side.shutdown(Duration::MAX));
        assert!(canary.await.is_err());
        let receiver = full.spawn_fn(Vec::new(), async |got, number, _| {
            time::sleep(ms(1)).await;
            got.push(number);
            Ok(Flow::Continue)
        });
        until(|| shutdown.is_finished()).await;
        assert_eq!(link.lost(), 0);
        receiver.port().close();
        assert_eq!(receiver.join().await?, Vec::from_iter(0..20));
        Ok(shutdown.join().unwrap()?)
    })
}

#[test]
fn a_shutdown_that_runs_out_of_time_counts_what_it_cut_short() -> TestResult {
    in_real_time(async {
        let (client_side, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let full = current_runtime().thread::<u8>("full").capacity(1).prepare()?;
        full.port().send(0).await?;
        let server = serve(&current_runtime(), patient())?;
        server.export("full", full.port())?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&client_side, memory, patient()).await?;
        let port = link.import_with::<u8>("full", client_side.thread("out").capacity(7)).await?;
        for number in 0..40 {
            port.send(number).await?;
        }
        assert!(std::thread::spawn(move || client_side.shutdown(ms(300))).join().unwrap().is_err());
        until(|| link.lost() + port.dropped() == 40).await;
        Ok(())
    })
}

#[test]
fn closing_a_server_delivers_and_answers_what_it_had_taken() -> TestResult {
    simulate(async {
        let network = DelayedNetwork::default();
        network.set_delay(50);
        let pair = Pair::over(network, config()).await?;
        let answers = Log::new();
        // More than the mailbox holds.
        for _ in 0..90 {
            pair.service.send(Request::Work(20, logged(&answers))).await?;
        }
        time::sleep(ms(260)).await;
        pair.server.close().await;
        assert_eq!(answers.take(90).await, [Some(std::process::id()); 90]);
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

#[test]
fn closing_a_link_gives_up_on_a_server_that_makes_no_progress() -> TestResult {
    for (is_dead, sent, took) in [(true, 90, 3000), (false, 90, 30_000), (false, 0, 30_000)] {
        simulate(async {
            let network = SlowNetwork::default();
            let pair = Pair::over(network.clone(), config()).await?;
            let full = current_runtime().thread::<u8>("full").capacity(1).prepare()?;
            full.port().send(0).await?;
            let port = pair.export_and_import("full", full.port()).await?;
            for number in 0..sent {
                port.send(number).await?;
            }
            assert!(time::timeout(ms(1000), pair.service.call(Request::Keep)).await.is_err());
            network.set_dead(is_dead);
            let start = time::now();
            assert_eq!(pair.link.close().await, u64::from(sent));
            assert!((time::now() - start).abs_diff(ms(took)) <= ms(750));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_new_connection_waits_for_a_delivery_that_the_old_has_begun() -> TestResult {
    in_real_time(async {
        let (memory, has_begun) = (Memory::new(), Log::new());
        let pair = Pair::over(memory.clone(), patient()).await?;
        let (gate, begun) = (Arc::new(Barrier::new(2)), has_begun.clone());
        let held = gate.clone();
        let thread = current_runtime().thread("log").admit(move |&number, _| {
            if number == 1 {
                begun.push(());
                cool_jazz::blocking(|| held.wait());
            }
            true
        });
        let (log, port) = Log::<u8>::of(thread, ms(0))?;
        let port = pair.export_and_import("log", port).await?;
        // With a priority, it does not hold up the reader.
        port.send(1).priority(1).await?;
        has_begun.take(1).await;
        memory.cut();
        until(|| pair.link.last_error().is_some() && pair.link.peers() == 0).await;
        assert!(time::timeout(ms(200), pair.link.ready()).await.is_err());
        gate.wait();
        pair.link.ready().await;
        port.send(2).await?;
        assert_eq!(log.take(2).await, [1, 2]);
        Ok(())
    })
}

#[test]
fn a_dropped_link_gives_up_on_a_call_that_is_never_answered() -> TestResult {
    simulate(async {
        let Pair { server, link, service } = Pair::new().await?;
        drop(link);
        // While it has a port, a call may take any time.
        service.call(|reply| Request::Work(100_000, reply)).await?;
        assert!(time::timeout(ms(10), service.call(Request::Keep)).await.is_err());
        drop(service);
        time::sleep(ms(29_000)).await;
        assert_eq!(server.peers(), 1);
        time::sleep(ms(2000)).await;
        assert_eq!(server.peers(), 0);
        Ok(())
    })
}

#[test]
fn closing_a_link_delivers_a_message_that_is_released_much_later() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = Log::<u8>::of(current_runtime().thread("log"), ms(0))?;
        pair.export_and_import("log", port).await?.send(7).release(ms(100_000)).await?;
        assert_eq!(pair.link.close().await, 0);
        assert_eq!(log.take(1).await, [7]);
        Ok(())
    })
}

#[test]
fn closing_a_link_waits_until_a_large_answer_is_decoded() -> TestResult {
    simulate(async {
        let (Pair { server: _server, link, service }, answers) = (Pair::new().await?, Log::new());
        service.send(Request::Work(5, Reply::from_fn(drop))).await?;
        service.send(Request::Echo(random_bytes(100_000), logged(&answers))).await?;
        let close = current_runtime().task("close").priority(1).spawn(async move {
            link.close().await;
            answers.len()
        })?;
        assert_eq!(close.await?, 1);
        Ok(())
    })
}

#[test]
fn a_server_that_is_closing_has_sends_and_imports_refused() -> TestResult {
    simulate(async {
        let Pair { server, link, service } = Pair::new().await?;
        let answers = Log::new();
        service.send(Request::Work(2000, logged(&answers))).await?;
        time::sleep(ms(1)).await;
        let close = current_runtime().spawn(server.close())?;
        // The link asks again in between.
        for _ in 0..2 {
            time::sleep(ms(500)).await;
            let call = service.call(Request::Keep).await;
            assert!(matches!(call, Err(CallError::Unsent(error)) if error.is_not_admitted()));
            assert!(link.import::<Request>("service").await.is_err());
        }
        close.await?;
        assert_eq!(answers.take(1).await, [Some(std::process::id())]);
        assert_eq!(link.close().await, 0);
        Ok(())
    })
}

#[test]
fn a_shutdown_does_not_wait_for_a_silent_link_that_has_nothing_to_read() -> TestResult {
    in_real_time(async {
        let (server_side, network) =
            (Runtime::builder().processors(1).build()?, SlowNetwork::default());
        let server = serve(&server_side, patient())?;
        server.listen(network.clone()).await?;
        let link = Link::connect(&current_runtime(), network.clone(), patient()).await?;
        let _service = link.import::<Request>("service").await?;
        network.set_dead(true);
        Ok(std::thread::spawn(move || server_side.shutdown(ms(30_000))).join().unwrap()?)
    })
}

#[test]
fn no_way_of_leaving_is_an_upstream_failure_or_fails_a_shutdown() -> TestResult {
    struct Sink(Log<Stop>);

    impl Handler for Sink {
        type Message = u8;

        async fn handle(&mut self, _: u8, _: &mut cool_jazz::Context<u8>) -> Result<Flow> {
            Ok(Flow::Continue)
        }

        async fn stop(&mut self, reason: Stop, _: &mut cool_jazz::Context<u8>) -> Result<()> {
            self.0.push(reason);
            Ok(())
        }
    }
    let _watchdog = watchdog();
    let start = || Runtime::builder().processors(1).build();
    for client in ["stays", "closes", "is cut off", "shuts down", "is dropped"] {
        for end in ["stays", "closes", "is dropped"] {
            let (client_side, server_side, memory, stops) =
                (start()?, start()?, Memory::new(), Log::new());
            let server = serve(&server_side, patient())?;
            server.export("sink", server_side.thread("sink").spawn(Sink(stops.clone()))?.port())?;
            block_on(server.listen(memory.clone()))?;
            let link = block_on(Link::connect(&client_side, memory.clone(), patient()))?;
            let port = block_on(link.import::<u8>("sink"))?;
            // With a priority, a message takes another path through the server.
            port.send(0).blocking()?;
            port.send(1).priority(1).blocking()?;
            match client {
                "closes" => assert_eq!(block_on(link.close()), 0),
                "is cut off" => memory.cut(),
                "shuts down" => client_side.shutdown(Duration::MAX)?,
                "is dropped" => drop(client_side),
                _ => {}
            }
            match end {
                "closes" => block_on(server.close()),
                "is dropped" => drop(server),
                _ => {}
            }
            server_side.shutdown(Duration::MAX)?;
            assert_eq!(block_on(stops.take(1)), [Stop::Drained], "{client}, {end}");
        }
    }
    Ok(())
}

#[test]
fn a_shutdown_has_sends_refused_before_it_reaches_their_export() -> TestResult {
    in_real_time(async {
        let (server_side, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let server = serve(&server_side, patient())?;
        // It is newer than the export, so the shutdown waits for it first.
        let slow = server_side.thread("slow").spawn_fn(
            (),
            async |_, gate: oneshot::Receiver<()>, _| {
                gate.await?;
                Ok(Flow::Continue)
            },
        )?;
        let (open, gate) = oneshot::channel();
        slow.port().send(gate).await?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&current_runtime(), memory, patient()).await?;
        let service = link.import::<Request>("service").await?;

        let shutdown = std::thread::spawn(move || server_side.shutdown(Duration::MAX));
        slow.port().closed().await;
        let call = || service.call(Request::Keep).priority(1);
        assert!(matches!(call().await, Err(CallError::Unanswered)));
        assert!(matches!(call().await, Err(CallError::Unsent(error)) if error.is_not_admitted()));
        open.send(()).unwrap();
        Ok(shutdown.join().unwrap()?)
    })
}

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

use crate::shaped::{Distant, Shaped};
use crate::support::*;

/// A reply that notes its answer.
fn noted<T: Send + 'static>(log: &Log<Option<T>>) -> Reply<T> {
    let log = log.clone();
    Reply::from_fn(move |answer| log.note(answer))
}

#[test]
fn a_message_that_comes_during_a_shutdown_costs_only_itself() -> Outcome {
    in_real_time(async {
        let (far, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let (open, gate) = oneshot::channel::<()>();
        let arrived = Log::new();
        let log = arrived.clone();
        let slow = far.thread("slow").capacity(20).admit(move |_, _| {
            log.note(());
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
        let server = serve(&far, patient())?;
        server.export("slow", slow.port())?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&here(), memory, patient()).await?;
        let (port, answers) = (link.import("slow").await?, Log::new());
        for number in 0..20 {
            port.send(Request::Double(number, noted(&answers))).await?;
        }
        arrived.take(20).await;

        let shutdown = std::thread::spawn(move || far.shutdown(Duration::MAX));
        slow.port().closed().await;
        assert!(matches!(port.call(Request::Keep).await, Err(CallError::Unanswered)));
        open.send(()).unwrap();
        assert_eq!(answers.take(20).await, Vec::from_iter((0..20).map(|it| Some(2 * it))));
        assert_eq!(link.close().await, 1);
        Ok(shutdown.join().unwrap()?)
    })
}

#[test]
fn an_import_that_is_terminated_in_mid_message_spares_its_connection() -> Outcome {
    simulate(async {
        let pair = Pair::over(Shaped::default(), config()).await?;
        let thread = here().thread("hasty").late(Late::Terminate);
        let (port, answers) = (pair.link.import_with("service", thread).await?, Log::new());
        port.send(Request::Echo(noise(500_000), noted(&answers))).deadline(ms(10)).await?;
        time::sleep(ms(20)).await;
        assert!(port.is_closed());
        assert!(answers.take(1).await == [Some(noise(500_000))], "{:?}", pair.server.last_error());
        exercise(&pair.service).await?;
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

#[test]
fn a_caller_that_gives_up_on_ready_leaves_no_waker() -> Outcome {
    struct Caller(Log<()>);

    impl Wake for Caller {
        fn wake(self: Arc<Self>) {
            self.0.note(());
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
        let server = serve(&here(), config())?;
        server.listen(memory).await?;
        caller.0.take(1).await;
        Ok(())
    })
}

#[test]
fn nothing_waits_at_a_full_export_once_its_connection_has_ended() -> Outcome {
    for (is_cut, is_import_closed) in [(false, false), (false, true), (true, false), (true, true)] {
        simulate(async {
            let memory = Memory::new();
            let pair = Pair::over(memory.clone(), config()).await?;
            let (_, full) = Log::<u8>::of(here().thread("full").capacity(1), ms(1_000_000))?;
            let weak = full.downgrade();
            let port = pair.across("full", full).await?;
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
fn closing_a_link_delivers_what_waits_at_a_full_export() -> Outcome {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, full) = Log::<u8>::of(here().thread("full").capacity(1), ms(5000))?;
        let port = pair.across("full", full).await?;
        for number in 0..10 {
            port.send(number).await?;
        }
        assert_eq!(pair.link.close().await, 0);
        assert_eq!(log.take(10).await, Vec::from_iter(0..10));
        Ok(())
    })
}

#[test]
fn closing_a_server_writes_its_last_answer_and_takes_no_more_calls() -> Outcome {
    simulate(async {
        let pair = Pair::over(Shaped::default(), config()).await?;
        let (log, port) = Log::of(here().thread("log"), ms(0))?;
        let (port, answers) = (pair.across("log", port).await?, Log::new());
        port.send(Request::Echo(noise(0), noted(&answers))).await?;
        let Some(Request::Echo(_, reply)) = log.take(1).await.pop() else { unreachable!() };
        reply.send(noise(1 << 20));
        let ((), late) = join(pair.server.close(), port.call(Request::Keep)).await;
        assert!(answers.take(1).await == [Some(noise(1 << 20))]);
        assert!(matches!(late, Err(CallError::Unanswered)) && log.len() == 0);
        Ok(())
    })
}

#[test]
fn closing_a_server_waits_no_longer_than_the_patience() -> Outcome {
    simulate(async {
        let pair = Pair::over(Shaped::default(), config().patience(ms(200))).await?;
        let (log, port) = Log::of(here().thread("log"), ms(0))?;
        let (port, answers) = (pair.across("log", port).await?, Log::new());
        port.send(Request::Echo(noise(0), noted(&answers))).await?;
        let Some(Request::Echo(_, reply)) = log.take(1).await.pop() else { unreachable!() };
        reply.send(noise(1 << 20));
        let start = time::now();
        pair.server.close().await;
        assert_eq!(time::now() - start, ms(200));
        assert!(answers.take(1).await == [None]);
        Ok(())
    })
}

#[test]
fn a_shutdown_writes_the_last_answer() -> Outcome {
    in_real_time(async {
        let far = Runtime::builder().processors(1).build()?;
        let (log, port) = Log::of(far.thread("log"), ms(0))?;
        let server = serve(&far, patient())?;
        server.export("log", port)?;
        let address = server.listen(Tcp::new("127.0.0.1:0")).await?;
        let link = Link::connect(&here(), Tcp::new(address), patient()).await?;
        let (port, answers) = (link.import("log").await?, Log::new());
        port.send(Request::Echo(noise(0), noted(&answers))).await?;
        let Some(Request::Echo(_, reply)) = log.take(1).await.pop() else { unreachable!() };

        // The link reads nothing until the shutdown terminates tasks. Its reader runs this reply.
        let (found, reader) = oneshot::channel();
        let find = Reply::from_fn(move |_| drop(found.send(Control::current())));
        link.import("service").await?.send(Request::Double(1, find)).await?;
        let reader = reader.await?.unwrap();
        reader.suspend();
        let witness = far.spawn(pending::<()>())?;
        reply.send(noise(1 << 20));
        let shutdown = std::thread::spawn(move || far.shutdown(Duration::MAX));
        assert!(witness.await.is_err());
        reader.resume();
        assert!(answers.take(1).await == [Some(noise(1 << 20))]);
        Ok(shutdown.join().unwrap()?)
    })
}

#[test]
fn nothing_of_an_old_connection_comes_after_a_message_of_the_new() -> Outcome {
    simulate(async {
        let (line, server) = (Shaped::default(), serve(&here(), patient())?);
        let (log, full) = Log::<u8>::of(here().thread("full").capacity(1), ms(5000))?;
        server.export("full", full)?;
        server.listen(line.clone()).await?;
        let link = Link::connect(&here(), line.clone(), config().patience(ms(400))).await?;
        let port = link.import::<u8>("full").await?;
        for number in 0..10 {
            if number == 5 {
                // Only the link gives the connection up.
                time::sleep(ms(1)).await;
                line.set_dead(true);
                until(|| link.peers() == 0).await;
                line.set_dead(false);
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
fn a_shutdown_waits_until_accepted_messages_are_in_their_mailbox() -> Outcome {
    in_real_time(async {
        let (near, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let full = here().thread::<u8>("full").capacity(1).prepare()?;
        let server = serve(&here(), patient())?;
        server.export("full", full.port())?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&near, memory, patient()).await?;
        let port = link.import::<u8>("full").await?;
        for number in 0..20 {
            port.send(number).await?;
        }
        let witness = near.spawn(pending::<()>())?;
        let shutdown = std::thread::spawn(move || near.shutdown(Duration::MAX));
        assert!(witness.await.is_err());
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
fn a_shutdown_that_runs_out_of_time_counts_what_it_cut_short() -> Outcome {
    in_real_time(async {
        let (near, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let full = here().thread::<u8>("full").capacity(1).prepare()?;
        full.port().send(0).await?;
        let server = serve(&here(), patient())?;
        server.export("full", full.port())?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&near, memory, patient()).await?;
        let port = link.import_with::<u8>("full", near.thread("out").capacity(7)).await?;
        for number in 0..40 {
            port.send(number).await?;
        }
        assert!(std::thread::spawn(move || near.shutdown(ms(300))).join().unwrap().is_err());
        until(|| link.lost() + port.dropped() == 40).await;
        Ok(())
    })
}

#[test]
fn closing_a_server_delivers_and_answers_what_it_had_taken() -> Outcome {
    simulate(async {
        let line = Distant::default();
        line.set_delay(50);
        let pair = Pair::over(line, config()).await?;
        let answers = Log::new();
        // More than the mailbox holds.
        for _ in 0..90 {
            pair.service.send(Request::Work(20, noted(&answers))).await?;
        }
        time::sleep(ms(260)).await;
        pair.server.close().await;
        assert_eq!(answers.take(90).await, [Some(std::process::id()); 90]);
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

#[test]
fn closing_a_link_gives_up_on_a_server_that_makes_no_progress() -> Outcome {
    for (is_dead, sent, took) in [(true, 90, 3000), (false, 90, 30_000), (false, 0, 30_000)] {
        simulate(async {
            let line = Shaped::default();
            let pair = Pair::over(line.clone(), config()).await?;
            let full = here().thread::<u8>("full").capacity(1).prepare()?;
            full.port().send(0).await?;
            let port = pair.across("full", full.port()).await?;
            for number in 0..sent {
                port.send(number).await?;
            }
            assert!(time::timeout(ms(1000), pair.service.call(Request::Keep)).await.is_err());
            line.set_dead(is_dead);
            let start = time::now();
            assert_eq!(pair.link.close().await, u64::from(sent));
            assert!((time::now() - start).abs_diff(ms(took)) <= ms(750));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_new_connection_waits_for_a_delivery_that_the_old_has_begun() -> Outcome {
    in_real_time(async {
        let (memory, has_begun) = (Memory::new(), Log::new());
        let pair = Pair::over(memory.clone(), patient()).await?;
        let (gate, begun) = (Arc::new(Barrier::new(2)), has_begun.clone());
        let held = gate.clone();
        let thread = here().thread("log").admit(move |&number, _| {
            if number == 1 {
                begun.note(());
                cool_jazz::blocking(|| held.wait());
            }
            true
        });
        let (log, port) = Log::<u8>::of(thread, ms(0))?;
        let port = pair.across("log", port).await?;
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
fn a_dropped_link_gives_up_on_a_call_that_is_never_answered() -> Outcome {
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
fn closing_a_link_delivers_a_message_that_is_released_much_later() -> Outcome {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = Log::<u8>::of(here().thread("log"), ms(0))?;
        pair.across("log", port).await?.send(7).release(ms(100_000)).await?;
        assert_eq!(pair.link.close().await, 0);
        assert_eq!(log.take(1).await, [7]);
        Ok(())
    })
}

#[test]
fn closing_a_link_waits_until_a_large_answer_is_decoded() -> Outcome {
    simulate(async {
        let (Pair { server: _server, link, service }, answers) = (Pair::new().await?, Log::new());
        service.send(Request::Work(5, Reply::from_fn(drop))).await?;
        service.send(Request::Echo(noise(100_000), noted(&answers))).await?;
        let close = here().task("close").priority(1).spawn(async move {
            link.close().await;
            answers.len()
        })?;
        assert_eq!(close.await?, 1);
        Ok(())
    })
}

#[test]
fn a_server_that_is_closing_has_sends_and_imports_refused() -> Outcome {
    simulate(async {
        let Pair { server, link, service } = Pair::new().await?;
        let answers = Log::new();
        service.send(Request::Work(2000, noted(&answers))).await?;
        time::sleep(ms(1)).await;
        let close = here().spawn(server.close())?;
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
fn a_shutdown_does_not_wait_for_a_silent_link_that_has_nothing_to_read() -> Outcome {
    in_real_time(async {
        let (far, line) = (Runtime::builder().processors(1).build()?, Shaped::default());
        let server = serve(&far, patient())?;
        server.listen(line.clone()).await?;
        let link = Link::connect(&here(), line.clone(), patient()).await?;
        let _service = link.import::<Request>("service").await?;
        line.set_dead(true);
        Ok(std::thread::spawn(move || far.shutdown(ms(30_000))).join().unwrap()?)
    })
}

#[test]
fn no_way_of_leaving_is_an_upstream_failure_or_fails_a_shutdown() -> Outcome {
    struct Sink(Log<Stop>);

    impl Handler for Sink {
        type Message = u8;

        async fn handle(&mut self, _: u8, _: &mut cool_jazz::Context<u8>) -> Result<Flow> {
            Ok(Flow::Continue)
        }

        async fn stop(&mut self, reason: Stop, _: &mut cool_jazz::Context<u8>) -> Result<()> {
            self.0.note(reason);
            Ok(())
        }
    }
    let _watchdog = watchdog();
    let start = || Runtime::builder().processors(1).build();
    for client in ["stays", "closes", "is cut off", "shuts down", "is dropped"] {
        for end in ["stays", "closes", "is dropped"] {
            let (near, far, memory, stops) = (start()?, start()?, Memory::new(), Log::new());
            let server = serve(&far, patient())?;
            server.export("sink", far.thread("sink").spawn(Sink(stops.clone()))?.port())?;
            block_on(server.listen(memory.clone()))?;
            let link = block_on(Link::connect(&near, memory.clone(), patient()))?;
            let port = block_on(link.import::<u8>("sink"))?;
            // With a priority, a message takes another way through the server.
            port.send(0).blocking()?;
            port.send(1).priority(1).blocking()?;
            match client {
                "closes" => assert_eq!(block_on(link.close()), 0),
                "is cut off" => memory.cut(),
                "shuts down" => near.shutdown(Duration::MAX)?,
                "is dropped" => drop(near),
                _ => {}
            }
            match end {
                "closes" => block_on(server.close()),
                "is dropped" => drop(server),
                _ => {}
            }
            far.shutdown(Duration::MAX)?;
            assert_eq!(block_on(stops.take(1)), [Stop::Drained], "{client}, {end}");
        }
    }
    Ok(())
}

#[test]
fn a_shutdown_has_sends_refused_before_it_reaches_their_export() -> Outcome {
    in_real_time(async {
        let (far, memory) = (Runtime::builder().processors(1).build()?, Memory::new());
        let server = serve(&far, patient())?;
        // It is newer than the export, so the shutdown waits for it first.
        let slow = far.thread("slow").spawn_fn((), async |_, gate: oneshot::Receiver<()>, _| {
            gate.await?;
            Ok(Flow::Continue)
        })?;
        let (open, gate) = oneshot::channel();
        slow.port().send(gate).await?;
        server.listen(memory.clone()).await?;
        let link = Link::connect(&here(), memory, patient()).await?;
        let service = link.import::<Request>("service").await?;

        let shutdown = std::thread::spawn(move || far.shutdown(Duration::MAX));
        slow.port().closed().await;
        let call = || service.call(Request::Keep).priority(1);
        assert!(matches!(call().await, Err(CallError::Unanswered)));
        assert!(matches!(call().await, Err(CallError::Unsent(error)) if error.is_not_admitted()));
        open.send(()).unwrap();
        Ok(shutdown.join().unwrap()?)
    })
}

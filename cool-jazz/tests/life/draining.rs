//! A shutdown drains, then terminates.

use std::sync::mpsc;
use std::time::Duration;

use cool_jazz::thread::{self, Restart};
use cool_jazz::{Context, Flow, Handler, Port, Result, Runtime, Stop, time};

use crate::stage::*;
use crate::support::*;

const AMPLE: Duration = Duration::from_secs(50);

/// Holds one message back, as a codec does, until it stops.
struct Delay(Option<Order>, Port<Order>);

impl Handler for Delay {
    type Message = Order;

    async fn handle(&mut self, order: Order, _: &mut Context<Order>) -> Result<Flow> {
        time::sleep(ms(1)).await;
        if let Some(held) = self.0.replace(order) {
            self.1.send(held).await?;
        }
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<Order>) -> Result<()> {
        Ok(self.1.send(self.0.take().unwrap()).await?)
    }
}

#[test]
fn a_pipeline_drains_from_its_source_though_its_ports_are_held() -> Outcome {
    let (_watchdog, log) = (watchdog(), Log::default());
    let runtime = Runtime::builder().processors(2).build()?;
    let sink = log.clone();
    let pool = runtime
        .thread("sink")
        .spawn_pool(2, Restart::NEVER, move || Ok(Stage { log: sink.clone(), cost: 0 }))?;
    let middle = runtime.thread("middle").capacity(1).spawn(Delay(None, pool.port()))?;
    let source = runtime.thread("source").spawn(Delay(None, middle.port()))?;
    send_all(&source.port(), &["m"; 10]);
    middle.control().suspend();
    let endless = runtime.spawn(std::future::pending::<()>())?;
    runtime.shutdown(AMPLE)?;
    let log = log.take();
    assert_eq!((log.matches("m@").count(), log.matches("Drained").count()), (10, 2), "{log}");
    assert!(source.join().blocking().is_ok() && endless.blocking().unwrap_err().is_cancelled());
    Ok(())
}

#[test]
fn a_ticking_thread_stops() -> Outcome {
    let (_watchdog, log, runtime) = (watchdog(), Log::default(), Runtime::builder().build()?);
    let port = runtime.thread("stage").spawn(Stage { log: log.clone(), cost: 1 })?.port();
    let _ticker = port.every(ms(1), |_| "tick").start()?;
    runtime.shutdown(AMPLE)?;
    assert!(log.take().ends_with("Drained"));
    Ok(())
}

#[test]
fn what_cannot_drain_is_terminated_and_what_cannot_end_is_named() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().build()?);
    let ((lost, undelivered), (entered, has_entered)) = (mpsc::channel(), mpsc::channel());
    let stuck = runtime.thread("stuck").on_undelivered(move |order, _| lost.send(order).unwrap());
    let stuck = stuck.spawn_fn(entered.clone(), async |entered, _, _| {
        entered.send(())?;
        std::future::pending().await
    })?;
    send_all(&stuck.port(), &["in-hand", "queued"]);
    runtime.task("protected").spawn(async move {
        let _whole = thread::protect();
        entered.send(()).unwrap();
        std::future::pending::<()>().await;
    })?;
    has_entered.iter().take(2).for_each(drop);
    let error = runtime.shutdown(ms(200)).unwrap_err();
    assert!(error.threads().any(|name| name == Some("protected")), "{error}");
    assert_eq!(undelivered.recv()?, "queued");
    assert!(stuck.join().blocking().unwrap_err().is_cancelled());
    Ok(())
}

/// Its first message lasts until the port that it holds is closed.
struct Lingering(Port<Order>, Log);

impl Handler for Lingering {
    type Message = Order;

    async fn handle(&mut self, order: Order, _: &mut Context<Order>) -> Result<Flow> {
        self.0.closed().await;
        time::sleep(ms(1)).await;
        self.1.note(order);
        Ok(Flow::Continue)
    }
}

#[test]
fn a_pool_keeps_its_workers_when_all_mailboxes_are_closed_together() -> Outcome {
    let _watchdog = watchdog();
    // On a loaded machine the first limit may be too short.
    for limit in [ms(400), ms(4_000), ms(40_000)] {
        let (log, runtime) = (Log::default(), Runtime::builder().build()?);
        let older = runtime.thread("older").spawn(Stage { log: Log::default(), cost: 0 })?.port();
        let sink = log.clone();
        let factory = move || Ok(Lingering(older.clone(), sink.clone()));
        let pool = runtime.thread("pool").spawn_pool(1, Restart::NEVER, factory)?;
        send_all(&pool.port(), &["a", "b", "c"]);
        if runtime.shutdown(limit).is_ok() && pool.join().blocking().is_ok() {
            assert_eq!(log.take(), "a b c");
            return Ok(());
        }
    }
    panic!("the pool did not drain");
}

#[test]
fn a_message_that_is_released_after_the_limit_is_not_waited_for() -> Outcome {
    for is_closed_already in [false, true] {
        let (_watchdog, log) = (watchdog(), Log::default());
        let (runtime, lost) = (Runtime::builder().build()?, log.clone());
        let thread = runtime.thread("stage").on_undelivered(move |order, _| lost.note(order));
        let port = thread.spawn(Stage { log: log.clone(), cost: 0 })?.port();
        port.send("late").release(Duration::from_secs(7200)).try_now()?;
        if is_closed_already {
            port.close();
        }
        let error = runtime.shutdown(Duration::from_secs(3600)).unwrap_err();
        let log = log.take();
        assert!(["late Drained", "Drained late"].contains(&&*log), "{log}");
        assert_eq!(Vec::from_iter(error.threads()), [Some("stage")]);
        assert_eq!(
            error.to_string(),
            r#"the shutdown lost messages that were saved, released too late or refused, at: thread "stage""#
        );
    }
    Ok(())
}

#[test]
fn one_that_is_released_before_the_limit_goes_all_the_way() -> Outcome {
    let _watchdog = watchdog();
    // On a loaded machine the first limit may be too short.
    for limit in [ms(600), ms(6_000), ms(40_000)] {
        let (log, runtime) = (Log::default(), Runtime::builder().build()?);
        let sink = runtime.thread("sink").spawn(Stage { log: log.clone(), cost: 0 })?;
        let source = runtime.thread("source").spawn(Delay(None, sink.port()))?;
        source.port().send("m").release(limit * 6 / 10).try_now()?;
        if runtime.shutdown(limit).is_ok() && source.join().blocking().is_ok() {
            assert!(log.take().starts_with("m@"));
            return Ok(());
        }
    }
    panic!("the message did not get through");
}

#[test]
fn a_thread_that_had_to_be_terminated_is_named() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().build()?);
    let stuck =
        runtime.thread("stuck").spawn_fn((), async |_, (), _| std::future::pending().await)?;
    stuck.port().send(()).try_now()?;
    let error = runtime.shutdown(ms(100)).unwrap_err();
    assert_eq!(Vec::from_iter(error.threads()), [Some("stuck")]);
    Ok(())
}

/// Starts a helper in its stop hook, and leaves it a message.
struct Delegating(Log, Option<Port<Order>>);

impl Handler for Delegating {
    type Message = Order;

    async fn handle(&mut self, _: Order, _: &mut Context<Order>) -> Result<Flow> {
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, _: Stop, cx: &mut Context<Order>) -> Result<()> {
        let helper = cx.runtime().thread("helper").spawn(Stage { log: self.0.clone(), cost: 5 })?;
        Ok(self.1.insert(helper.port()).send("last").await?)
    }
}

#[test]
fn a_thread_that_starts_during_the_shutdown_drains_too() -> Outcome {
    let (_watchdog, log, runtime) = (watchdog(), Log::default(), Runtime::builder().build()?);
    let _kept = runtime.thread("stage").spawn(Delegating(log.clone(), None))?;
    runtime.shutdown(AMPLE)?;
    let log = log.take();
    assert!(log.starts_with("last@") && log.ends_with("Drained"), "{log}");
    Ok(())
}

#[test]
fn a_message_that_is_lost_in_any_other_way_is_told_of_too() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().build()?);
    let saver = runtime.thread("saver").spawn(Stage { log: Log::default(), cost: 0 })?;
    send_all(&saver.port(), &["save"]);
    // The later stage is the newer, and so is closed first.
    let first = runtime.thread("first").prepare()?;
    let last = runtime.thread("last").spawn(Stage { log: Log::default(), cost: 0 })?;
    let first = first.spawn(Delay(Some("held"), last.port()));
    let error = runtime.shutdown(AMPLE).unwrap_err();
    assert_eq!(Vec::from_iter(error.threads()), [Some("saver"), Some("first")]);
    assert!(first.join().blocking().is_err());
    Ok(())
}

#[test]
fn a_caller_does_not_wait_for_a_request_that_is_released_after_the_limit() -> Outcome {
    let (_watchdog, runtime) = (watchdog(), Runtime::builder().build()?);
    let server = runtime.thread::<cool_jazz::Reply<()>>("server").prepare()?;
    let (sent, is_sent) = mpsc::channel();
    let client = runtime.thread("client").spawn_fn((server.port(), sent), async |it, (), _| {
        let mut call = it.0.call(|reply| reply).release(Duration::from_secs(7200));
        assert!(futures::poll!(&mut call).is_pending());
        it.1.send(())?;
        assert!(call.await.is_err());
        Ok(Flow::Continue)
    })?;
    client.port().send(()).try_now()?;
    is_sent.recv()?;
    assert!(runtime.shutdown(Duration::from_secs(3600)).is_err());
    Ok(client.join().blocking().map(drop)?)
}

//! How threads and tasks begin and end.

use cool_jazz::time::{self, timeout};
use cool_jazz::{Context, Flow, Handle, Handler, Port, Result, Runtime, Stop};

use crate::support::*;

/// Does what each message says, and notes its hooks.
#[derive(Debug, Default)]
struct Obedient {
    log: Log,
    fails_to_start: bool,
    fails_to_stop: bool,
}

impl Obedient {
    fn new(log: &Log) -> Obedient {
        Obedient { log: log.clone(), ..Obedient::default() }
    }
}

impl Handler for Obedient {
    type Message = &'static str;

    async fn start(&mut self, _: &mut Context<&'static str>) -> Result<()> {
        self.log.note("start");
        if self.fails_to_start { Err("no device".into()) } else { Ok(()) }
    }

    async fn handle(&mut self, order: &'static str, _: &mut Context<&'static str>) -> Result<Flow> {
        self.log.note(order);
        match order {
            "stop" => Ok(Flow::Stop),
            "fail" => Err(std::io::Error::other("bad packet").into()),
            "panic" => panic!("out of range"),
            _ => Ok(Flow::Continue),
        }
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<&'static str>) -> Result<()> {
        self.log.note(format!("{reason:?}"));
        if self.fails_to_stop { Err("no flush".into()) } else { Ok(()) }
    }
}

/// Sends `orders` and drops the port. Gives the log, how the join went and the count of drops.
fn live(mut handler: Obedient, orders: &[&'static str]) -> (String, String, u64) {
    let sim = sim();
    handler.log = sim.log.clone();
    let (port, join) = sim.thread("t").spawn(handler).unwrap().split();
    orders.iter().for_each(|order| port.send(order).try_now().unwrap());
    port.close();
    let joined = sim.block_on(join).unwrap().map_or_else(|e| e.to_string(), |_| "ok".to_owned());
    (sim.log.take(), joined, port.dropped())
}

#[test]
fn each_way_of_ending_runs_the_right_hooks_and_counts_what_is_left() {
    let check = |handler, orders, log: &str, joined: &str, dropped| {
        assert_eq!(live(handler, orders), (log.to_owned(), joined.to_owned(), dropped));
    };
    let plain = Obedient::default;
    let bad_start = || Obedient { fails_to_start: true, ..plain() };
    let bad_stop = || Obedient { fails_to_stop: true, ..plain() };
    let failed = r#"thread "t" failed: bad packet"#;

    check(plain(), &[], "start Drained", "ok", 0);
    check(plain(), &["a", "b"], "start a b Drained", "ok", 0);
    check(plain(), &["a", "stop", "b", "c"], "start a stop Stopped", "ok", 2);
    check(plain(), &["fail", "b"], "start fail Failed", failed, 1);
    check(plain(), &["panic", "b"], "start panic", r#"thread "t" panicked: out of range"#, 1);
    check(bad_start(), &["a"], "start Failed", r#"thread "t" failed: no device"#, 1);
    check(bad_stop(), &["a"], "start a Drained", r#"thread "t" failed: no flush"#, 0);
    check(bad_stop(), &["fail"], "start fail Failed", failed, 0);
}

#[test]
fn joining_gives_back_the_state() -> Outcome {
    let sim = sim();
    let sum = sim.thread("sum").spawn_fn(0, async |sum, number: u32, _| {
        *sum += number;
        Ok(Flow::Continue)
    })?;
    (1..=4).try_for_each(|number| sum.port().send(number).try_now())?;
    assert_eq!(sim.block_on(sum.join())??, 10);
    Ok(())
}

#[test]
fn joining_gives_back_the_very_error_or_panic() -> Outcome {
    let sim = sim();
    let end_with = |order| {
        let thread = sim.thread("t").spawn(Obedient::default()).unwrap();
        thread.port().send(order).try_now().unwrap();
        sim.block_on(thread.join()).unwrap().unwrap_err()
    };

    let failed = end_with("fail");
    assert_eq!(
        (failed.name(), failed.is_panic(), failed.is_cancelled()),
        (Some("t"), false, false)
    );
    assert!(failed.error().unwrap().is::<std::io::Error>());
    assert!(failed.into_panic().unwrap_err().into_error().is::<std::io::Error>());

    let panicked = end_with("panic");
    assert!(panicked.is_panic() && panicked.error().is_none());
    assert_eq!(panicked.into_panic()?.downcast_ref(), Some(&"out of range"));
    Ok(())
}

#[test]
fn a_panic_ends_only_its_own_thread() -> Outcome {
    let runtime = real(1);
    let doomed = runtime.thread("doomed").spawn(Obedient::default())?.split();
    doomed.0.send("panic").blocking()?;
    assert!(doomed.1.blocking().unwrap_err().is_panic());
    assert!(doomed.0.is_closed());
    assert_eq!(runtime.spawn(async { 7 })?.blocking()?, 7);
    Ok(())
}

#[test]
fn any_port_keeps_a_thread_alive_but_no_join_handle_weak_port_or_ticker_does() -> Outcome {
    let sim = sim();
    let (port, join) = sim.thread("t").spawn(Obedient::new(&sim.log))?.split();
    let (clone, weak) = (port.clone(), port.downgrade());
    let _ticker = port.every(ms(10), |_| "tick").start()?;
    drop(port);
    weak.upgrade().unwrap().send("weak").try_now()?;
    assert_eq!(sim.run_to(15), "start weak tick");
    assert!(!join.is_finished());

    drop(clone);
    assert!(weak.upgrade().is_none());
    assert_eq!(sim.run(), "Drained");
    assert!(join.is_finished());
    assert_eq!(sim.now(), at(15));
    Ok(())
}

#[test]
fn a_detached_thread_goes_on_and_drops_its_state_when_it_ends() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    let state = (sim.log.clone(), on_drop(move || log.note("dropped")));
    let thread = sim.thread("t").spawn_fn(state, async |(log, _), name: &'static str, _| {
        log.note(name);
        Ok(Flow::Continue)
    })?;
    let port = thread.port();
    drop(thread);
    port.send("a").try_now()?;
    assert_eq!(sim.run(), "a");
    drop(port);
    assert_eq!(sim.run(), "dropped");
    Ok(())
}

#[test]
fn a_closed_thread_waits_for_its_delayed_messages() -> Outcome {
    let sim = sim();
    let (port, join) = sim.thread("t").spawn(Obedient::new(&sim.log))?.split();
    port.send("later").release(at(5)).try_now()?;
    port.close();
    assert!(port.is_closed());
    sim.block_on(join)??;
    assert_eq!((sim.log.take().as_str(), sim.now()), ("start later Drained", at(5)));
    Ok(())
}

#[test]
fn a_stop_hook_can_wait_send_and_receive_what_is_left() -> Outcome {
    struct Flusher(Port<&'static str>);

    impl Handler for Flusher {
        type Message = &'static str;

        async fn handle(&mut self, _: &'static str, _: &mut Context<&'static str>) -> Result<Flow> {
            Ok(Flow::Stop)
        }

        async fn stop(&mut self, _: Stop, cx: &mut Context<&'static str>) -> Result<()> {
            assert!(cx.port().unwrap().is_closed());
            while let Some(left) = cx.receive().await {
                time::sleep(ms(1)).await;
                self.0.send(left).await?;
            }
            Ok(())
        }
    }

    let sim = sim();
    let port = sim.thread("flusher").spawn(Flusher(sim.worker(sim.thread("sink"), 0)))?.port();
    ["stop", "a", "b"].into_iter().try_for_each(|name| port.send(name).try_now())?;
    assert_eq!(sim.run(), "a@1 b@2");
    assert_eq!(port.dropped(), 0);
    Ok(())
}

#[test]
fn prepared_threads_can_hold_each_others_ports() -> Outcome {
    let sim = sim();
    let (ping, pong) = (sim.thread::<u32>("ping").prepare()?, sim.thread::<u32>("pong").prepare()?);
    let ports = [pong.port(), ping.port()];
    ping.port().send(3).try_now()?;
    assert_eq!(sim.run(), "");

    for (thread, peer) in [ping, pong].into_iter().zip(ports) {
        thread.spawn_fn((sim.log.clone(), peer), async |(log, peer), left, _| {
            log.note(left);
            if left > 0 {
                peer.send(left - 1).await?;
            }
            Ok(Flow::Continue)
        });
    }
    assert_eq!(sim.run(), "3 2 1 0");
    Ok(())
}

#[test]
fn dropping_a_prepared_thread_closes_its_ports_and_counts_its_messages() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").capacity(1).prepare()?;
    let port = thread.port();
    port.send("a").try_now()?;
    sim.spawn(sim.sender(&port, "b"))?;
    assert_eq!(sim.run(), "");
    drop(thread);
    assert_eq!(sim.run(), "b: the port is closed@0");
    assert_eq!(port.dropped(), 1);
    Ok(())
}

#[test]
fn handlers_and_tasks_start_more_of_both() -> Outcome {
    let sim = sim();
    let parent = sim.thread("parent").spawn_fn(0, async |sum, number: u32, cx| {
        let child = cx.runtime().thread("child").spawn_fn(0, async |got, number: u32, _| {
            *got = cool_jazz::spawn(async move { number + 1 })?.await?;
            Ok(Flow::Continue)
        })?;
        child.port().send(number).await?;
        *sum = child.join().await? + Handle::current().unwrap().spawn(async { 10 })?.await?;
        Ok(Flow::Continue)
    })?;
    parent.port().send(1).try_now()?;
    assert_eq!(sim.block_on(parent.join())??, 12);
    Ok(())
}

#[test]
fn a_join_can_be_given_up_and_begun_again() -> Outcome {
    let sim = sim();
    let mut join = sim.spawn(sim.job("job", 5))?;
    assert!(sim.block_on(timeout(ms(2), &mut join))?.is_err());
    sim.block_on(join)??;
    assert_eq!(sim.log.take(), "job@5");
    Ok(())
}

#[test]
fn a_task_that_panics_tells_its_joiner() -> Outcome {
    let sim = sim();
    let error = sim.block_on(sim.spawn(async { panic!("lost {}", 1 + 1) })?)?.unwrap_err();
    assert_eq!(error.to_string(), "an unnamed task panicked: lost 2");
    Ok(())
}

#[test]
fn a_panic_in_the_destructor_of_a_dropped_message_spares_the_others() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").prepare()?;
    let log = sim.log.clone();
    thread.port().send(on_drop(|| panic!("in a destructor"))).try_now()?;
    thread.port().send(on_drop(move || log.note("dropped"))).try_now()?;
    drop(thread);
    assert_eq!(sim.run(), "dropped");
    Ok(())
}

#[test]
fn bad_settings_are_errors_that_name_the_cause() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread::<u8>("t"), 0);
    let errors = [
        Runtime::builder().processors(0).build().unwrap_err(),
        Runtime::builder().processors(65).build().unwrap_err(),
        Runtime::builder().processors(0).simulate(0).unwrap_err(),
        sim.thread::<()>("t").capacity(0).prepare().unwrap_err(),
        sim.thread::<()>("a\nb").weight(0).prepare().unwrap_err(),
        sim.task("t").weight(0).spawn(async {}).unwrap_err(),
        port.input(|n: u8| n).capacity(0).open().unwrap_err(),
        port.every(ms(0), |_| 0).start().unwrap_err(),
        cool_jazz::spawn(async {}).unwrap_err(),
    ];
    assert_eq!(
        errors.map(|error| error.to_string()),
        [
            "the number of processors must be from 1 to 64, not 0",
            "the number of processors must be from 1 to 64, not 65",
            "the number of processors must be from 1 to 65536, not 0",
            "a capacity must be at least 1",
            r#"the weight of thread "a\nb" must be at least 1"#,
            r#"the weight of thread "t" must be at least 1"#,
            "a capacity must be at least 1",
            "a period must be longer than zero",
            "there is no current runtime: use `Handle::spawn`",
        ]
    );
    Ok(())
}

//! Sleeps, timeouts and ticks.

use std::future::pending;
use std::time::{Duration, Instant};

use cool_jazz::mailbox::Late;
use cool_jazz::policy::{self, Edf, Policy};
use cool_jazz::sync::Semaphore;
use cool_jazz::thread::Restart;
use cool_jazz::time::{self, Tick, TickerBuilder, Time, sleep, timeout};
use cool_jazz::{Flow, Runtime};

use crate::support::*;

const SHORT: [Duration; 4] =
    [Duration::ZERO, Duration::from_nanos(1), Duration::from_micros(200), ms(1)];

#[test]
fn simulated_sleeps_are_exact_and_not_rounded() -> Outcome {
    let sim = sim();
    let task = sim.spawn(async {
        for duration in SHORT {
            let start = time::now();
            for _ in 0..1000 {
                sleep(duration).await;
            }
            assert_eq!(time::now() - start, 1000 * duration);
        }
    })?;
    Ok(sim.block_on(task)??)
}

#[test]
fn real_sleeps_and_timeouts_are_never_early() -> Outcome {
    async fn sleep_often(duration: Duration) {
        for round in 0..1000 {
            let start = Instant::now();
            match round % 3 {
                0 => sleep(duration).await,
                1 => sleep(start + duration).await,
                _ => assert!(timeout(duration, pending::<()>()).await.is_err()),
            }
            assert!(start.elapsed() >= duration);
        }
    }

    let runtime = real(1);
    let tasks = SHORT.map(|duration| runtime.spawn(sleep_often(duration)));
    runtime.block_on(sleep_often(SHORT[2]));
    tasks.into_iter().try_for_each(|task| Ok(task?.blocking()?))
}

#[test]
fn real_delayed_messages_and_ticks_are_never_early() -> Outcome {
    let runtime = real(2);
    let thread = runtime.thread("t").spawn_fn(0, async |count, due: Time, _| {
        assert!(time::now() >= due);
        *count += 1;
        Ok(if *count < 200 { Flow::Continue } else { Flow::Stop })
    })?;
    let (port, join) = thread.split();
    for due in (0..50).map(|n| runtime.now() + n * SHORT[2]) {
        port.send(due).release(due).blocking()?;
    }
    port.every(SHORT[2], Tick::time).start()?;
    assert_eq!(join.blocking()?, 200);
    Ok(())
}

#[test]
fn a_timeout_cuts_work_short_and_a_ready_future_wins() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    sim.spawn(async move {
        log.stamp(timeout(ms(3), time::work(ms(10))).await.is_ok());
        log.stamp(timeout(ms(3), time::work(ms(3))).await.is_ok());
        log.stamp(timeout(at(0), async {}).await.is_ok());
        log.stamp(timeout(ms(50), sleep(ms(1))).await.is_ok());
    })?;
    assert_eq!(sim.run(), "false@3 true@6 true@6 true@7");
    assert_eq!(sim.now(), at(7), "a cancelled timer moved the clock");
    Ok(())
}

#[test]
fn a_sleeping_handler_frees_its_processor_and_takes_no_other_message() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").priority(1);
    let thread = thread.spawn_fn(sim.log.clone(), async |log, name: &'static str, _| {
        sleep(ms(3)).await;
        log.stamp(name);
        Ok(Flow::Continue)
    })?;
    thread.port().send("a").try_now()?;
    thread.port().send("b").try_now()?;
    sim.spawn(sim.job("lax", 4))?;
    assert_eq!(sim.run(), "a@3 lax@4 b@6");
    Ok(())
}

#[test]
fn the_longest_duration_means_never() -> Outcome {
    let sim = sim_with(Runtime::builder().policy(Edf::new()));
    sim.run_to(1);
    let port = sim.worker(sim.thread("t").by_urgency().late(Late::Expire), 0);
    port.send("never-due").deadline(Duration::MAX).cost(Duration::MAX).try_now()?;
    port.send("due").deadline(Duration::from_secs(1 << 32)).try_now()?;
    port.send("never-released").release(Duration::MAX).try_now()?;
    port.every(Duration::MAX, |_| "never-ticks").start()?;
    port.every(Duration::MAX, |_| "once").first(ms(1)).start()?;
    port.every(ms(1), |_| "never-starts").first(Duration::MAX).deadline(Duration::MAX).start()?;
    let sleeper = sim.task("sleeper").deadline(Duration::MAX).spawn(sleep(Duration::MAX))?;
    assert!(sim.block_on(timeout(Duration::MAX, sleep(ms(2))))?.is_ok());
    let worker = sim.spawn(time::work(Duration::MAX))?;
    sim.run_until(Duration::MAX)?;

    assert_eq!(sim.log.take(), "due@1 never-due@1 once@2");
    assert!(!sleeper.is_finished() && !worker.is_finished());
    port.close();
    assert_eq!(port.dropped(), 1);
    Ok(())
}

#[test]
fn the_longest_duration_means_never_in_real_time_too() -> Outcome {
    let runtime = Rig::new(Runtime::builder().processors(2).hand_off(Duration::MAX).build()?);
    let sleeper = runtime.spawn(sleep(Duration::MAX))?;
    let (port, join) = runtime.thread("t").spawn(Inspector(runtime.log.clone()))?.split();
    port.send("never").release(Duration::MAX).blocking()?;
    port.every(Duration::MAX, |_| "never").start()?;
    runtime.block_on(timeout(Duration::MAX, sleep(ms(1))))?;
    drop(port);
    join.blocking()?;
    assert!(!sleeper.is_finished());
    assert_eq!(runtime.log.take(), "");
    Ok(())
}

/// Ticks every 10 ms and stalls for 105 ms on the second. Stamps `time-skipped(deadline)`.
fn stall_once(configure: fn(TickerBuilder<'_>) -> TickerBuilder<'_>) -> (String, u64) {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn(sim.log.clone(), async |log, tick: Tick, cx| {
        let due = millis(cx.constraint().deadline().unwrap());
        log.stamp(format!("{}-{}(d{due})", millis(tick.time()), tick.skipped()));
        if tick.time() == at(20) {
            time::work(ms(105)).await;
        }
        Ok(Flow::Continue)
    });
    let port = thread.unwrap().port();
    let ticker = configure(port.every(ms(10), |tick| tick)).start().unwrap();
    (sim.run_to(140), ticker.skipped())
}

#[test]
fn a_stall_skips_and_counts_ticks_and_keeps_the_phase() {
    let expected = "10-0(d20)@10 20-0(d30)@20 120-9(d130)@125 130-0(d140)@130 140-0(d150)@140";
    assert_eq!(stall_once(|ticker| ticker), (expected.to_owned(), 9));
}

#[test]
fn a_ticker_that_catches_up_delivers_every_tick_with_its_own_deadline() {
    let delivered = |time| if (30..=120).contains(&time) { 125 } else { time };
    let ticks = (10..=140).step_by(10).map(|t| format!("{t}-0(d{})@{}", t + 10, delivered(t)));
    assert_eq!(stall_once(|ticker| ticker.catch_up()), (ticks.collect::<Vec<_>>().join(" "), 0));
}

#[test]
fn ticks_carry_their_options() -> Outcome {
    let sim = sim();
    let port = sim.thread("t").spawn(Inspector(sim.log.clone()))?.port();
    let ticker = port.every(ms(10), |_| "tick").first(at(3)).deadline(ms(2)).priority(4);
    drop(ticker.cost(ms(1)).label("x").custom(7u8).start()?);
    assert_eq!(sim.run_to(13), "tick(d5,p4,r3,c1,'x',#7)@3 tick(d15,p4,r13,c1,'x',#7)@13");
    Ok(())
}

#[test]
fn stopping_a_ticker_withdraws_its_queued_tick() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t"), 5);
    port.send("long").try_now()?;
    let ticker = port.every(ms(2), |_| "tick").start()?;
    sim.run_to(3);
    ticker.stop();
    ticker.stop();
    assert_eq!((sim.run().as_str(), port.dropped()), ("long@5", 0));
    port.close();
    assert!(port.every(ms(1), |_| "tick").start().unwrap_err().is_closed());
    Ok(())
}

#[test]
fn a_tick_that_is_passed_over_is_delivered_afterwards() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn(sim.log.clone(), async |log, name: String, cx| {
        let name = if name == "wait" { cx.receive_if(|it| it == "ready").await? } else { name };
        log.stamp(name);
        Ok(Flow::Continue)
    })?;
    thread.port().send("wait".into()).try_now()?;
    thread.port().send("ready".into()).release(at(25)).try_now()?;
    thread.port().every(ms(10), |tick| format!("tick{}", millis(tick.time()))).start()?;
    assert_eq!(sim.run_to(30), "ready@25 tick20@25 tick30@30");
    Ok(())
}

#[test]
#[should_panic = "polled outside a cool-jazz runtime"]
fn a_sleep_outside_any_runtime_says_so() {
    futures::executor::block_on(sleep(ms(1)));
}

/// A loaded machine delays any one sleep, but only rounding delays them all.
#[test]
fn real_sleeps_are_not_rounded_up_to_a_millisecond() -> Outcome {
    let runtime = real(1);
    let sleeper = runtime.spawn(async {
        loop {
            let start = Instant::now();
            sleep(SHORT[2]).await;
            if start.elapsed() < Duration::from_micros(900) {
                break;
            }
        }
    })?;
    Ok(sleeper.blocking()?)
}

#[test]
fn the_longest_duration_means_never_for_quanta_restarts_and_locks() -> Outcome {
    let never = Duration::MAX;
    let policies: [Box<dyn Policy>; 4] = [
        policy::RoundRobin::new().quantum(never).into(),
        policy::Stride::new().quantum(never).into(),
        policy::Lottery::new().quantum(never).into(),
        policy::RealRate::new().quantum(never).into(),
    ];
    for policy in policies {
        let sim = sim_with(Runtime::builder().policy(policy));
        sim.run_to(1);
        let jobs = [sim.spawn(sim.job("job", 100))?, sim.spawn(sim.job("job", 100))?];
        assert_eq!(sim.run(), "job@101 job@201", "{}", sim.policy_name());
        assert!(jobs.iter().all(|job| job.is_finished()));
    }
    let sim = sim();
    sim.run_to(1);
    let restart = Restart::times(usize::MAX).within(never).back_off(never, never);
    let failing = sim.thread("t").spawn_supervised(restart, || Err::<Inspector, _>("no".into()))?;
    let waiter = sim.spawn(async move { Semaphore::new(0).wait().timeout(never).await })?;
    let (_port, failing) = failing.split();
    sim.run();
    assert!(!failing.is_finished() && !waiter.is_finished());
    Ok(())
}

#[cool_jazz::test]
async fn an_interval_stays_in_phase_and_counts_what_it_skips() {
    time::sleep(ms(3)).await;
    let (mut interval, mut ticks) = (time::interval(ms(10)), Vec::new());
    for pause in [4, 35, 0, 0] {
        let tick = interval.tick().await;
        ticks.push((time::now(), tick.time(), tick.skipped()));
        time::sleep(ms(pause)).await;
    }
    assert_eq!(
        ticks,
        [(at(3), at(3), 0), (at(13), at(13), 0), (at(48), at(43), 2), (at(53), at(53), 0)]
    );
    assert!(time::timeout(ms(5), interval.tick()).await.is_err());
    assert_eq!(interval.tick().await.time(), at(63));
}

//! What travels with a message, and the caps on it.

use std::time::Duration;

use cool_jazz::time::{self, Time};
use cool_jazz::trace::Recorder;
use cool_jazz::{Flow, Handle, Port, Result, Runtime, policy};
use cool_jazz_remote::transport::Memory;
use cool_jazz_remote::{Link, Server};
use serde_bytes::ByteBuf;

use crate::networks::{DelayedNetwork, SlowNetwork};
use crate::support::*;

/// Describes each message's constraint, with the milliseconds that remain.
fn inspector(runtime: &Handle) -> Result<(Log<String>, Port<ByteBuf>)> {
    let log = Log::new();
    let thread =
        runtime.thread("inspector").spawn_fn(log.clone(), async |log, _: ByteBuf, cx| {
            let it = cx.constraint();
            let millis = |time: Time| (time.as_nanos() / 1_000_000) as i64;
            let parts = [
                it.deadline().map(|due| format!("in {}", millis(due) - millis(time::now()))),
                it.priority().map(|priority| format!("priority {priority}")),
                it.cost().map(|cost| format!("cost {cost:?}")),
                it.label().map(|label| format!("{label:?}")),
                cx.is_barrier().then(|| "barrier".to_owned()),
            ];
            log.push(parts.into_iter().flatten().collect::<Vec<_>>().join(", "));
            Ok(Flow::Continue)
        })?;
    Ok((log, thread.port()))
}

#[test]
fn a_constraint_arrives_as_it_was_sent_and_gains_nothing() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let (log, port) = inspector(&current_runtime())?;
        let port = pair.export_and_import("inspector", port).await?;
        time::sleep(ms(100)).await;
        // A large message takes another path through the server.
        for size in [1, 100_000] {
            let send = || port.send(random_bytes(size));
            send().deadline(ms(7)).priority(-3).cost(ms(2)).label("a\nb").barrier().await?;
            send().await?;
            send().deadline(time::now() - ms(5)).await?;
            send().deadline(Duration::MAX).priority(i32::MAX).await?;
            let all = r#"in 7, priority -3, cost 2ms, "a\nb", barrier"#;
            assert_eq!(log.take(4).await, [all, "", "in -5", "priority 2147483647"]);
            send().overtake().await?;
            assert_eq!(log.take(1).await, ["barrier"]);
        }
        Ok(())
    })
}

#[test]
fn a_link_made_by_an_urgent_task_does_not_pass_its_urgency_on() -> TestResult {
    simulate(async {
        let pair = current_runtime()
            .task("urgent")
            .priority(9)
            .label("mine")
            .spawn(Pair::new())?
            .await??;
        let (log, port) = inspector(&current_runtime())?;
        let port = pair.export_and_import("inspector", port).await?;
        port.send(random_bytes(1)).await?;
        let inherits = current_runtime().task("sender").priority(4).deadline(ms(9));
        inherits.spawn(async move { port.send(random_bytes(1)).await })?.await??;
        assert_eq!(log.take(2).await, ["", "in 9, priority 4"]);
        Ok(())
    })
}

#[test]
fn the_clocks_need_not_agree() -> TestResult {
    let (ahead, behind, memory) = (simulation(), simulation(), Memory::new());
    ahead.run_until(Duration::from_secs(86_400))?;
    let (log, port) = inspector(&behind)?;
    let server = Server::new(&behind, config())?;
    server.export("inspector", port)?;
    behind.block_on(server.listen(memory.clone()))??;
    ahead.spawn(async {
        let link = Link::connect(&current_runtime(), memory, config()).await?;
        link.import("inspector").await?.send(random_bytes(1)).deadline(ms(20)).await?;
        TestResult::Ok(())
    })?;
    for sim in [&ahead, &behind].repeat(10) {
        sim.run_until(Duration::ZERO)?;
    }
    assert_eq!(log.len(), 1);
    assert_eq!(behind.block_on(log.take(1))?, ["in 20"]);
    Ok(())
}

#[test]
fn the_time_of_a_long_transfer_is_taken_off() -> TestResult {
    simulate(async {
        let pair = Pair::over(SlowNetwork::default(), config()).await?;
        let (log, port) = inspector(&current_runtime())?;
        let port = pair.export_and_import("inspector", port).await?;
        port.send(random_bytes(1_000_000)).deadline(ms(1500)).await?;
        let left: u32 = log.take(1).await[0].strip_prefix("in ").unwrap().parse()?;
        // It takes a second, of which a window's worth is spent after the deadline has left.
        assert!((500..660).contains(&left), "{left}");
        Ok(())
    })
}

#[test]
fn network_latency_is_taken_off_as_it_changes() -> TestResult {
    simulate(async {
        let network = DelayedNetwork::default();
        network.set_delay(40);
        let pair = Pair::over(network.clone(), config()).await?;
        let (log, port) = inspector(&current_runtime())?;
        let port = pair.export_and_import("inspector", port).await?;
        for (next, left) in [(130, "in 60"), (10, "in -30"), (0, "in 90")] {
            port.send(random_bytes(1)).deadline(ms(100)).await?;
            assert_eq!(log.take(1).await, [left]);
            network.set_delay(next);
            time::sleep(ms(5000)).await;
        }
        Ok(())
    })
}

#[test]
fn a_server_caps_what_a_peer_claims() -> TestResult {
    simulate(async {
        let pair = Pair::over(Memory::new(), config().max_priority(2).min_deadline(ms(10))).await?;
        let (log, port) = inspector(&current_runtime())?;
        let port = pair.export_and_import("inspector", port).await?;
        port.send(random_bytes(1)).priority(99).deadline(Time::ZERO).await?;
        port.send(random_bytes(100_000)).priority(99).deadline(ms(1)).await?;
        port.send(random_bytes(1)).priority(1).deadline(ms(30)).await?;
        let capped = "in 10, priority 2";
        assert_eq!(log.take(3).await, [capped, capped, "in 30, priority 1"]);
        Ok(())
    })
}

#[test]
fn an_urgent_call_preempts_work_unless_that_is_above_the_cap() -> TestResult {
    for (config, took) in [(config(), 0), (config().max_priority(4), 100)] {
        simulate(async {
            let pair = Pair::over(Memory::new(), config).await?;
            current_runtime().task("hog").priority(5).spawn(time::work(ms(101)))?;
            time::sleep(ms(1)).await;
            let start = time::now();
            pair.service.call(|reply| Request::Double(1, reply)).priority(6).await?;
            assert_eq!(time::now() - start, ms(took));
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_connection_misses_no_deadline_of_its_own() -> TestResult {
    let (folder, sim) = (tempfile::tempdir()?, simulation());
    let recording = Recorder::on_miss(folder.path().join("trace")).start(&sim)?;
    sim.block_on(async {
        let pair = Pair::new().await?;
        time::sleep(ms(100)).await;
        pair.link.close().await;
        pair.server.close().await;
        time::sleep(ms(10_000)).await;
        TestResult::Ok(())
    })??;
    assert_eq!(recording.finish()?.dumps, 0);
    Ok(())
}

#[test]
fn a_connection_is_read_ahead_of_every_deadline() -> TestResult {
    let _watchdog = watchdog();
    let sim = Runtime::builder().processors(1).policy(policy::by_name("edf")?).simulate(1)?;
    let pair = sim.block_on(Pair::new())??;
    sim.task("hog").deadline(ms(200)).spawn(time::work(ms(100)))?;
    let call = sim.task("caller").deadline(ms(50)).spawn(async move {
        time::sleep(ms(1)).await;
        pair.service.call(|reply| Request::Double(1, reply)).await.map(|_| time::now())
    })?;
    assert_eq!(sim.block_on(call)???, Time::ZERO + ms(1));
    Ok(())
}

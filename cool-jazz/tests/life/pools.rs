use cool_jazz::mailbox::Late;
use cool_jazz::thread::Restart;
use cool_jazz::{Context, Flow, Handler, Result, Runtime, Simulation, time};

use crate::stage::*;
use crate::support::*;

fn wide() -> Rig<Simulation> {
    sim_with(Runtime::builder().processors(4))
}

/// What happens within one instant on several processors has no order.
fn sorted(log: &str) -> String {
    let mut notes: Vec<_> = log.split(' ').collect();
    notes.sort_unstable();
    notes.join(" ")
}

#[test]
fn workers_share_one_mailbox_and_are_all_given_back() -> Outcome {
    let sim = wide();
    let pool = sim.thread("pool").spawn_pool(2, Restart::NEVER, sim.stages(3))?;
    send_all(&pool.port(), &["a", "b", "c", "d", "e"]);
    assert_eq!(sim.block_on(pool.join())??.len(), 2);
    assert_eq!(sorted(&sim.log.take()), "Drained Drained a@3 b@3 c@6 d@6 e@9");
    Ok(())
}

#[test]
fn a_message_stays_under_the_mailboxs_rules_until_a_worker_is_free() -> Outcome {
    let sim = wide();
    let pool = sim.logging(sim.thread("pool")).by_urgency().late(Late::Expire);
    let port = pool.spawn_pool(1, Restart::NEVER, sim.stages(3))?.port();
    send_all(&port, &["a", "lax", "flushed"]);
    port.send("urgent").priority(1).release(at(2)).try_now()?;
    port.send("expired").release(at(1)).deadline(at(2)).try_now()?;
    sim.run_to(1);
    port.flush(|&order| order == "flushed");
    assert_eq!(sim.run(), "flushed:Flushed expired:Expired a@3 urgent@6 lax@9");
    Ok(())
}

#[test]
fn a_queued_message_lifts_the_busy_workers() -> Outcome {
    let sim = sim();
    let port = sim.thread("pool").spawn_pool(1, Restart::NEVER, sim.stages(3))?.port();
    send_all(&port, &["lax"]);
    sim.run_to(1);
    sim.task("medium").priority(1).spawn(sim.job("medium", 20))?;
    port.send("urgent").priority(2).release(at(5)).try_now()?;
    assert_eq!(sim.run(), "lax@7 urgent@10 medium@26");
    Ok(())
}

#[test]
fn a_barrier_is_handled_alone() -> Outcome {
    let sim = wide();
    let port = sim.thread("pool").spawn_pool(3, Restart::NEVER, sim.stages(2))?.port();
    send_all(&port, &["a"]);
    port.send("barrier").barrier().try_now()?;
    send_all(&port, &["c", "d"]);
    assert_eq!(sorted(&sim.run()), "a@2 barrier@4 c@6 d@6");
    Ok(())
}

#[test]
fn a_worker_is_restarted_and_its_last_failure_ends_the_pool() -> Outcome {
    let sim = wide();
    let pool = sim.logging(sim.thread("pool")).spawn_pool(1, Restart::times(1), sim.stages(1))?;
    let port = pool.port();
    send_all(&port, &["panic", "a", "fail", "b"]);
    let error = sim.block_on(pool.join())?.unwrap_err();
    assert_eq!(error.to_string(), "thread \"pool\" failed: on order");
    assert_eq!((sim.log.take().as_str(), port.dropped()), ("a@2 Failed b:Ended", 1));
    Ok(())
}

#[test]
fn the_pools_control_covers_its_workers() -> Outcome {
    let sim = wide();
    let pool = sim.logging(sim.thread("pool")).spawn_pool(2, Restart::NEVER, sim.stages(4))?;
    send_all(&pool.port(), &["a", "b", "c"]);
    sim.run_to(1);
    pool.control().suspend();
    assert_eq!(sim.run_to(10), "");
    pool.control().terminate();
    assert_eq!(sorted(&sim.run()), "abort abort c:Ended");
    Ok(())
}

#[test]
fn a_pool_with_no_worker_is_refused() {
    let sim = sim();
    let error = sim.thread("pool").spawn_pool(0, Restart::NEVER, sim.stages(0)).unwrap_err();
    assert_eq!(error.to_string(), "the pool \"pool\" needs a worker");
}

#[test]
fn every_message_is_handled_once_on_real_processors() -> Outcome {
    let runtime = real(2);
    let pool =
        runtime.thread("pool").capacity(4).spawn_pool(3, Restart::NEVER, runtime.stages(0))?;
    (0..2_000).try_for_each(|_| pool.port().send("m").blocking())?;
    pool.join().blocking()?;
    assert_eq!(runtime.log.take().matches("m@").count(), 2_000);
    Ok(())
}

#[test]
fn a_barrier_that_waits_for_the_workers_is_undelivered_if_the_pool_is_terminated() -> Outcome {
    let sim = wide();
    let pool = sim.logging(sim.thread("pool")).spawn_pool(2, Restart::NEVER, sim.stages(4))?;
    send_all(&pool.port(), &["a"]);
    pool.port().send("barrier").barrier().try_now()?;
    sim.run_to(1);
    pool.control().terminate();
    assert_eq!(sorted(&sim.run()), "abort abort barrier:Ended");
    assert_eq!(pool.port().dropped(), 1);
    Ok(())
}

#[test]
fn a_barrier_that_waits_for_the_workers_is_undelivered_if_the_runtime_is_dropped() -> Outcome {
    let sim = wide();
    let port = sim.logging(sim.thread("pool")).spawn_pool(2, Restart::NEVER, sim.stages(4))?.port();
    port.send("a").try_now()?;
    port.send("barrier").barrier().try_now()?;
    assert_eq!(sim.run_to(1), "");
    let log = sim.log.clone();
    drop(sim);
    assert_eq!(sorted(&log.take()), "abort abort barrier:Ended");
    assert_eq!(port.dropped(), 1);
    Ok(())
}

#[test]
fn what_a_worker_saves_takes_room_in_the_pool_and_is_found_by_a_flush() -> Outcome {
    let sim = wide();
    let pool = sim.logging(sim.thread("pool")).capacity(2);
    let port = pool.spawn_pool(2, Restart::NEVER, sim.stages(1))?.port();
    send_all(&port, &["save", "save"]);
    sim.run();
    assert!(port.send("a").try_now().unwrap_err().is_full());
    sim.spawn(sim.sender(&port, "b"))?;
    assert_eq!(sim.run(), "");
    assert_eq!((port.flush(|&order| order == "saved"), port.dropped()), (2, 2));
    assert_eq!(sim.run(), "saved:Flushed saved:Flushed b@2");
    send_all(&port, &["c", "d"]);
    assert_eq!(sorted(&sim.run()), "c@3 d@3");
    Ok(())
}

#[test]
fn a_worker_that_replays_a_message_still_counts_as_one_for_a_barrier() -> Outcome {
    struct Replayer(Stage);

    impl Handler for Replayer {
        type Message = Order;

        async fn handle(&mut self, order: Order, cx: &mut Context<Order>) -> Result<Flow> {
            if order != "replay" {
                return self.0.handle(order, cx).await;
            }
            cx.save("later", "saved");
            assert!(time::timeout(ms(1), cx.receive()).await.is_err());
            cx.replay("later");
            Ok(Flow::Continue)
        }
    }

    let sim = wide();
    let stages = sim.stages(2);
    let pool = sim.thread("pool").spawn_pool(2, Restart::NEVER, move || stages().map(Replayer))?;
    send_all(&pool.port(), &["replay"]);
    assert_eq!(sim.run_to(10), "saved@3");
    send_all(&pool.port(), &["a"]);
    pool.port().send("barrier").barrier().try_now()?;
    send_all(&pool.port(), &["b", "c"]);
    assert_eq!(sorted(&sim.run()), "a@12 b@16 barrier@14 c@16");
    Ok(())
}

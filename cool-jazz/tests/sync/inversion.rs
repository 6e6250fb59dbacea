//! An urgent thread waits only for the work that it depends on.

use std::sync::Arc;

use cool_jazz::section::Home;
use cool_jazz::sync::{RwLock, Semaphore};
use cool_jazz::{Flow, Reply, Runtime, Simulation, policy, time};

use crate::support::*;
use crate::tasks::*;

const PREEMPTIVE: [&str; 3] = ["fixed-priority", "edf", "priority-edf"];

fn under(name: &str) -> Rig<Simulation> {
    sim_with(Runtime::builder().policy(policy::by_name(name).unwrap()))
}

fn classic(policy: &str) -> String {
    let (sim, lock) = (under(policy), mutex("shared"));
    sim.ranked(("low", 0, 0), hold(&lock, 6));
    sim.ranked(("high", 4, 1), hold(&lock, 1));
    sim.ranked(("medium", 2, 2), work(30));
    sim.run()
}

#[test]
fn the_classic_inversion_is_bounded_by_the_critical_section() {
    for policy in PREEMPTIVE {
        assert_eq!(classic(policy), "low@6 high@7 medium@37", "{policy}");
    }
}

/// The holder has 17 tickets against the medium thread's 4.
#[test]
fn under_stride_a_waiter_lends_its_tickets() {
    assert_eq!(classic("stride"), "low@6 high@8 medium@37");
}

/// top -> mutex -> a -> call -> b -> full mailbox -> c -> read lock -> d -> join -> e
fn chain(policy: &str) -> String {
    let (sim, lock, table) = (under(policy), mutex("lock"), Arc::new(RwLock::new(())));
    let e = sim.ranked(("e", 0, 1), work(10));
    let read = table.clone();
    sim.ranked(("d", 0, 0), async move {
        let _reading = read.read().await;
        e.await.unwrap();
        work(1).await;
    });
    let c = sim.thread("c").capacity(1).spawn_fn(
        (table, sim.log.clone()),
        async |(table, log), is_first, _| {
            if is_first {
                time::sleep(at(1)).await;
                let _writing = table.write().await;
                work(1).await;
                log.stamp("c");
            }
            Ok(Flow::Continue)
        },
    );
    let c = c.unwrap().port();
    c.send(true).try_now().unwrap();
    sim.run_to(0);
    c.send(false).try_now().unwrap();
    let b =
        sim.thread("b").spawn_fn((c, sim.log.clone()), async |(c, log), reply: Reply<()>, _| {
            c.send(false).await?;
            work(1).await;
            log.stamp("b");
            reply.send(());
            Ok(Flow::Continue)
        });
    let (b, held) = (b.unwrap().port(), lock.clone());
    sim.ranked(("a", 0, 0), async move {
        let _guard = held.lock().await;
        b.call(|reply| reply).await.unwrap();
        work(1).await;
    });
    sim.ranked(("top", 6, 2), hold(&lock, 1));
    sim.ranked(("medium", 3, 3), work(50));
    sim.run()
}

#[test]
fn urgency_runs_down_a_chain_of_five_kinds_of_wait() {
    for policy in PREEMPTIVE {
        assert_eq!(chain(policy), "e@11 d@12 c@13 b@14 a@15 top@16 medium@66", "{policy}");
    }
}

#[test]
fn tickets_run_down_a_chain_of_five_kinds_of_wait() {
    assert_eq!(chain("stride"), "e@11 d@12 c@14 b@15 a@16 top@17 medium@66");
}

#[test]
fn a_callee_runs_at_its_callers_urgency_whatever_the_message_asks() -> Outcome {
    let sim = sim();
    let low =
        sim.thread("low").ignore_constraints().spawn_fn((), async |_, reply: Reply<()>, _| {
            work(3).await;
            reply.send(());
            Ok(Flow::Continue)
        })?;
    let low = low.port();
    sim.ranked(("high", 4, 0), async move { low.call(|reply| reply).await.unwrap() });
    sim.ranked(("medium", 2, 0), work(30));
    assert_eq!(sim.run(), "high@3 medium@33");
    Ok(())
}

#[test]
fn a_forwarded_request_takes_the_callers_urgency_along() -> Outcome {
    let sim = sim();
    let back =
        sim.thread("back").ignore_constraints().spawn_fn((), async |_, reply: Reply<()>, _| {
            work(3).await;
            reply.send(());
            Ok(Flow::Continue)
        })?;
    let front = sim.thread("front").spawn_fn(
        (back.port(), sim.log.clone()),
        async |(back, log), reply, cx| {
            cx.forward(back, reply).await?;
            work(1).await;
            log.stamp("front");
            Ok(Flow::Continue)
        },
    )?;
    let front = front.port();
    sim.ranked(("high", 4, 0), async move { front.call(|reply| reply).await.unwrap() });
    sim.ranked(("medium", 2, 0), work(30));
    assert_eq!(sim.run(), "high@3 medium@33 front@34");
    Ok(())
}

/// Low holds two locks from 0, and lets go of one at 4 and of the other 4 later. A probe of each
/// rank between those of the waiters shows whose urgency it has.
fn two_locks(releases_a_first: bool, high_gives_up_at: u64) -> String {
    let (sim, a, b) = (sim(), mutex("a"), mutex("b"));
    let (own_a, own_b) = (a.clone(), b.clone());
    sim.ranked(("low", 0, 0), async move {
        let (a, b) = (own_a.lock().await, own_b.lock().await);
        let (first, second) = if releases_a_first { (a, b) } else { (b, a) };
        work(4).await;
        drop(first);
        work(4).await;
        drop(second);
        work(4).await;
    });
    sim.ranked(("medium", 2, 1), hold(&b, 0));
    sim.ranked(("high", 4, 2), async move { drop(a.lock().timeout(at(high_gives_up_at)).await) });
    sim.ranked(("above-low", 1, 2), work(10));
    sim.ranked(("above-medium", 3, 2), work(10));
    sim.run()
}

#[test]
fn a_holder_has_the_urgency_of_its_most_urgent_remaining_waiter() {
    assert_eq!(two_locks(true, 99), "high@4 above-medium@14 medium@18 above-low@28 low@32");
    assert_eq!(two_locks(false, 99), "high@8 above-medium@18 medium@18 above-low@28 low@32");
    assert_eq!(two_locks(false, 3), "high@3 above-medium@13 medium@14 above-low@24 low@32");
}

#[test]
fn a_message_queued_at_a_waiter_lifts_the_holder() -> Outcome {
    let (sim, lock) = (sim(), mutex("lock"));
    sim.ranked(("low", 0, 0), hold(&lock, 5));
    let waiter =
        sim.thread("waiter").spawn_fn((lock, sim.log.clone()), async |(lock, log), name, _| {
            drop(lock.lock().await);
            log.stamp(name);
            Ok(Flow::Continue)
        })?;
    waiter.port().send("lax").priority(1).release(at(1)).try_now()?;
    sim.ranked(("medium", 2, 2), work(30));
    waiter.port().send("urgent").priority(4).release(at(10)).try_now()?;
    assert_eq!(sim.run(), "low@13 lax@13 urgent@13 medium@35");
    Ok(())
}

#[test]
fn every_reader_inherits_from_a_waiting_writer() {
    let (sim, table) = (sim(), Arc::new(RwLock::new(())));
    for name in ["r1", "r2", "r3"] {
        let table = table.clone();
        sim.ranked((name, 0, 0), async move {
            let _reading = table.read().await;
            time::sleep(at(2)).await;
            work(2).await;
        });
    }
    sim.ranked(("writer", 4, 1), async move { drop(table.write().await) });
    sim.ranked(("medium", 2, 1), work(30));
    assert_eq!(sim.run(), "r1@4 r2@6 r3@8 writer@8 medium@37");
}

#[test]
fn holders_of_permits_inherit_and_a_permit_can_change_hands() {
    let (sim, slots) = (sim(), Semaphore::new(1));
    let mut permit = slots.try_acquire().unwrap();
    sim.ranked(("low", 0, 0), async move {
        permit.adopt();
        work(5).await;
    });
    sim.ranked(("high", 4, 1), async move { drop(slots.acquire().await) });
    sim.ranked(("medium", 2, 1), work(30));
    assert_eq!(sim.run(), "low@5 high@5 medium@35");
}

#[test]
#[allow(unsafe_code)]
fn a_lifted_section_takes_its_shared_home_from_a_neighbour() -> Outcome {
    let (sim, lock) = (sim(), mutex("lock"));
    // SAFETY: these sections use no scoped thread-local.
    let pool = unsafe { Home::pool(&sim, 1) }?;
    let (held, log) = (lock.clone(), sim.log.clone());
    sim.thread::<()>("low").home(&pool).spawn_section(move |s| {
        let _guard = held.lock().blocking()?;
        s.wait(time::sleep(at(2)))?;
        s.wait(work(5))?;
        log.stamp("low");
        Ok(())
    })?;
    sim.thread::<()>("neighbour").home(&pool).priority(1).spawn_section(|s| {
        s.wait(time::sleep(at(1)))?;
        Ok(s.wait(work(4))?)
    })?;
    sim.ranked(("medium", 2, 2), work(30));
    sim.ranked(("high", 4, 3), hold(&lock, 0));
    assert_eq!(sim.run(), "low@8 high@8 medium@37");
    Ok(())
}

#[test]
fn forwarding_a_later_message_leaves_the_loan_of_a_caller_whose_reply_is_kept() -> Outcome {
    enum Order {
        Keep(Reply<()>),
        Pass,
        Answer,
    }

    let sim = sim();
    let state = (sim.worker(sim.thread("back"), 0), None);
    let front = sim.thread("front").spawn_fn(state, async |(back, kept), order, cx| {
        match order {
            Order::Keep(reply) => *kept = Some(reply),
            Order::Pass => cx.forward(back, "passed").await?,
            Order::Answer => kept.take().unwrap().send(()),
        }
        Ok(Flow::Continue)
    })?;
    let port = front.port();
    sim.ranked(("high", 4, 0), async move { port.call(Order::Keep).await.unwrap() });
    sim.ranked(("medium", 2, 2), work(30));
    sim.run_to(1);
    front.port().send(Order::Pass).try_now()?;
    assert_eq!(sim.run_to(3), "passed@1");
    front.port().send(Order::Answer).try_now()?;
    assert_eq!(sim.run(), "high@3 medium@32");
    Ok(())
}

//! Who gets a lock, and what becomes of a wait that is given up.

use std::sync::Arc;

use cool_jazz::sync::{RwLock, Semaphore};
use cool_jazz::time;
use futures::FutureExt;

use crate::support::*;
use crate::tasks::*;

#[test]
fn waiters_are_served_most_urgent_first_and_equals_in_order() {
    let (sim, lock) = (sim(), mutex("lock"));
    sim.ranked(("holder", 0, 0), sleep_with(&lock, 10));
    for waiter in [("a", 1, 1), ("b", 3, 2), ("c", 1, 3), ("d", 3, 4), ("e", 2, 5)] {
        sim.ranked(waiter, hold(&lock, 1));
    }
    assert_eq!(sim.run(), "holder@10 b@11 d@12 e@13 a@14 c@15");
}

#[test]
fn a_waiter_moves_when_its_urgency_changes() {
    let (sim, lock, outer) = (sim(), mutex("lock"), mutex("outer"));
    sim.ranked(("holder", 0, 0), sleep_with(&lock, 10));
    let demoted = sim.ranked(("demoted", 5, 1), hold(&lock, 1));
    sim.ranked(("plain", 2, 1), hold(&lock, 1));
    let (inner, held) = (hold(&lock, 1), outer.clone());
    sim.ranked(("lifted", 1, 2), async move {
        let _outer = held.lock().await;
        inner.await;
    });
    sim.ranked(("high", 4, 3), hold(&outer, 0));
    sim.run_to(5);
    demoted.control().set_priority(0);
    assert_eq!(sim.run(), "holder@10 lifted@11 high@11 plain@12 demoted@13");
}

#[test]
fn an_urgent_thread_that_locks_again_does_not_wait_for_a_lax_waiter() {
    let (sim, lock) = (sim(), mutex("lock"));
    let (first, second) = (sleep_with(&lock, 2), hold(&lock, 1));
    sim.ranked(("high", 4, 0), first.then(|()| second));
    sim.ranked(("low", 0, 1), hold(&lock, 10));
    assert_eq!(sim.run(), "high@3 low@13");
}

#[test]
fn a_waiter_that_goes_just_before_or_after_it_is_picked_passes_the_lock_on() {
    for is_picked in [false, true] {
        let (sim, lock) = (sim(), mutex("lock"));
        let guard = lock.try_lock().unwrap();
        let first = sim.ranked(("first", 2, 0), hold(&lock, 1));
        sim.ranked(("second", 1, 0), hold(&lock, 1));
        sim.run_to(1);
        let guard = (!is_picked).then_some(guard);
        first.control().terminate();
        assert_eq!(sim.run_to(2), if is_picked { "second@2" } else { "" });
        drop(guard);
        assert_eq!(sim.run(), if is_picked { "" } else { "second@3" });
        assert!(lock.try_lock().is_some());
    }
}

#[test]
fn a_timeout_around_the_instant_of_the_unlock_loses_no_wake() {
    for (limit, expected) in [(4, "first@4 holder@5 second@6"), (5, "first@5 holder@5 second@6")] {
        let (sim, lock) = (sim(), mutex("lock"));
        sim.ranked(("holder", 0, 0), sleep_with(&lock, 5));
        sim.ranked(("second", 1, 1), hold(&lock, 1));
        sim.ranked(("first", 2, 1), async move { drop(lock.lock().timeout(at(limit)).await) });
        assert_eq!(sim.run(), expected);
    }
}

#[test]
fn a_guard_may_outlive_the_thread_that_locked() -> Outcome {
    static LOCK: cool_jazz::sync::Mutex<u8> = cool_jazz::sync::Mutex::new(7).named("static");
    let sim = sim();
    let guard = sim.block_on(sim.spawn(LOCK.lock())?)??;
    sim.ranked(("waiter", 1, 0), async { assert_eq!(*LOCK.lock().await, 7) });
    assert_eq!(sim.run_to(3), "");
    drop(guard);
    assert_eq!(sim.run(), "waiter@3");
    Ok(())
}

#[test]
fn a_panic_unlocks_and_does_not_poison() {
    let (sim, lock) = (sim(), mutex("lock"));
    let held = lock.clone();
    let _doomed = sim.ranked(("doomed", 0, 0), async move {
        let _guard = held.lock().await;
        work(2).await;
        std::panic::resume_unwind(Box::new(()));
    });
    sim.ranked(("waiter", 1, 1), hold(&lock, 1));
    assert_eq!(sim.run(), "waiter@3");
}

fn read(table: &Arc<RwLock<()>>, millis: u64) -> impl Future<Output = ()> + use<> {
    let table = table.clone();
    async move {
        let _reading = table.read().await;
        time::sleep(ms(millis)).await;
    }
}

fn write(table: &Arc<RwLock<()>>, millis: u64) -> impl Future<Output = ()> + use<> {
    let table = table.clone();
    async move {
        let _writing = table.write().await;
        time::sleep(ms(millis)).await;
    }
}

#[test]
fn overlapping_urgent_readers_do_not_starve_a_lax_writer() {
    let (sim, table) = (sim(), Arc::default());
    sim.ranked(("writer", 0, 1), write(&table, 1));
    for reader in [("r1", 4, 0), ("r2", 4, 2), ("r3", 4, 3), ("r4", 4, 6)] {
        sim.ranked(reader, read(&table, 4));
    }
    assert_eq!(sim.run(), "r1@4 writer@5 r2@9 r3@9 r4@10");
}

#[test]
fn after_a_writer_only_the_readers_ahead_of_the_next_writer_enter() {
    let (sim, table) = (sim(), Arc::default());
    sim.ranked(("w1", 0, 0), write(&table, 5));
    sim.ranked(("lax", 1, 1), read(&table, 1));
    sim.ranked(("w2", 2, 2), write(&table, 1));
    sim.ranked(("urgent", 3, 3), read(&table, 1));
    assert_eq!(sim.run(), "w1@5 urgent@6 w2@7 lax@8");
}

#[test]
fn readers_behind_a_writer_that_gives_up_enter() {
    let (sim, table) = (sim(), Arc::new(RwLock::new(())));
    sim.ranked(("r1", 0, 0), read(&table, 10));
    sim.ranked(("r2", 0, 2), read(&table, 1));
    sim.ranked(("writer", 1, 1), async move {
        assert!(table.try_write().is_none() && table.try_read().is_some());
        assert!(table.write().timeout(at(4)).await.is_err());
    });
    assert_eq!(sim.run(), "writer@4 r2@5 r1@10");
}

#[test]
fn a_semaphore_lets_in_as_many_as_it_has_permits() {
    let (sim, slots) = (sim(), Semaphore::new(2));
    for user in [("a", 0, 0), ("b", 0, 1), ("c", 1, 2), ("d", 2, 3)] {
        let slots = slots.clone();
        sim.ranked(user, async move {
            let _permit = slots.acquire().await;
            time::sleep(ms(5)).await;
        });
    }
    assert_eq!(sim.run(), "a@5 b@6 d@10 c@11");
    assert_eq!(slots.available(), 2);
}

/// A cost for each pair of readers would outlast the watchdog.
#[test]
fn a_crowd_of_readers_is_let_in_and_sent_back_in_one_pass() -> Outcome {
    const READERS: i32 = 20_000;
    let (sim, table) = (sim(), Arc::new(RwLock::new(0)));
    let written = table.clone();
    sim.task("writer").priority(READERS).spawn(async move {
        for _ in 0..2 {
            let mut value = written.write().await;
            time::sleep(ms(1)).await;
            *value += 1;
        }
    })?;
    let reader = |priority| {
        let table = table.clone();
        sim.task("reader").priority(priority).spawn(async move { *table.read().await })
    };
    let readers: Vec<_> = (0..READERS).map(reader).collect::<Result<_, _>>()?;
    sim.run();
    for reader in readers {
        assert_eq!(sim.block_on(reader)??, 2);
    }
    Ok(())
}

#[test]
fn a_waiter_that_is_suspended_holds_up_neither_the_other_waiters_nor_newcomers() {
    let (sim, lock) = (sim(), mutex("lock"));
    sim.ranked(("holder", 0, 0), sleep_with(&lock, 5));
    let paused = sim.ranked(("paused", 3, 1), hold(&lock, 1)).control();
    sim.ranked(("waiter", 1, 2), hold(&lock, 1));
    sim.ranked(("newcomer", 1, 8), hold(&lock, 1));
    sim.run_to(3);
    paused.suspend();
    assert_eq!(sim.run_to(20), "holder@5 waiter@6 newcomer@9");
    paused.resume();
    assert_eq!(sim.run(), "paused@21");
}

#[test]
fn a_writer_that_is_suspended_holds_up_no_reader() {
    let (sim, lock) = (sim(), Arc::new(RwLock::new(())));
    let read = |name: &'static str, from, until| {
        let (lock, log) = (lock.clone(), sim.log.clone());
        sim.spawn(async move {
            time::sleep(at(from)).await;
            let _guard = lock.read().await;
            log.stamp(name);
            time::sleep(at(until)).await;
        })
    };
    for (name, from, until) in [("holder", 0, 5), ("waiter", 2, 6), ("newcomer", 8, 9)] {
        read(name, from, until).unwrap();
    }
    let log = sim.log.clone();
    let writer = sim.spawn(async move {
        time::sleep(at(1)).await;
        let _guard = lock.write().await;
        log.stamp("writer");
    });
    let writer = writer.unwrap().control();
    assert_eq!(sim.run_to(3), "holder@0");
    writer.suspend();
    assert_eq!(sim.run_to(20), "waiter@3 newcomer@8");
    writer.resume();
    assert_eq!(sim.run(), "writer@20");
}

#[test]
fn readers_do_not_starve_a_writer_of_the_lowest_priority() -> Outcome {
    let (sim, lock) = (sim(), Arc::new(RwLock::new(())));
    for from in [0, 5] {
        let lock = lock.clone();
        sim.spawn(async move {
            time::sleep(at(from)).await;
            loop {
                let _guard = lock.read().await;
                time::sleep(ms(10)).await;
            }
        })?;
    }
    sim.run_to(6);
    let log = sim.log.clone();
    sim.task("writer").priority(i32::MIN).spawn(async move {
        let _guard = lock.write().await;
        log.stamp("writer");
    })?;
    assert_eq!(sim.run_to(100), "writer@15");
    Ok(())
}

#[test]
fn a_wait_that_has_timed_out_has_left_the_line_though_it_is_kept() -> Outcome {
    let (sim, lock) = (sim(), mutex("lock"));
    sim.ranked(("holder", 0, 0), sleep_with(&lock, 5));
    sim.ranked(("next", 0, 3), hold(&lock, 1));
    sim.ranked(("quitter", 1, 1), async move {
        let mut wait = std::pin::pin!(lock.lock().timeout(at(2)));
        assert!(wait.as_mut().await.is_err());
        time::sleep(at(50)).await;
    });
    assert_eq!(sim.run(), "holder@5 next@6 quitter@50");
    Ok(())
}

//! Waits that have no holder.

use std::sync::Arc;

use cool_jazz::sync::{Barrier, Condvar, Mutex, Notifier, Semaphore, oneshot, watch};
use cool_jazz::{JoinHandle, Simulation};

use crate::support::*;
use crate::tasks::*;

#[test]
fn each_post_ends_one_wait_and_is_kept_until_then() {
    let (sim, signals) = (sim(), Semaphore::new(0));
    for waiter in [("lax", 0, 0), ("urgent", 2, 1), ("late", 3, 5)] {
        let signals = signals.clone();
        sim.ranked(waiter, async move { signals.wait().await });
    }
    sim.run_to(2);
    signals.post();
    assert_eq!(sim.run_to(3), "urgent@2");
    (0..3).for_each(|_| signals.post());
    assert_eq!((sim.run().as_str(), signals.available()), ("lax@3 late@5", 1));
}

type Monitor = Arc<(Mutex<u8>, Condvar)>;

fn consumer(
    sim: &Rig<Simulation>,
    who: (&'static str, u8, u64),
    monitor: &Monitor,
) -> JoinHandle<()> {
    let monitor = monitor.clone();
    sim.ranked(who, async move {
        let mut stock = monitor.0.lock().await;
        while *stock == 0 {
            stock = monitor.1.wait(stock).await;
        }
        *stock -= 1;
    })
}

#[test]
fn a_condition_wakes_the_most_urgent_waiter_or_all_and_is_not_remembered() {
    let (sim, monitor) = (sim(), Monitor::default());
    monitor.1.notify_one();
    for who in [("a", 1, 0), ("b", 3, 1), ("c", 2, 2)] {
        consumer(&sim, who, &monitor);
    }
    sim.run_to(3);
    *monitor.0.try_lock().unwrap() = 3;
    assert_eq!(sim.run_to(4), "");
    monitor.1.notify_one();
    assert_eq!(sim.run_to(5), "b@4");
    monitor.1.notify_all();
    assert_eq!(sim.run(), "c@5 a@5");
}

#[test]
fn a_notification_is_passed_on_if_its_waiter_goes_while_it_locks_again() {
    let (sim, monitor) = (sim(), Monitor::default());
    let first = consumer(&sim, ("first", 2, 0), &monitor);
    consumer(&sim, ("second", 1, 0), &monitor);
    sim.run_to(1);
    let mut stock = monitor.0.try_lock().unwrap();
    *stock = 1;
    monitor.1.notify_one();
    sim.run_to(2);
    first.control().terminate();
    drop(stock);
    assert_eq!(sim.run(), "second@2");
}

#[test]
fn a_barrier_opens_again_and_again_and_forgets_a_wait_that_timed_out() {
    let (sim, barrier) = (sim(), Arc::new(Barrier::new(2)));
    let early = barrier.clone();
    sim.ranked(
        ("quitter", 0, 0),
        async move { assert!(early.wait().timeout(at(1)).await.is_err()) },
    );
    for (who, is_last) in
        [(("a", 0, 2), false), (("b", 0, 3), true), (("c", 0, 4), false), (("d", 0, 6), true)]
    {
        let barrier = barrier.clone();
        sim.ranked(who, async move { assert_eq!(barrier.wait().await, is_last) });
    }
    assert_eq!(sim.run(), "quitter@1 b@3 a@3 d@6 c@6");
}

#[test]
fn a_one_shot_can_time_out_and_be_waited_for_again() -> Outcome {
    let (sim, (sender, mut receiver)) = (sim(), oneshot::channel());
    sim.ranked(("sender", 0, 5), async move { sender.send(7).unwrap() });
    assert!(sim.block_on(receiver.receive().timeout(at(1)))?.is_err());
    assert_eq!(sim.block_on(receiver)?, Ok(7));
    let (_, orphan) = oneshot::channel::<u8>();
    assert!(sim.block_on(orphan)?.is_err());
    let (unheard, _) = oneshot::channel();
    assert_eq!(unheard.send(3), Err(3));
    Ok(())
}

#[test]
fn a_watch_gives_each_receiver_the_latest_value_and_then_its_end() {
    let (sim, (sender, receiver)) = (sim(), watch::channel(0));
    for (who, cost) in [(("slow", 0, 0), 10), (("quick", 1, 0), 0)] {
        let (mut receiver, log) = (receiver.clone(), sim.log.clone());
        sim.ranked(who, async move {
            while let Ok(value) = receiver.changed().await {
                log.note(format!("{}{value}", who.0));
                work(cost).await;
            }
        });
    }
    for value in 1..=3 {
        sender.send(value);
        sim.run_until(at(value)).unwrap();
    }
    drop(sender);
    assert_eq!(sim.run(), "quick1 slow1 quick2 quick3 quick@3 slow3 slow@20");
    assert_eq!(receiver.get(), 3);
}

#[test]
fn notifications_coalesce() {
    let sim = sim();
    let (notifier, log) = (Notifier::new(&sim), sim.log.clone());
    let waiter = notifier.clone();
    sim.ranked(("waiter", 0, 0), async move {
        loop {
            waiter.notified().await;
            log.stamp("woken");
        }
    });
    (0..3).for_each(|_| notifier.notify());
    assert_eq!(sim.run_to(1), "woken@0");
    notifier.notify();
    assert_eq!(sim.run(), "woken@1");
}

#[test]
fn a_timed_wait_has_the_guard_back_and_takes_no_notification_once_it_has_given_up() -> Outcome {
    let (sim, monitor) = (sim(), Monitor::default());
    for (name, priority, patience) in [("hasty", 2, 2), ("patient", 1, 50)] {
        let (monitor, log) = (monitor.clone(), sim.log.clone());
        sim.task(name).priority(priority).spawn(async move {
            let (value, notified) =
                monitor.1.wait_timeout(monitor.0.lock().await, ms(patience)).await;
            log.stamp(format!("{name}:{}:{}", *value, notified.is_ok()));
        })?;
    }
    sim.spawn(async move {
        let mut value = monitor.0.lock().await;
        cool_jazz::time::sleep(ms(5)).await;
        *value = 7;
        monitor.1.notify_one();
    })?;
    assert_eq!(sim.run(), "hasty:7:false@5 patient:7:true@5");
    Ok(())
}

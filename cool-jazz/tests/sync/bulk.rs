//! Crowds of waiters cost no more for each than a few do, and no hold of the lock grows with them.

use std::pin::pin;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Wake, Waker};
use std::time::Duration;

use cool_jazz::sync::{Barrier, Condvar, Mutex, RwLock, Semaphore, watch};
use cool_jazz::thread::Control;
use cool_jazz::time::{self, Time};
use cool_jazz::{Constraint, Flow, JoinHandle, Reply, Result, Runtime, Simulation, policy, scope};
use cool_jazz_collections::count;
use futures::future::{BoxFuture, join, join_all, select};
use futures::stream::FuturesUnordered;
use futures::{FutureExt, StreamExt};

use crate::support::*;

const HOUR: u64 = 3_600_000;

/// Both are beyond the limits on holders and waits. `BULK_SIZE=30000` tries a larger crowd.
fn sizes() -> [usize; 2] {
    [1_000, std::env::var("BULK_SIZE").map_or(3_000, |size| size.parse().unwrap())]
}

#[track_caller]
fn scales_under(name: &str, run: impl Fn(&Rig<Simulation>, usize) -> Outcome) {
    let [small, large] = sizes().map(|size| {
        let sim = sim_with(Runtime::builder().policy(policy::by_name(name).unwrap()));
        let accesses = count::measure(|| {
            run(&sim, size).unwrap();
            sim.run();
        });
        (accesses.total / size as u64, accesses.longest_hold)
    });
    println!("under {name}: {small:?}, then {large:?}");
    // In a far larger crowd most accesses are beyond a collection's first page, and count as three.
    let factor = if sizes()[1] > 3 * sizes()[0] { 3 } else { 2 };
    assert!(large.0 <= factor * small.0, "for each, under {name}: {small:?}, then {large:?}");
    assert!(large.1 <= 2 * small.1.max(5_000), "at once, under {name}: {small:?}, then {large:?}");
}

#[track_caller]
fn scales(run: impl Fn(&Rig<Simulation>, usize) -> Outcome) {
    ["priority-edf", "stride"].into_iter().for_each(|name| scales_under(name, &run));
}

/// One task awaits all that `make` gives: as an equal, as more urgent, and with an urgency and a weight
/// that keep changing.
#[track_caller]
fn one_waiter_scales(
    make: impl Fn(&Rig<Simulation>, usize) -> Result<Vec<BoxFuture<'static, ()>>>,
) {
    let edf = [(0, false), (5, false), (5, true)].map(|case| ("priority-edf", case));
    for (policy, (priority, is_changing)) in edf.into_iter().chain([("stride", (5, true))]) {
        scales_under(policy, |sim, size| {
            let mut all = FuturesUnordered::from_iter(make(sim, size)?);
            let own = Arc::new(OnceLock::<Control>::new());
            let control = own.clone();
            let waiter = sim.task("waiter").priority(priority).spawn(async move {
                while all.next().await.is_some() {
                    if is_changing && all.len() % 32 == 0 {
                        let (control, level) = (control.get().unwrap(), all.len() / 32 % 2);
                        control.set_priority(5 + level as i32);
                        control.set_weight(1 + level as u32);
                    }
                }
            })?;
            own.get_or_init(|| waiter.control());
            Ok(sim.block_on(waiter)??)
        });
    }
}

fn sleepers(sim: &Simulation, size: usize) -> Vec<JoinHandle<()>> {
    Vec::from_iter((1..=size).map(|index| sim.spawn(time::sleep(ms(index as u64))).unwrap()))
}

#[test]
fn one_thread_joins_many() {
    one_waiter_scales(|sim, size| {
        Ok(sleepers(sim, size).into_iter().map(|job| job.map(drop).boxed()).collect())
    });
}

#[test]
fn one_thread_makes_many_calls() {
    for callees in [1, usize::MAX] {
        one_waiter_scales(|sim, size| {
            let ports = Vec::from_iter((0..size.min(callees)).map(|index| {
                let server = sim.thread("server").capacity(size).ignore_constraints();
                let server = server.spawn_fn(index as u64, async |index, reply: Reply<()>, _| {
                    time::sleep(ms(1 + *index)).await;
                    reply.send(());
                    Ok(Flow::Continue)
                });
                server.unwrap().port()
            }));
            let ports = ports.into_iter().cycle().take(size);
            Ok(ports.map(|port| async move { port.call(|it| it).await.unwrap() }.boxed()).collect())
        });
    }
}

#[test]
fn one_thread_sends_many_to_a_full_mailbox_and_they_stay_in_order() {
    one_waiter_scales(|sim, size| {
        let sink = sim.thread("sink").capacity(1).spawn_fn(0, async |next, index: usize, _| {
            assert_eq!(index, std::mem::replace(next, index + 1));
            time::sleep(ms(1)).await;
            Ok(Flow::Continue)
        })?;
        let send = |index| {
            let port = sink.port();
            async move { port.send(index).inherit_nothing().await.unwrap() }.boxed()
        };
        Ok((0..size).map(send).collect())
    });
}

#[test]
fn one_thread_shares_a_semaphore_among_many_futures() {
    one_waiter_scales(|_, size| {
        let slots = Semaphore::new(100);
        let user = |index| {
            let slots = slots.clone();
            async move {
                let _permit = slots.acquire().await;
                time::sleep(ms(1 + index as u64 % 7)).await;
            }
            .boxed()
        };
        Ok((0..size).map(user).collect())
    });
}

#[test]
fn a_timer_beside_many_joins() {
    for priority in [0, 5] {
        scales(|sim, size| {
            let mut all = FuturesUnordered::from_iter(sleepers(sim, size));
            let waiter = sim.task("waiter").priority(priority).spawn(async move {
                while !all.is_empty() {
                    let _ =
                        time::timeout(ms(50), async { while all.next().await.is_some() {} }).await;
                }
            })?;
            Ok(sim.block_on(waiter)??)
        });
    }
}

#[test]
fn many_joins_that_are_polled_directly_and_given_up() {
    scales(|sim, size| {
        let mut jobs = sleepers(sim, size + 1).split_off(1);
        sim.task("waiter").priority(5).spawn(async move {
            select(futures::future::select_all(&mut jobs), time::sleep(ms(1))).await;
            time::sleep(ms(HOUR)).await;
        })?;
        Ok(())
    });
}

/// Middling work must wait for all of them, and then for none once the wait has been given up.
#[test]
fn a_crowd_of_joins_stays_boosted_through_timers_and_changes_of_urgency() -> Outcome {
    for (limit, expected) in [(HOUR, "middle@2001"), (100, "middle@101")] {
        let sim = sim();
        let mut jobs = Vec::from_iter((0..2_000).map(|_| sim.spawn(time::work(ms(1))).unwrap()));
        let urgent = sim.task("urgent").priority(8).spawn(async move {
            let mut all = pin!(time::timeout(ms(limit), join_all(&mut jobs)));
            while time::timeout(ms(30), &mut all).await.is_err() {}
            time::sleep(ms(HOUR)).await;
        })?;
        sim.task("middle").priority(5).spawn(sim.job("middle", 1))?;
        sim.run_to(10);
        urgent.control().set_priority(9);
        assert_eq!(sim.run(), expected);
    }
    Ok(())
}

#[test]
fn an_urgent_waiter_comes_and_goes_at_a_semaphore_with_many_holders() {
    scales(|sim, size| {
        let slots = Semaphore::new(size);
        for index in 0..size {
            let slots = slots.clone();
            sim.spawn(async move {
                let _permit = slots.acquire().await;
                time::sleep(ms(2 + index as u64)).await;
            })?;
        }
        sim.run_to(1);
        sim.task("urgent").priority(5).spawn(async move {
            for _ in 0..size / 8 {
                slots.wait().await;
            }
        })?;
        Ok(())
    });
}

#[test]
fn a_writer_boosts_every_one_of_many_readers_in_turn() -> Outcome {
    let (sim, table) = (sim(), Arc::new(RwLock::new(())));
    for _ in 0..1_000 {
        let table = table.clone();
        sim.spawn(async move {
            let _reading = table.read().await;
            time::sleep(at(2)).await;
            time::work(ms(1)).await;
        })?;
    }
    sim.run_to(1);
    let log = sim.log.clone();
    sim.task("writer")
        .priority(9)
        .spawn(async move { table.write().map(|_| log.stamp("writer")).await })?;
    sim.task("middle").priority(5).spawn(sim.job("middle", 5))?;
    assert_eq!(sim.run(), "writer@1002 middle@1006");
    Ok(())
}

#[test]
fn many_readers_are_let_in_and_sent_back() {
    scales(|sim, size| {
        let table = Arc::new(RwLock::new(0));
        let written = table.clone();
        sim.task("writer").priority(9).spawn(async move {
            for _ in 0..2 {
                let _writing = written.write().await;
                time::sleep(ms(1)).await;
            }
        })?;
        for _ in 0..size {
            let table = table.clone();
            sim.spawn(async move { drop(table.read().await) })?;
        }
        Ok(())
    });
}

#[test]
fn crowds_of_readers_and_writers_exclude_each_other_in_real_time() -> Outcome {
    let (runtime, table) = (real(2), Arc::new(RwLock::new(AtomicUsize::new(0))));
    let user = |index: usize| {
        let table = table.clone();
        runtime.task("user").priority(index as i32 % 4).spawn(async move {
            for _ in 0..10 {
                if index.is_multiple_of(37) {
                    let readers = table.write().await;
                    time::sleep(ms(1)).await;
                    assert_eq!(readers.load(SeqCst), 0);
                } else if let Ok(readers) = table.read().timeout(ms(5 * index as u64)).await {
                    readers.fetch_add(1, SeqCst);
                    cool_jazz::yield_now().await;
                    readers.fetch_sub(1, SeqCst);
                }
            }
        })
    };
    let users: Vec<_> = (0..300).map(user).collect::<Result<_, _>>()?;
    users.iter().for_each(|user| user.control().suspend());
    users.iter().for_each(|user| user.control().resume());
    users.into_iter().try_for_each(JoinHandle::blocking)?;
    assert!(table.try_write().is_some());
    Ok(())
}

#[test]
fn a_watch_with_many_receivers() {
    scales(|sim, size| {
        let ((sender, receiver), seen) = (watch::channel(0), Arc::new(AtomicUsize::new(0)));
        for index in 0..size {
            let (mut receiver, seen) = (receiver.clone(), seen.clone());
            sim.task("receiver").priority(index as i32 % 3).spawn(async move {
                while receiver.changed().await.is_ok() {
                    seen.fetch_add(1, SeqCst);
                }
            })?;
        }
        for value in 1..3 {
            sim.run();
            sender.send(value);
        }
        sim.run();
        assert_eq!(seen.load(SeqCst), 2 * size);
        Ok(())
    });
}

#[test]
fn a_barrier_for_many_keeps_its_generations_apart() {
    scales(|sim, size| {
        let (barrier, arrived) = (Arc::new(Barrier::new(size)), Arc::new(AtomicUsize::new(0)));
        let party = |index| {
            let (barrier, arrived) = (barrier.clone(), arrived.clone());
            sim.task("party").priority(index as i32 % 3).spawn(async move {
                for round in 1..3 {
                    arrived.fetch_add(1, SeqCst);
                    barrier.wait().await;
                    assert!(arrived.load(SeqCst) >= round * size);
                }
            })
        };
        let parties: Vec<_> = (0..size).map(party).collect::<Result<_, _>>()?;
        parties.into_iter().try_for_each(|party| Ok(sim.block_on(party)??))
    });
}

/// Runs a closure when it is woken. Whoever wakes it stands still meanwhile, as if preempted.
struct OnWake(Box<dyn Fn() + Send + Sync>);

impl Wake for OnWake {
    fn wake(self: Arc<Self>) {
        self.0();
    }
}

#[test]
fn those_who_are_woken_wake_the_rest_while_the_waker_stands_still() -> Outcome {
    const WAITERS: usize = 1_000;
    let runtime = real(1);
    let monitor = Arc::new((Mutex::new(0), Condvar::new()));
    let (done, finished) = std::sync::mpsc::channel();
    let finished = std::sync::Mutex::new(finished);
    let stall = Waker::from(Arc::new(OnWake(Box::new(move || {
        // Those in its own piece are behind it.
        finished.lock().unwrap().iter().take(WAITERS - 100).for_each(drop);
    }))));
    let add_waiters = |total: usize| -> Outcome {
        let present = *monitor.0.lock().blocking()?;
        for _ in present..total {
            let (monitor, done) = (monitor.clone(), done.clone());
            runtime.spawn(async move {
                let mut count = monitor.0.lock().await;
                *count += 1;
                drop(monitor.1.wait(count).await);
                let _ = done.send(());
            })?;
        }
        while *monitor.0.lock().blocking()? < total {
            std::thread::yield_now();
        }
        Ok(())
    };
    add_waiters(1)?;
    let mut second = pin!(monitor.1.wait(monitor.0.lock().blocking()?));
    assert!(second.as_mut().poll(&mut Context::from_waker(&stall)).is_pending());
    add_waiters(WAITERS)?;
    monitor.1.notify_all();
    Ok(())
}

#[test]
fn a_signal_for_many_is_not_for_one_who_comes_while_they_are_being_woken() {
    let barrier: &Barrier = Box::leak(Box::new(Barrier::new(101)));
    let (late, wakes) =
        (Arc::new(std::sync::Mutex::new(Vec::new())), Arc::new(AtomicUsize::new(0)));
    let (own, count) = (late.clone(), wakes.clone());
    let waker = Waker::from(Arc::new(OnWake(Box::new(move || {
        let mut wait = Box::pin(barrier.wait());
        if wait.as_mut().now_or_never().is_none() {
            own.lock().unwrap().push(wait);
        }
        count.fetch_add(1, SeqCst);
    }))));
    let mut early = Vec::from_iter((0..100).map(|_| Box::pin(barrier.wait())));
    assert!(
        early.iter_mut().all(|it| it.poll_unpin(&mut Context::from_waker(&waker)).is_pending())
    );
    assert_eq!(barrier.wait().now_or_never(), Some(true));
    assert_eq!((wakes.load(SeqCst), late.lock().unwrap().len()), (100, 100));
    assert!(early.into_iter().all(|it| it.now_or_never() == Some(false)));
    assert!(late.lock().unwrap().iter_mut().all(|it| it.now_or_never().is_none()));
}

#[test]
fn many_suspended_waiters_ahead_of_many_others() {
    scales(|sim, size| {
        let (lock, sink) =
            (Arc::new(Mutex::new(())), sim.worker(sim.thread("sink").capacity(1), 0));
        let held = (lock.try_lock(), sink.reserve().try_now()?);
        let waiter = |index| {
            let (lock, sink) = (lock.clone(), sink.clone());
            let locking = async move { drop(lock.lock().await) };
            let waits = join(locking, async move { sink.send("").await.unwrap() });
            sim.task("waiter").priority(index as i32 % 2).spawn(waits).unwrap().control()
        };
        let waiters = Vec::from_iter((0..size).map(waiter));
        let urgent = || waiters.iter().skip(1).step_by(2);
        sim.run();
        urgent().for_each(Control::suspend);
        drop(held);
        assert_eq!(sim.run().matches('@').count(), size / 2);
        urgent().for_each(Control::resume);
        assert_eq!(sim.run().matches('@').count(), size / 2);
        Ok(())
    });
}

#[test]
fn a_thread_with_many_waits_is_suspended_and_resumed() {
    scales(|sim, size| {
        let (slots, order) = (Semaphore::new(0), Arc::new(AtomicUsize::new(0)));
        let waits = Vec::from_iter((0..size).map(|_| {
            let (slots, order) = (slots.clone(), order.clone());
            async move { slots.wait().map(|()| order.fetch_add(1, SeqCst)).await }
        }));
        let waiter = sim.spawn(join_all(waits))?;
        sim.run();
        (0..size / 2).for_each(|_| slots.post());
        waiter.control().suspend();
        assert_eq!(slots.available(), size / 2);
        waiter.control().resume();
        sim.run();
        (size / 2..size).for_each(|_| slots.post());
        assert!(sim.block_on(waiter)??[..size / 2].iter().all(|&turn| turn < size / 2));
        Ok(())
    });
}

#[test]
fn many_scopes_on_a_thread_whose_priority_changes() {
    scales(|sim, size| {
        let due = |index| Constraint::new().with_deadline(at(HOUR + index));
        let scopes = (0..size as u64).map(move |it| scope(due(it), time::sleep(ms(2 + it))));
        let task = sim.spawn(join_all(scopes))?;
        sim.run_to(1);
        task.control().set_priority(3);
        Ok(())
    });
}

#[test]
fn a_chain_that_grows_at_its_end() {
    fn link(left: usize) -> BoxFuture<'static, ()> {
        match left {
            0 => time::sleep(ms(1_000)).boxed(),
            _ => async move { cool_jazz::spawn(link(left - 1)).unwrap().await.unwrap() }.boxed(),
        }
    }
    scales(|sim, size| {
        let head = sim.task("head").priority(5).spawn(link(2 * size))?;
        sim.run_to(1);
        head.control().set_priority(6);
        Ok(())
    });
}

#[test]
fn a_chain_that_grows_at_its_head_beside_a_cycle() {
    let grow = |sim: &Rig<Simulation>, size: usize| {
        let slots = Semaphore::new(1);
        sim.spawn(
            async move { drop((slots.acquire().await, slots.wait().timeout(at(HOUR)).await)) },
        )?;
        let mut head = sim.spawn(time::sleep(ms(HOUR)))?;
        for index in 0..size {
            head = sim.task("link").priority(index as i32 / 400).spawn(head.map(drop))?;
            if index % 400 == 0 {
                sim.run_to(index as u64);
            }
        }
        Ok(())
    };
    scales_under("priority-edf", |sim, size| grow(sim, 6 * size));
    scales_under("stride", grow);
}

#[test]
fn a_deep_tree_under_an_urgent_root() {
    fn tree(first: usize, size: usize) -> BoxFuture<'static, ()> {
        let half = move |at, size| cool_jazz::spawn(tree(first + at, size)).unwrap();
        match size {
            0 | 1 => time::sleep(ms(2 + first as u64)).boxed(),
            _ => {
                async move { drop(join(half(0, size / 2), half(size / 2, size - size / 2)).await) }
                    .boxed()
            }
        }
    }
    scales(|sim, size| {
        let root = sim.task("root").priority(5).spawn(tree(0, size))?;
        sim.run_to(1);
        root.control().set_priority(6);
        Ok(())
    });
}

#[test]
fn a_long_cycle_is_named_in_full() -> Outcome {
    const PHILOSOPHERS: usize = 5_000;
    let (sim, forks) = (sim(), Arc::new(Vec::from_iter((0..PHILOSOPHERS).map(|_| Mutex::new(())))));
    for index in 0..PHILOSOPHERS {
        let forks = forks.clone();
        sim.spawn(async move {
            let _left = forks[index].lock().await;
            time::sleep(Duration::from_micros(1 + index as u64)).await;
            drop(forks[(index + 1) % PHILOSOPHERS].lock().await);
        })?;
    }
    sim.spawn(async {
        loop {
            time::sleep(ms(100)).await;
        }
    })?;
    let accesses = count::measure(|| {
        let text = sim.run_until(Time::NEVER).unwrap_err().to_string();
        assert_eq!(text.matches("is held by").count(), PHILOSOPHERS);
    });
    assert!(accesses.longest_hold < 20_000, "{accesses:?}");
    Ok(())
}

#[test]
fn the_oldest_hidden_holder_is_boosted_when_the_very_first_lets_go() -> Outcome {
    let (sim, table) = (sim(), Arc::new(RwLock::new(())));
    for index in 0..66 {
        let (table, job) = (table.clone(), sim.job(if index == 64 { "65th" } else { "66th" }, 1));
        sim.spawn(async move {
            let _reading = table.read().await;
            time::sleep(at(if (1..64).contains(&index) { 100 } else { 2 })).await;
            if index >= 64 {
                job.await;
            }
        })?;
    }
    sim.run_to(1);
    sim.task("writer").priority(9).spawn(async move { table.write().map(drop).await })?;
    sim.task("middle").priority(5).spawn(sim.job("middle", 5))?;
    assert_eq!(sim.run(), "65th@3 66th@4 middle@8");
    Ok(())
}

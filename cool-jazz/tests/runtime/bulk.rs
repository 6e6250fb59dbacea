//! Very many messages, inputs, senders or tickers at one mailbox. The work on them is counted, which
//! only a debug build does.

use std::error::Error;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::sync::{Arc, Mutex, mpsc};

use cool_jazz::thread::{Restart, ThreadBuilder, Unstarted};
use cool_jazz::time::Time;
use cool_jazz::{Context, Flow, Handler, Port, Result, Simulation};
use cool_jazz_collections::count::{Accesses, measure};

use crate::support::*;

const FEW: usize = 1_000;
const MANY: usize = 10_000;

/// Runs `case` at two sizes. No hold of the lock may touch every item, and the work for each must not
/// grow with their number.
#[track_caller]
fn check(case: impl Fn(&Rig<Simulation>, usize) -> Result<Accesses>) -> Outcome {
    let (few, many) = (case(&sim(), FEW)?, case(&sim(), MANY)?);
    assert!(many.longest_hold < 2 * MANY as u64, "{few:?} {many:?}");
    assert!(many.total <= few.total * (MANY / FEW * 4) as u64, "{few:?} {many:?}");
    Ok(())
}

fn unbounded(handle: &cool_jazz::Handle) -> ThreadBuilder<usize> {
    handle.thread("t").capacity(usize::MAX)
}

fn fill(port: &Port<usize>, count: usize) {
    (0..count).for_each(|number| port.send(number).try_now().unwrap());
}

/// Keeps what it is sent.
#[derive(Default)]
struct Collector(Vec<usize>);

impl Handler for Collector {
    type Message = usize;

    async fn handle(&mut self, number: usize, _: &mut Context<usize>) -> Result<Flow> {
        self.0.push(number);
        Ok(Flow::Continue)
    }
}

fn collected(sim: &Simulation, thread: Unstarted<usize>) -> Result<Vec<usize>> {
    Ok(sim.block_on(thread.spawn(Collector::default()).join())??.0)
}

fn counter() -> (Arc<AtomicUsize>, Arc<AtomicUsize>) {
    let counter = Arc::new(AtomicUsize::new(0));
    (counter.clone(), counter)
}

#[test]
fn a_thread_ends_with_a_backlog() -> Outcome {
    for is_started in [true, false] {
        check(|sim, size| {
            let (hooked, count) = counter();
            let hook = move |_, _| _ = count.fetch_add(1, SeqCst);
            let thread = unbounded(sim).on_undelivered(hook).prepare()?;
            let port = thread.port();
            fill(&port, size);
            (0..size).try_for_each(|number| port.send(number).release(at(5)).try_now())?;
            let accesses = measure(|| match is_started {
                true => {
                    thread.spawn(Collector::default()).control().terminate();
                    sim.run();
                }
                false => drop(thread),
            });
            assert_eq!((hooked.load(SeqCst), port.dropped()), (2 * size, 2 * size as u64));
            Ok(accesses)
        })?;
    }
    Ok(())
}

#[test]
fn a_runtime_is_dropped_with_a_backlog() -> Outcome {
    check(|_, size| {
        let (sim, (hooked, count)) = (sim(), counter());
        let hook = move |_, _| _ = count.fetch_add(1, SeqCst);
        let thread = unbounded(&sim).on_undelivered(hook).spawn(Collector::default())?;
        fill(&thread.port(), size);
        let accesses = measure(|| drop(sim));
        assert_eq!(hooked.load(SeqCst), size);
        Ok(accesses)
    })
}

#[test]
fn inputs_are_opened_and_dropped() -> Outcome {
    check(|sim, size| {
        let thread = unbounded(sim).prepare()?;
        let port = thread.port();
        let accesses = measure(|| {
            let open = |number| port.input(|it| it).on_end(number).open().unwrap();
            for input in Vec::from_iter((0..size).map(open)) {
                port.send(0).release(Time::NEVER).try_now().unwrap();
                input.send(0).release(Time::NEVER).try_now().unwrap();
            }
        });
        drop(port);
        assert!(collected(sim, thread)?.into_iter().eq(0..size));
        Ok(accesses)
    })
}

#[test]
fn a_thread_with_inputs_and_tickers_fails() -> Outcome {
    check(|sim, size| {
        let thread = unbounded(sim).spawn_fn((), async |_, _, _| Err("broken".into()))?;
        let port = thread.port();
        let inputs = Vec::from_iter((0..size).map(|_| port.input(|it| it).open().unwrap()));
        (0..size).try_for_each(|_| port.every(ms(9), |_| 0).start().map(drop))?;
        fill(&port, 1);
        let accesses = measure(|| drop(sim.run()));
        assert!(sim.block_on(thread.join())?.is_err());
        let knows_why =
            |input: &Port<usize>| input.send(0).try_now().unwrap_err().source().is_some();
        assert!(inputs.iter().all(knows_why));
        Ok(accesses)
    })
}

#[test]
fn tickers_are_stopped_one_by_one() -> Outcome {
    check(|sim, size| {
        let thread = unbounded(sim).prepare()?;
        let start = |_| thread.port().every(ms(9), |_| 0).start().unwrap();
        let tickers = Vec::from_iter((0..size).map(start));
        Ok(measure(|| tickers.iter().for_each(|ticker| ticker.stop())))
    })
}

#[test]
fn a_port_closes_on_those_who_wait_at_it() -> Outcome {
    check(|sim, size| {
        let (thread, (told, count)) = (sim.thread("t").capacity(1).prepare()?, counter());
        fill(&thread.port(), 1);
        for number in 0..2 * size {
            let (port, count) = (thread.port(), count.clone());
            sim.spawn(async move {
                match number % 2 {
                    0 => assert!(port.send(number).await.is_err()),
                    _ => port.closed().await,
                }
                count.fetch_add(1, SeqCst);
            })?;
        }
        sim.run();
        let accesses = measure(|| thread.port().close());
        sim.run();
        assert_eq!(told.load(SeqCst), 2 * size);
        Ok(accesses)
    })
}

#[test]
fn room_is_granted_past_suspended_senders() -> Outcome {
    check(|sim, size| {
        let thread = sim.thread("t").capacity(1).prepare()?;
        let port = thread.port();
        let permit = port.reserve().try_now()?;
        let sender = |number| {
            let port = thread.port();
            sim.spawn(async move { port.send(number).await.unwrap() }).unwrap().control()
        };
        let senders = Vec::from_iter((0..2 * size).map(sender));
        sim.run();
        senders[..size].iter().for_each(|sender| sender.suspend());
        let thread = thread.spawn(Collector::default());
        let accesses = measure(|| drop((drop(permit), sim.run())));
        senders[..size].iter().for_each(|sender| sender.resume());
        drop(port);
        assert!(sim.block_on(thread.join())??.0.into_iter().eq((size..2 * size).chain(0..size)));
        Ok(accesses)
    })
}

#[test]
fn a_backlog_behind_a_barrier_is_sorted_and_overtaken() -> Outcome {
    check(|sim, size| {
        let thread = unbounded(sim).by_urgency().spawn_fn(vec![], async |seen, number, cx| {
            if let Some(port) = cx.port().filter(|_| !cx.is_barrier()) {
                port.send(usize::MAX).overtake().try_now()?;
            }
            seen.push(number);
            Ok(Flow::Continue)
        })?;
        let port = thread.port();
        port.send(usize::MAX).barrier().try_now()?;
        (0..size).try_for_each(|number| port.send(number).priority(number as i32).try_now())?;
        let accesses = measure(|| drop(sim.run()));
        drop(port);
        let expected = (0..size).rev().flat_map(|number| [usize::MAX, number]);
        assert!(sim.block_on(thread.join())??.into_iter().eq(expected.chain([usize::MAX])));
        Ok(accesses)
    })
}

#[test]
fn a_backlog_is_passed_over_saved_and_replayed() -> Outcome {
    for configure in [|thread| thread, ThreadBuilder::by_urgency] {
        check(|sim, size| {
            let thread = configure(unbounded(sim)).spawn_fn(
                (vec![], size),
                async |(seen, size), first, cx| {
                    let size = *size;
                    seen.push(first);
                    if seen.len() == 1 {
                        cx.receive_if(|&number| number == size).await?;
                        for _ in 0..size / 2 {
                            let number = cx.receive().await.unwrap();
                            cx.save("later", number);
                        }
                        assert_eq!(cx.replay("later"), size / 2);
                    }
                    Ok(Flow::Continue)
                },
            )?;
            fill(&thread.port(), size + 1);
            let accesses = measure(|| drop(sim.run()));
            assert!(sim.block_on(thread.join())??.0.into_iter().eq(0..size));
            Ok(accesses)
        })?;
    }
    Ok(())
}

#[test]
fn a_thread_with_a_backlog_changes_its_priority() -> Outcome {
    check(|sim, size| {
        let thread = unbounded(sim).priority(2).by_urgency().spawn(Collector::default())?;
        fill(&thread.port(), size);
        thread.port().send(size).priority(1).try_now()?;
        let accesses = measure(|| thread.control().set_priority(0));
        assert!(sim.block_on(thread.join())??.0.into_iter().eq([size].into_iter().chain(0..size)));
        Ok(accesses)
    })
}

#[test]
fn a_backlog_and_its_waiting_senders_are_flushed() -> Outcome {
    check(|sim, size| {
        let thread = sim.thread("t").capacity(size).prepare()?;
        fill(&thread.port(), size);
        for number in size..2 * size {
            let port = thread.port();
            sim.spawn(async move { port.send(number).await.unwrap() })?;
        }
        sim.run();
        let accesses = measure(|| assert_eq!(thread.port().flush(|it| it % 2 == 1), size / 2));
        assert!(collected(sim, thread)?.into_iter().eq((0..2 * size).step_by(2)));
        Ok(accesses)
    })
}

#[test]
fn a_sender_waits_through_many_flushes() -> Outcome {
    for gives_up in [false, true] {
        check(|sim, size| {
            let thread = sim.thread("t").capacity(1).prepare()?;
            let (port, to) = (thread.port(), thread.port());
            fill(&port, 1);
            let sender = sim.spawn(async move { to.send(size).await.unwrap() })?;
            sim.run();
            let (alive, mut seen) = (Arc::new(()), vec![]);
            let accesses = measure(|| {
                for (number, alive) in (1..=size).zip(std::iter::repeat(alive.clone())) {
                    assert_eq!(port.flush(move |&it| (it, &alive).0 == number), 0);
                }
                gives_up.then(|| sender.control().terminate());
                drop(port);
                seen = collected(sim, thread).unwrap();
            });
            assert_eq!((seen, Arc::strong_count(&alive)), (vec![0], 1));
            Ok(accesses)
        })?;
    }
    Ok(())
}

#[test]
fn a_mailbox_with_many_inputs_fills_up_with_saved_messages() -> Outcome {
    check(|sim, size| {
        let thread = sim.thread("t").capacity(1).spawn_fn((), async |_, number: usize, cx| {
            cx.save("later", number);
            Ok(Flow::Continue)
        })?;
        let open = |_| thread.port().input(|it: usize| it).capacity(1).open().unwrap();
        for input in (0..size).map(open).chain([thread.port()]) {
            sim.spawn(async move { while input.send(0).await.is_ok() {} })?;
        }
        let mut stalled = String::new();
        let accesses = measure(|| drop(sim.run()));
        stalled.extend(sim.block_on(thread.join()).err().map(|error| error.to_string()));
        assert!(stalled.contains("is full of messages that it has saved"), "{stalled}");
        Ok(accesses)
    })
}

#[test]
fn a_large_pool_is_controlled_and_flushed() -> Outcome {
    check(|sim, size| {
        let pool =
            unbounded(sim).spawn_pool(size / 10, Restart::NEVER, || Ok(Collector::default()))?;
        sim.run();
        let accesses = measure(|| {
            pool.control().suspend();
            fill(&pool.port(), 3);
            assert_eq!(pool.port().flush(|&number| number == 1), 1);
            pool.control().resume();
        });
        let workers = sim.block_on(pool.join())??;
        assert_eq!(workers.iter().flat_map(|worker| &worker.0).sum::<usize>(), 2);
        Ok(accesses)
    })
}

#[test]
fn a_change_to_a_pool_does_one_piece_in_a_hold_and_not_one_for_each_worker() -> Outcome {
    struct Scoped;

    impl Handler for Scoped {
        type Message = usize;

        async fn handle(&mut self, _: usize, _: &mut Context<usize>) -> Result<Flow> {
            let scope = |_| cool_jazz::scope(Default::default(), std::future::pending::<()>());
            futures::future::join_all((0..60).map(scope)).await;
            Ok(Flow::Continue)
        }
    }

    let longest_hold = |workers| -> Result<u64> {
        let sim = sim();
        let pool = unbounded(&sim).spawn_pool(workers, Restart::NEVER, || Ok(Scoped))?;
        fill(&pool.port(), workers);
        sim.run();
        Ok(measure(|| pool.control().set_priority(3)).longest_hold)
    };
    let (one, many) = (longest_hold(1)?, longest_hold(100)?);
    assert!(many <= 4 * one, "{one} {many}");
    Ok(())
}

/// A destructor stands for a timer that fires while the backlog is dropped.
#[test]
fn an_urgent_thread_runs_between_the_pieces_of_a_termination() -> Outcome {
    let (runtime, (seen, was_seen)) = (real(1), mpsc::channel());
    let backlog = runtime.thread("lax").capacity(usize::MAX).prepare()?;
    let (port, watched) = (backlog.port(), backlog.port());
    let urgent =
        runtime.thread("urgent").priority(9).spawn_fn((watched, seen), async |it, (), _| {
            it.1.send(it.0.dropped())?;
            Ok(Flow::Continue)
        })?;
    let (to, has_run) = (urgent.port(), Arc::new(Mutex::new(None)));
    let result = has_run.clone();
    let first = on_drop(move || {
        to.send(()).try_now().unwrap();
        *result.lock().unwrap() = was_seen.recv().ok();
    });
    let messages = std::iter::once(first).chain((1..MANY).map(|_| on_drop(|| ())));
    messages.for_each(|message| assert!(port.send(message).try_now().is_ok()));
    port.send(on_drop(|| ())).overtake().try_now().map_err(|_| "it is open")?;
    backlog.spawn_fn((), async |_, _, _| Ok(Flow::Stop)).join().blocking()?;
    assert!(has_run.lock().unwrap().is_some_and(|dropped| dropped < 100));
    assert_eq!(port.dropped(), MANY as u64);
    Ok(())
}

/// The hook runs between two pieces, and holds the flush up there until the receiver has finished.
#[test]
fn a_receiver_gets_ahead_of_a_flush_and_still_nothing_unwanted() -> Outcome {
    for configure in [|thread| thread, ThreadBuilder::by_urgency] {
        let (runtime, (start, started)) = (real(1), mpsc::channel::<Box<dyn FnOnce() + Send>>());
        let started = Mutex::new(started);
        let hook = move |_, _| {
            let work = started.lock().unwrap().try_recv();
            work.into_iter().for_each(|work| work());
        };
        let thread = configure(unbounded(&runtime)).on_undelivered(hook).prepare()?;
        let (port, (done, is_done)) = (thread.port(), mpsc::channel());
        fill(&port, MANY + 1);
        start
            .send(Box::new(move || {
                thread.port().send(1).try_now().unwrap();
                thread.port().close();
                done.send(thread.spawn(Collector::default()).join().blocking()).unwrap();
            }))
            .map_err(|_| "the hook is alive")?;
        assert_eq!(port.flush(|number| number % 2 == 1), MANY / 2);
        assert!(is_done.recv()??.0.into_iter().eq((0..=MANY).step_by(2).chain([1])));
        assert_eq!(port.dropped(), MANY as u64 / 2);
    }
    Ok(())
}

#[test]
fn flushes_that_overlap_count_each_message_once() -> Outcome {
    let runtime = real(2);
    for _ in 0..5 {
        let thread = unbounded(&runtime).spawn(Collector::default())?;
        let port = thread.port();
        thread.control().suspend();
        fill(&port, MANY);
        let removed: usize = std::thread::scope(|scope| {
            let flushes = [2, 3, 5].map(|factor| {
                let (port, control) = (&port, thread.control());
                let has_begun = AtomicBool::new(false);
                scope.spawn(move || {
                    port.flush(move |number| {
                        (!has_begun.swap(true, SeqCst)).then(|| control.resume());
                        number % factor == 0
                    })
                })
            });
            flushes.into_iter().map(|flush| flush.join().unwrap()).sum()
        });
        assert_eq!(port.dropped(), removed as u64);
        drop(port);
        let seen = thread.join().blocking()?.0;
        assert!(seen.is_sorted() && seen.len() + removed == MANY);
        assert!([2, 3, 5].iter().any(|factor| seen.iter().all(|number| number % factor != 0)));
    }
    Ok(())
}

#[test]
fn a_predicate_may_flush_the_same_mailbox() -> Outcome {
    let sim = sim();
    let thread = unbounded(&sim).prepare()?;
    let again = thread.port().downgrade();
    fill(&thread.port(), FEW);
    thread.port().flush(move |&number| {
        (number == 0).then(|| again.upgrade().map(|port| port.flush(|number| number % 3 == 0)));
        number % 2 == 1
    });
    assert!(
        collected(&sim, thread)?.into_iter().eq((0..FEW).filter(|it| it % 2 == 0 && it % 3 != 0))
    );
    Ok(())
}

#[test]
fn the_ports_that_a_long_step_has_dropped_all_close() -> Outcome {
    let runtime = real(2);
    let thread = unbounded(&runtime).spawn(Collector::default())?;
    let inputs =
        Vec::from_iter((0..FEW).map(|_| thread.port().input(|it: usize| it).open().unwrap()));
    let (ended, has_ended) = mpsc::channel();
    let step = runtime.spawn(async move {
        drop(inputs);
        has_ended.recv()
    })?;
    thread.join().blocking()?;
    ended.send(())?;
    Ok(step.blocking()??)
}

/// `rival` is raised by the first piece, and yields to the end of the chain only if that is raised too.
#[test]
fn a_lax_caller_raises_a_long_chain_to_its_end_before_it_is_preempted() -> Outcome {
    use futures::channel::oneshot::channel;

    let policy = cool_jazz::policy::FixedPriority::new();
    let runtime = Rig::new(cool_jazz::Runtime::builder().processors(1).policy(policy).build()?);
    let ((start_end, end_starts), (start_rival, rival_starts)) = (channel(), channel());
    let (ends, ended) = counter();
    let mut chain = runtime.spawn(async move {
        end_starts.await.unwrap();
        ends.fetch_add(1, SeqCst);
    })?;
    for _ in 0..1_000 {
        chain = runtime.spawn(async move { chain.await.unwrap() })?;
    }
    let rival = runtime.spawn(async move {
        rival_starts.await.unwrap();
        cool_jazz::yield_now().await;
        ended.load(SeqCst) == 1
    })?;
    let head = runtime.spawn(futures::future::try_join(chain, rival))?;
    let control = head.control();
    runtime.spawn(async move {
        [start_rival, start_end].into_iter().for_each(|start| start.send(()).unwrap());
        control.set_priority(9);
    })?;
    let ((), has_ended) = head.blocking()??;
    // A page fault can cost the caller its processor all the same.
    assert!(has_ended || runtime.status().undeclared_blocks > 0);
    Ok(())
}

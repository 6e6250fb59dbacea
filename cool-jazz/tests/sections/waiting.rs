//! Waiting, receiving, sending and calling from synchronous code.

use std::future::pending;

use cool_jazz::section::{self, Section};
use cool_jazz::{Flow, Reply, Result, blocking, time};
use futures::channel::oneshot;

use crate::support::{Inspector, Outcome, at, describe, ms, real, sim};
use crate::worlds::{everywhere, pool};

#[test]
fn a_wait_ends_exactly_when_its_future_is_ready() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    sim.thread::<()>("section").spawn_section(move |s| {
        s.wait(time::sleep(ms(3)))?;
        log.stamp("slept");
        s.wait(time::work(ms(4)))?;
        log.stamp("worked");
        log.stamp(s.wait(time::timeout(ms(5), pending::<()>()))?.is_err());
        Ok(())
    })?;
    assert_eq!(sim.run(), "slept@3 worked@7 true@12");
    Ok(())
}

#[test]
fn a_waiting_section_takes_no_processor() -> Outcome {
    everywhere(async |runtime| {
        let (ask, asked) = oneshot::channel();
        let (answer, answered) = oneshot::channel();
        let section = runtime.thread::<()>("asks").priority(1).spawn_section(|s| {
            ask.send(6).unwrap();
            Ok(s.wait(answered)??)
        })?;
        runtime.spawn(async { answer.send(asked.await.unwrap() * 7) })?;
        assert_eq!(section.join().await?, 42);
        Ok(())
    })
}

#[test]
fn a_plain_kernel_thread_wakes_a_section() -> Outcome {
    let runtime = real(1);
    let echo = runtime.thread("echo").spawn_section(|s: &mut Section<Reply<()>>| {
        while let Some(reply) = s.receive()? {
            reply.send(());
        }
        Ok(())
    })?;
    (0..1000).try_for_each(|_| echo.port().call(|reply| reply).blocking())?;
    Ok(echo.join().blocking()?)
}

#[test]
fn receive_gives_every_message_in_order_and_then_none() -> Outcome {
    everywhere(async |runtime| {
        let section = runtime.thread("collect").capacity(2).spawn_section(|s| {
            let mut seen = Vec::new();
            while let Some(number) = s.receive()? {
                seen.push(number);
            }
            assert_eq!(s.receive()?, None);
            Ok(seen)
        })?;
        for number in 0..500 {
            section.port().send(number).await?;
        }
        assert_eq!(section.join().await?, Vec::from_iter(0..500));
        Ok(())
    })
}

#[test]
fn locals_survive_waits_deep_in_a_recursion() -> Outcome {
    fn reversed(s: &mut Section<char>) -> Result<String> {
        let Some(first) = s.receive()? else { return Ok(String::new()) };
        Ok(format!("{}{first}", reversed(s)?))
    }
    everywhere(async |runtime| {
        let section = runtime.thread("reverse").capacity(1).spawn_section(reversed)?;
        for letter in "stressed".chars() {
            section.port().send(letter).await?;
        }
        assert_eq!(section.join().await?, "desserts");
        Ok(())
    })
}

#[test]
fn the_context_receives_selectively() -> Outcome {
    everywhere(async |runtime| {
        let section = runtime.thread("picky").spawn_section(|s| {
            let even = section::wait(s.context().receive_if(|number: &u8| *number == 2))??;
            Ok([Some(even), s.receive()?, s.receive()?])
        })?;
        section.port().send(1).await?;
        section.port().send(2).await?;
        assert_eq!(section.join().await?, [Some(2), Some(1), None]);
        Ok(())
    })
}

#[test]
fn a_blocking_send_waits_for_room() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    let slow = sim.thread("slow").capacity(1).spawn_fn((), async |_, _: u8, _| {
        time::sleep(ms(10)).await;
        Ok(Flow::Continue)
    })?;
    let port = slow.port();
    sim.thread::<()>("sender").spawn_section(move |_| {
        for number in 0..3 {
            port.send(number).blocking()?;
            log.stamp(number);
        }
        port.reserve().blocking()?.send(3)?;
        log.stamp(3);
        Ok(())
    })?;
    assert_eq!(sim.run(), "0@0 1@0 2@10 3@20");
    Ok(())
}

#[test]
fn sections_call_and_join_each_other_on_any_homes() -> Outcome {
    everywhere(async |runtime| {
        for homes in [1, 2] {
            let pool = pool(runtime, homes);
            let double = runtime.thread::<(u32, Reply<u32>)>("double").home(&pool);
            let double = double.spawn_section(|s| {
                let mut calls = 0;
                while let Some((number, reply)) = s.receive()? {
                    reply.send(2 * number);
                    calls += 1;
                }
                Ok(calls)
            })?;
            let caller = runtime.thread::<()>("caller").home(&pool).spawn_section(|_| {
                let mut sum = 0;
                for number in 1..=100 {
                    sum += double.port().call(|reply| (number, reply)).blocking()?;
                }
                Ok((sum, double.join().blocking()?))
            })?;
            assert_eq!(caller.join().await?, (10_100, 100));
        }
        Ok(())
    })
}

#[test]
fn what_a_section_sends_inherits_from_the_message_in_hand() -> Outcome {
    let sim = sim();
    let (log, next) = (sim.log.clone(), sim.thread("next").spawn(Inspector(sim.log.clone()))?);
    let relay = sim.thread("relay").spawn_section(move |s| {
        while let Some(name) = s.receive()? {
            log.stamp(describe("in", &s.context().constraint()));
            next.port().send(name).blocking()?;
        }
        Ok(())
    })?;
    relay.port().send("out").deadline(at(9)).priority(2).try_now()?;
    assert_eq!(sim.run(), "in(d9,p2)@0 out(d9,p2)@0");
    relay.port().send("out").try_now()?;
    assert_eq!(sim.run(), "in()@0 out()@0");
    Ok(())
}

#[test]
fn an_error_reaches_the_joiner_and_closes_the_mailbox() -> Outcome {
    everywhere(async |runtime| {
        let section = runtime.thread("parse").spawn_section(|_| Ok("x".parse::<u8>()?))?;
        let (port, end) = section.split();
        let error = end.await.unwrap_err().to_string();
        assert_eq!(error, "thread \"parse\" failed: invalid digit found in string");
        assert!(port.send(()).await.unwrap_err().is_closed());
        Ok(())
    })
}

#[test]
fn a_section_can_wait_inside_a_declared_blocking_call() -> Outcome {
    everywhere(async |runtime| {
        let pool = pool(runtime, 1);
        let start = |millis| {
            runtime.thread::<()>("nested").home(&pool).spawn_section(move |s| {
                (0..5).try_for_each(|_| blocking(|| s.wait(time::sleep(ms(millis)))))?;
                Ok(millis)
            })
        };
        let (a, b) = (start(1)?, start(2)?);
        assert_eq!((a.join().await?, b.join().await?), (1, 2));
        Ok(())
    })
}

#[test]
fn outside_a_section_a_wait_sleeps() -> Outcome {
    let runtime = real(1);
    let outer = runtime.spawn(async { section::wait(cool_jazz::spawn(async { 7 }).unwrap()) })?;
    assert_eq!(section::wait(outer)????, 7);
    Ok(())
}

#[test]
fn a_wait_inside_a_wait_does_not_use_up_the_wake_of_the_outer_one() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    sim.thread::<()>("section").spawn_section(move |s| {
        let inner = async { section::wait(time::sleep(ms(50))) };
        s.wait(futures::future::join(time::sleep(ms(10)), inner))?.1?;
        log.stamp("both");
        Ok(())
    })?;
    assert_eq!(sim.run(), "both@50");
    Ok(())
}

#[test]
fn another_runtime_can_be_waited_for_inside_a_blocking_call() -> Outcome {
    fn library() -> cool_jazz::Result<u32> {
        let other = cool_jazz::Runtime::builder().build()?;
        let answer = other.block_on(async {
            time::sleep(ms(1)).await;
            cool_jazz::Result::<_>::Ok(cool_jazz::spawn(async { 42 })?.await?)
        });
        other.shutdown(std::time::Duration::from_secs(50))?;
        answer
    }
    everywhere(async |runtime| {
        assert_eq!(runtime.spawn(async { cool_jazz::blocking(library) })?.await??, 42);
        assert_eq!(cool_jazz::section(|_| cool_jazz::blocking(library)).await?, 42);
        assert_eq!(cool_jazz::blocking(library)?, 42);
        assert!(runtime.spawn(async { library() })?.await.unwrap_err().is_panic());
        Ok(())
    })
}

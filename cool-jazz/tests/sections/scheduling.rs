//! A section is scheduled, preempted and blocked like any thread, except beside its neighbours.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};

use cool_jazz::section::Home;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Port, Runtime, Simulation, blocking, preemption, time};

use crate::support::{Outcome, Rig, at, ms, real, sim, sim_with};
use crate::worlds::{eventually, everywhere, kernel_thread, pool};

/// Starts a section that computes for `cost` milliseconds a message, and then stamps it.
fn worker(sim: &Rig<Simulation>, home: Option<&Home>, cost: u64) -> Port<&'static str> {
    let (log, thread) = (sim.log.clone(), sim.thread("worker"));
    let section = home.into_iter().fold(thread, ThreadBuilder::home).spawn_section(move |s| {
        while let Some(job) = s.receive()? {
            s.wait(time::work(ms(cost)))?;
            log.stamp(job);
        }
        Ok(())
    });
    section.unwrap().port()
}

/// Computes without ever waiting, until `flag` is raised.
fn spin_until(flag: &AtomicBool) {
    while !flag.load(SeqCst) {
        std::hint::spin_loop();
    }
}

#[test]
fn sections_and_handlers_preempt_each_other_by_deadline() -> Outcome {
    let sim = sim();
    let (lax, urgent) = (worker(&sim, None, 10), worker(&sim, None, 1));
    let handler = sim.worker(sim.thread("handler"), 4);
    lax.send("lax").deadline(at(50)).try_now()?;
    handler.send("handler").release(at(2)).deadline(at(20)).try_now()?;
    urgent.send("urgent").release(at(3)).deadline(at(5)).try_now()?;
    assert_eq!(sim.run(), "urgent@4 handler@7 lax@15");
    Ok(())
}

#[test]
fn a_shared_home_runs_the_most_urgent_first_and_equals_in_order() -> Outcome {
    let sim = sim();
    let pool = pool(&sim, 1);
    let jobs = [("d", 40), ("b1", 20), ("a", 10), ("b2", 20), ("b3", 20)];
    let ports = jobs.map(|_| worker(&sim, Some(&pool), 1));
    let handler = sim.worker(sim.thread("handler"), 1);
    sim.run();
    for (port, (job, deadline)) in ports.iter().zip(jobs) {
        port.send(job).deadline(at(deadline)).try_now()?;
    }
    handler.send("c").deadline(at(30)).try_now()?;
    assert_eq!(sim.run(), "a@1 b1@2 b2@3 b3@4 c@5 d@6");
    Ok(())
}

#[test]
fn a_home_runs_one_section_at_a_time_however_many_processors_idle() -> Outcome {
    for (homes, expected) in [(1, "a@4 b@10"), (2, "a@4 b@6")] {
        let sim = sim_with(Runtime::builder().processors(2));
        let pool = pool(&sim, homes);
        worker(&sim, Some(&pool), 4).send("a").deadline(at(20)).try_now()?;
        worker(&sim, Some(&pool), 6).send("b").deadline(at(30)).try_now()?;
        assert_eq!(sim.run(), expected);
    }
    Ok(())
}

#[test]
fn simulated_work_on_a_shared_home_is_preempted_only_from_outside() -> Outcome {
    let sim = sim();
    let pool = pool(&sim, 1);
    let (lax, neighbour) = (worker(&sim, Some(&pool), 10), worker(&sim, Some(&pool), 1));
    let outsider = worker(&sim, None, 2);
    sim.run();
    lax.send("lax").deadline(at(50)).try_now()?;
    outsider.send("outsider").release(at(1)).deadline(at(4)).try_now()?;
    neighbour.send("neighbour").release(at(5)).deadline(at(7)).try_now()?;
    assert_eq!(sim.run(), "outsider@3 lax@12 neighbour@13");
    Ok(())
}

#[test]
fn a_section_whose_waits_are_all_ready_does_not_starve_its_neighbour() -> Outcome {
    everywhere(async |runtime| {
        let (pool, done) = (pool(runtime, 1), Arc::new(AtomicBool::new(false)));
        let is_done = done.clone();
        let busy = runtime.thread::<()>("busy").home(&pool).spawn_section(move |s| {
            let myself = s.context().port().unwrap();
            while !is_done.load(SeqCst) {
                myself.send(()).blocking()?;
                s.receive()?;
            }
            Ok(())
        })?;
        let neighbour = runtime.thread::<()>("neighbour").home(&pool);
        neighbour.spawn_section(move |_| Ok(done.swap(true, SeqCst)))?.join().await?;
        Ok(busy.join().await?)
    })
}

#[test]
fn a_section_that_never_waits_is_preempted_and_goes_on_at_home() -> Outcome {
    let runtime = real(1);
    for thread in [runtime.thread::<()>("own"), runtime.thread("pooled").home(&pool(&runtime, 1))] {
        let (done, (start, started)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let is_done = done.clone();
        let spinner = thread.stack_size(0).spawn_section(move |_| {
            start.send(kernel_thread())?;
            spin_until(&is_done);
            Ok(kernel_thread())
        })?;
        let home = started.recv()?;
        runtime.task("urgent").priority(1).spawn(async move { done.store(true, SeqCst) })?;
        assert_eq!(spinner.join().blocking()?, home);
    }
    Ok(())
}

#[test]
fn a_section_whose_timer_fires_preempts_a_handler_that_never_waits() -> Outcome {
    let runtime = real(1);
    let done = Arc::new(AtomicBool::new(false));
    let is_done = done.clone();
    let urgent = runtime.thread::<()>("urgent").priority(1).spawn_section(move |s| {
        s.receive()?;
        (0..20).try_for_each(|_| s.wait(time::sleep(ms(1))))?;
        Ok(done.swap(true, SeqCst))
    })?;
    let port = urgent.port();
    let spinner = runtime.spawn(async move {
        port.send(()).try_now().unwrap();
        spin_until(&is_done);
    })?;
    Ok(spinner.blocking()?)
}

#[test]
fn sections_on_one_home_never_preempt_each_other() -> Outcome {
    for processors in [1, 2] {
        let runtime = real(processors);
        let (pool, log) = (pool(&runtime, 1), runtime.log.clone());
        let (done, (start, started)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let is_done = done.clone();
        runtime.thread::<()>("lax").home(&pool).spawn_section(move |_| {
            start.send(())?;
            spin_until(&is_done);
            log.note("lax");
            Ok(())
        })?;
        started.recv()?;
        let (log, urgent) = (runtime.log.clone(), runtime.thread::<()>("urgent").priority(1));
        let urgent = urgent.home(&pool).spawn_section(move |_| {
            log.note("urgent");
            Ok(())
        })?;
        // Each of these wakes preempts the spinner, and is a chance to resume the wrong section.
        runtime.task("outsider").priority(2).spawn(async move {
            for _ in 0..20 {
                time::sleep(ms(1)).await;
            }
            done.store(true, SeqCst);
        })?;
        urgent.join().blocking()?;
        assert_eq!(runtime.log.take(), "lax urgent");
    }
    Ok(())
}

#[test]
fn a_hold_on_preemption_does_not_pass_to_a_neighbour() -> Outcome {
    let runtime = real(1);
    let (pool, done) = (pool(&runtime, 1), Arc::new(AtomicBool::new(false)));
    let (is_done, (start, started)) = (done.clone(), mpsc::channel());
    let holds = start.clone();
    let holder = runtime.thread::<()>("holder").home(&pool).spawn_section(move |s| {
        let _hold = preemption::hold();
        holds.send(())?;
        Ok(s.receive()?)
    })?;
    started.recv()?;
    let spinner = runtime.thread::<()>("spinner").home(&pool).spawn_section(move |_| {
        start.send(())?;
        spin_until(&is_done);
        Ok(())
    })?;
    started.recv()?;
    runtime.task("urgent").priority(1).spawn(async move { done.store(true, SeqCst) })?;
    spinner.join().blocking()?;
    Ok(holder.join().blocking().map(drop)?)
}

#[test]
fn a_section_that_blocks_passes_its_processor_on_declared_or_not() -> Outcome {
    for is_declared in [true, false] {
        let runtime = real(1);
        let ((start, started), (answer, answers)) = (mpsc::channel(), mpsc::channel());
        let blocked = runtime.thread::<()>("blocked").priority(1).spawn_section(move |s| {
            start.send(kernel_thread())?;
            let answer = if is_declared { blocking(|| answers.recv()) } else { answers.recv() }?;
            s.wait(time::sleep(ms(1)))?;
            Ok((answer, kernel_thread()))
        })?;
        let home = started.recv()?;
        runtime.spawn(async move { answer.send(42) })?;
        assert_eq!(blocked.join().blocking()?, (42, home));
        eventually(|| is_declared || runtime.status().undeclared_blocks > 0);
    }
    Ok(())
}

#[test]
fn a_held_section_boosts_the_occupant_again_when_a_more_urgent_one_turns_lax() -> Outcome {
    let sim = sim();
    let pool = pool(&sim, 1);
    let jobs = [("occupant", 1, 0, 10), ("steady", 4, 1, 1), ("fickle", 5, 2, 1)];
    let sections = jobs.map(|(name, priority, start, cost)| {
        let (log, thread) = (sim.log.clone(), sim.thread::<()>(name).priority(priority));
        let section = thread.home(&pool).spawn_section(move |s| {
            s.receive()?;
            s.wait(time::work(ms(cost)))?;
            log.stamp(name);
            Ok(())
        });
        let section = section.unwrap();
        section.port().send(()).release(at(start)).try_now().unwrap();
        section
    });
    sim.run_to(3);
    sections[2].control().set_priority(2);
    sim.task("middle").priority(3).spawn(sim.job("middle", 5))?;
    assert_eq!(sim.run(), "occupant@10 steady@11 middle@16 fickle@17");
    Ok(())
}

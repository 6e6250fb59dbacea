//! `Handle::stats`.

use cool_jazz::mailbox::{Late, Overflow};
use cool_jazz::trace::ThreadState;
use cool_jazz::{Flow, Runtime, time};

use crate::support::{Outcome, Rig, ms, sim, sim_with};

#[test]
fn each_thread_has_its_counts_and_its_latencies() -> Outcome {
    let sim = sim_with(Runtime::builder().stats(true));
    let port = sim.worker(sim.thread("worker").capacity(3).overflow(Overflow::DropOldest), 2);
    for job in 0..4 {
        sim.block_on(port.send(job).deadline(ms(5)))??;
    }
    sim.run_to(1);
    let worker = sim.stats().threads.remove(0);
    assert_eq!((worker.name.as_deref(), worker.state), (Some("worker"), ThreadState::Running));
    assert_eq!((worker.queued, worker.capacity, worker.activity.unwrap().cpu_time), (2, 3, ms(1)));

    sim.task("rival").priority(1).spawn(time::work(ms(10)))?;
    sim.run();
    let stats = sim.stats();
    let it = stats.threads[0].activity.as_ref().unwrap();
    assert_eq!((it.cpu_time, it.handled, it.missed, it.dropped), (ms(6), 3, 3, 1));
    assert_eq!((it.wait.count(), it.wait.sum(), it.wait.max()), (3, ms(12 + 14), ms(14)));
    assert_eq!((it.response.sum(), it.response.quantile(1.0)), (ms(12 + 14 + 16), ms(16)));
    let total = stats.total.unwrap();
    assert_eq!((stats.threads.len(), total.cpu_time, total.handled), (1, ms(16), 4));
    Ok(())
}

#[test]
fn a_message_that_ends_its_thread_by_being_late_misses_once() -> Outcome {
    let sim = sim_with(Runtime::builder().stats(true));
    sim.task("job").deadline(ms(1)).late(Late::Terminate).spawn(time::sleep(ms(5)))?;
    sim.run();
    assert_eq!(sim.stats().total.unwrap().missed, 1);
    Ok(())
}

#[test]
fn a_thread_does_not_get_the_counts_of_the_last_in_its_slot() -> Outcome {
    let sim = sim_with(Runtime::builder().stats(true));
    drop(sim.spawn(time::work(ms(1)))?);
    sim.run();
    let _port = sim.worker::<u8>(sim.thread("new"), 1);
    sim.run();
    assert_eq!(sim.stats().threads[0].activity, Some(Default::default()));
    Ok(())
}

#[test]
fn states_and_mailboxes_need_no_counting() {
    let sim = sim();
    let _ports: Vec<_> = (0..100).map(|_| sim.worker::<u8>(sim.thread("idle"), 1)).collect();
    sim.run();
    let stats = sim.stats();
    assert_eq!((stats.threads.len(), stats.total), (100, None));
    assert!(stats.threads.iter().all(|it| it.state == ThreadState::Idle && it.activity.is_none()));
}

#[test]
fn cpu_time_leaves_out_a_sleep_that_nobody_declared() -> Outcome {
    let runtime = Rig::new(Runtime::builder().stats(true).preemption(false).build()?);
    let sleeper = runtime.thread("sleeper").spawn_fn((), async |_, (), _| {
        std::thread::sleep(ms(200));
        Ok(Flow::Stop)
    })?;
    sleeper.port().send(()).blocking()?;
    runtime.block_on(sleeper.join())?;
    let total = runtime.stats().total.unwrap();
    assert!(total.response.max() >= ms(200) && total.cpu_time < ms(100), "{total:?}");
    Ok(())
}

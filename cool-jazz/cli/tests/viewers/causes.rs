//! Each cause that can occur in a simulation is planted, and `jazz why` names it.

use std::sync::Arc;

use cool_jazz::mailbox::Late;
use cool_jazz::sync::{Mutex, oneshot};
use cool_jazz::{Flow, Reply, Result, Runtime, Simulation, time};

use crate::{Case, at, hold, ms, outline, stage};

/// `expected` is the outline, the cause, and a phrase of the remedy.
#[track_caller]
fn check(scene: impl FnOnce(&Simulation) -> Result<()>, expected: [&str; 3]) {
    check_case(Case::simulate(scene), expected);
}

#[track_caller]
fn check_case(case: Case, [parts, cause, remedy]: [&str; 3]) {
    let why = case.why("trace");
    assert_eq!((&*outline(&why), why["cause"].as_str().unwrap()), (parts, cause));
    assert!(why["remedy"].as_str().unwrap().replace('"', "").contains(remedy), "{why}");
    assert!(why["late_ns"].as_i64() > Some(0), "{why}");
}

/// A task that has 2 ms from now.
fn victim(sim: &Simulation, work: impl Future<Output = ()> + Send + 'static) -> Result<()> {
    sim.task("victim").deadline(ms(2)).spawn(work)?;
    Ok(())
}

#[test]
fn its_own_work() {
    check(|sim| victim(sim, time::work(ms(3))), ["victim: 3 running", "running", "cheaper"]);
}

#[test]
fn a_queue() {
    let scene = |sim: &Simulation| {
        let port = stage(sim.thread("worker"), None)?;
        port.send(5).label("bulk").try_now()?;
        Ok(port.send(1).release(at(1)).deadline(at(3)).try_now()?)
    };
    check(scene, ["worker: 4 queued behind bulk, 1 running", "queued", "earlier messages"]);
}

#[test]
fn a_queue_in_the_wrong_order() {
    let scene = |sim: &Simulation| {
        let port = stage(sim.thread("worker"), None)?;
        port.send(1).try_now()?;
        port.send(5).label("bulk").try_now()?;
        Ok(port.send(1).deadline(at(3)).try_now()?)
    };
    check(
        scene,
        ["worker: 6 queued behind 2 messages, longest bulk, 1 running", "queued", "by_urgency"],
    );
}

#[test]
fn a_more_urgent_thread_even_if_its_own_work_is_longer() {
    let scene = |sim: &Simulation| {
        sim.task("rival").priority(1).spawn(time::work(ms(1)))?;
        victim(sim, time::work(ms(2)))
    };
    check(scene, ["victim: 2 running, 1 outranked by rival", "outranked", "rival was more urgent"]);
}

#[test]
fn the_least_urgent_of_the_rivals_on_the_processors_that_it_may_use() {
    let case = Case::simulate_with(Runtime::builder().processors(3), |sim| {
        for (p, name, priority) in [(0, "strong", 3), (1, "weak", 2), (2, "elsewhere", 1)] {
            sim.task(name).priority(priority).affinity([p]).spawn(time::work(ms(4)))?;
        }
        sim.task("victim").deadline(ms(2)).affinity([0, 1]).spawn(time::work(ms(1)))?;
        Ok(())
    });
    check_case(case, ["victim: 4 outranked by weak, 1 running", "outranked", "Add a processor"]);
}

#[test]
fn a_thread_that_cannot_be_preempted() {
    let scene = |sim: &Simulation| {
        sim.task("hog").preemptible(false).spawn(time::work(ms(5)))?;
        sim.run_until(at(1))?;
        victim(sim, time::work(ms(1)))
    };
    let parts =
        "victim: 4 outranked by hog, which was less urgent but cannot be preempted, 1 running";
    check(scene, [parts, "outranked", "Turn its preemption on"]);
}

#[test]
fn a_lock_with_each_of_its_holders() {
    let scene = |sim: &Simulation| {
        let lock = Arc::new(Mutex::new(()).named("table"));
        sim.task("sleeper").spawn(hold(lock.clone(), time::sleep(ms(5))))?;
        sim.run_until(at(1))?;
        sim.task("next").priority(1).spawn(hold(lock.clone(), time::work(ms(2))))?;
        victim(sim, hold(lock, time::work(ms(1))))
    };
    let parts = "victim: 4 waiting for mutex table, held by sleeper (4 asleep on a timer), \
                 2 waiting for mutex table, held by next, 1 running";
    let case = Case::simulate_with(Runtime::builder().processors(2), scene);
    check_case(case, [parts, "lock", "sleeper kept a lock from victim"]);
}

#[test]
fn a_lock_whose_holder_is_outranked() {
    let scene = |sim: &Simulation| {
        let lock = Arc::new(Mutex::new(()).named("table"));
        sim.task("holder").spawn(hold(lock.clone(), time::work(ms(3))))?;
        sim.run_until(at(1))?;
        victim(sim, hold(lock, async {}))?;
        sim.run_until(at(2))?;
        sim.task("rival").priority(1).spawn(time::work(ms(5)))?;
        Ok(())
    };
    let parts =
        "victim: 7 waiting for mutex table, held by holder (5 outranked by rival, 2 running)";
    check(scene, [parts, "outranked", "rival was more urgent"]);
}

#[test]
fn a_call() {
    let scene = |sim: &Simulation| {
        let server = sim.thread("server").ignore_constraints();
        let server = server.spawn_fn((), async |_, reply: Reply<()>, _| {
            time::work(ms(4)).await;
            reply.send(());
            Ok(Flow::Continue)
        });
        let port = server?.port();
        victim(sim, async move { port.call(|reply| reply).await.unwrap() })
    };
    check(scene, ["victim: 4 waiting for a reply from server", "thread", "server kept victim"]);
}

#[test]
fn a_full_mailbox_before_it_is_sent() {
    let scene = |sim: &Simulation| {
        let port = stage(sim.thread("worker").capacity(1), None)?;
        port.send(6).try_now()?;
        sim.run_until(at(1))?;
        port.send(0).try_now()?;
        sim.task("source").priority(1).spawn(async move { port.send(1).deadline(ms(2)).await })?;
        Ok(())
    };
    let parts = "source: 5 waiting for room at worker; worker: 1 running";
    check(scene, [parts, "thread", "worker had a full mailbox"]);
}

#[test]
fn a_sleep() {
    let parts = "victim: 3 asleep on a timer";
    check(|sim| victim(sim, time::sleep(ms(3))), [parts, "awaiting", "victim slept"]);
}

#[test]
fn an_await_that_never_ends() {
    let (_sender, receiver) = oneshot::channel::<()>();
    let scene = |sim: &Simulation| victim(sim, async { receiver.await.unwrap() });
    check(scene, ["victim: 1000 at an await", "awaiting", "timeout"]);
}

#[test]
fn a_suspension() {
    let scene = |sim: &Simulation| {
        let task = sim.task("victim").deadline(ms(2)).spawn(time::work(ms(1)))?;
        task.control().suspend();
        sim.run_until(at(4))?;
        task.control().resume();
        Ok(())
    };
    check(scene, ["victim: 4 suspended, 1 running", "suspended", "Resume"]);
}

#[test]
fn a_save_queue() {
    let scene = |sim: &Simulation| {
        let thread = sim.thread("gate").spawn_fn(false, async |is_open, opens: bool, cx| {
            *is_open |= opens;
            if *is_open {
                cx.replay("early");
            } else {
                cx.save("early", opens);
            }
            Ok(Flow::Continue)
        })?;
        thread.port().send(false).deadline(at(2)).try_now()?;
        Ok(thread.port().send(true).release(at(6)).try_now()?)
    };
    check(scene, ["gate: 6 queued since it was saved", "queued", "Replay"]);
}

#[test]
fn what_made_a_message_expire() {
    let case = Case::simulate(|sim| {
        let port = stage(sim.thread("worker").late(Late::Expire), None)?;
        port.send(5).label("bulk").try_now()?;
        Ok(port.send(1).release(at(1)).deadline(at(3)).try_now()?)
    });
    assert_eq!(case.why("trace")["outcome"], "was dropped (expired), 1 ns late");
    check_case(case, ["worker: 2.000001 queued behind bulk", "queued", "busy"]);
}

#[test]
fn what_made_a_ticker_skip() {
    let scene = |sim: &Simulation| {
        let port = stage(sim.thread("metronome"), None)?;
        let ticker = port.every(ms(2), |_| 0).first(at(1)).start()?;
        sim.task("rival").priority(1).spawn(time::work(ms(8)))?;
        sim.run_until(at(20))?;
        ticker.stop();
        Ok(())
    };
    let case = Case::simulate(scene);
    assert!(case.run("why trace").contains("A message at \"metronome\" was dropped (3 skipped)"));
    check_case(case, ["metronome: 7 outranked by rival", "outranked", "rival"]);
}

#[test]
fn the_work_of_a_scope() {
    let scene = |sim: &Simulation| {
        let constraint = cool_jazz::Constraint::new().with_deadline(at(3));
        sim.task("host").spawn(async {
            time::work(ms(1)).await;
            cool_jazz::scope(constraint, time::work(ms(4))).await;
        })?;
        Ok(())
    };
    check(scene, ["host: 4 running", "running", "host itself"]);
}

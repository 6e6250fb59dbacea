//! Suspending, changing and watching a thread.

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::mpsc;

use cool_jazz::policy::{self, Urgency};
use cool_jazz::thread::Exit;
use cool_jazz::{Flow, Runtime};

use crate::stage::*;
use crate::support::*;

#[test]
fn a_suspended_thread_stops_in_the_middle_and_keeps_its_messages() -> Outcome {
    let sim = sim();
    let thread = sim.thread("stage").spawn(sim.stage(4))?;
    let (port, control) = (thread.port(), thread.control());
    send_all(&port, &["a"]);
    sim.run_to(1);
    control.suspend();
    control.suspend();
    send_all(&port, &["b"]);
    assert_eq!(sim.run_to(10), "");
    control.resume();
    assert_eq!(sim.run(), "a@13 b@17");
    control.suspend();
    send_all(&port, &["c"]);
    assert_eq!(sim.run_to(20), "");
    control.resume();
    assert_eq!(sim.run(), "c@24");
    Ok(())
}

#[test]
fn suspending_frees_the_processor_of_a_handler_that_never_awaits() -> Outcome {
    let (runtime, is_done) = (real(1), Arc::new(AtomicBool::new(false)));
    let ((started, has_started), seen) = (mpsc::channel(), is_done.clone());
    let hog = runtime.task("hog").priority(9).spawn(async move {
        started.send(()).unwrap();
        while !seen.load(SeqCst) {
            std::hint::spin_loop();
        }
    })?;
    has_started.recv()?;
    hog.control().suspend();
    runtime.spawn(async {})?.blocking()?;
    is_done.store(true, SeqCst);
    hog.control().resume();
    Ok(hog.blocking()?)
}

#[test]
fn a_new_priority_counts_at_once() -> Outcome {
    let sim = sim();
    let thread = sim.thread("stage").spawn(sim.stage(2))?;
    send_all(&thread.port(), &["a", "b"]);
    sim.task("rival").priority(1).spawn(sim.job("rival", 10))?;
    sim.run_to(1);
    thread.control().set_priority(2);
    assert_eq!(sim.run_to(4), "a@3");
    thread.control().set_priority(0);
    assert_eq!(sim.run(), "rival@13 b@14");
    Ok(())
}

#[test]
fn a_new_weight_changes_the_shares() -> Outcome {
    let sim = sim_with(Runtime::builder().policy(policy::by_name("stride")?));
    let heavy = sim.spawn(sim.job("heavy", 35))?;
    sim.spawn(sim.job("light", 100))?;
    sim.run_to(10);
    heavy.control().set_weight(3);
    assert_eq!(sim.run(), "heavy@50 light@135");
    Ok(())
}

#[test]
fn a_new_affinity_moves_a_running_thread() -> Outcome {
    let sim = sim_with(Runtime::builder().processors(2));
    sim.task("fixed").priority(1).affinity([0]).spawn(sim.job("fixed", 10))?;
    let mover = sim.spawn(sim.job("mover", 4))?.control();
    sim.run_to(1);
    mover.set_affinity([0]);
    sim.run_to(3);
    mover.set_affinity([]);
    assert_eq!(sim.run(), "mover@6 fixed@10");
    Ok(())
}

#[test]
fn new_custom_data_is_ranked_afresh() -> Outcome {
    let rank =
        policy::from_rank(|thread, _| Urgency::level(*thread.profile().custom().unwrap_or(&0)));
    let sim = sim_with(Runtime::builder().policy(rank));
    sim.spawn(sim.job("first", 5))?;
    let second = sim.spawn(sim.job("second", 5))?;
    sim.run_to(1);
    second.control().set_custom(1);
    sim.tell_policy(&() as &dyn Any);
    assert_eq!(sim.run(), "second@6 first@10");
    Ok(())
}

#[test]
fn a_watcher_hears_of_every_kind_of_end_even_with_a_full_mailbox_or_afterwards() -> Outcome {
    let sim = sim();
    let exits = Log::default();
    let watcher = sim.thread("watcher").capacity(1).priority(-1);
    let watcher = watcher.spawn_fn(exits.clone(), async |exits, exit: Exit, _| {
        exits.note(format!(
            "{exit} ({} {} {});",
            exit.is_ok(),
            exit.is_panic(),
            exit.is_cancelled()
        ));
        Ok(Flow::Continue)
    })?;
    let mut threads = Vec::new();
    for order in ["quit", "fail", "panic", "idle"] {
        let thread = sim.thread(order).spawn(sim.stage(0))?;
        thread.control().on_exit(&watcher.port(), |exit| exit);
        send_all(&thread.port(), &[order]);
        threads.push(thread);
    }
    sim.run();
    threads[3].control().terminate();
    sim.run();
    threads[1].control().on_exit(&watcher.port(), |exit| exit);
    sim.run();
    assert_eq!(
        exits.take(),
        "thread \"quit\" finished (true false false); \
         thread \"fail\" failed: on order (false false false); \
         thread \"panic\" panicked: on order (false true false); \
         thread \"idle\" was cancelled (false false true); \
         thread \"fail\" failed: on order (false false false);"
    );
    Ok(())
}

#[test]
fn watchers_that_have_gone_do_not_pile_up_on_a_thread_that_lives_on() -> Outcome {
    let (sim, token) = (sim(), Arc::new(()));
    let server = sim.thread("server").spawn(sim.stage(0))?;
    let watch = || {
        let watcher = sim.thread("watcher").spawn_fn(0, async |exits, _: Arc<()>, _| {
            *exits += 1;
            Ok(Flow::Stop)
        })?;
        let token = token.clone();
        server.control().on_exit(&watcher.port(), move |_| token);
        cool_jazz::Result::<_>::Ok(watcher)
    };
    let staying = watch()?;
    for _ in 0..1000 {
        drop(watch()?);
        sim.run();
    }
    assert!(Arc::strong_count(&token) < 10, "{} are kept", Arc::strong_count(&token));
    server.control().terminate();
    sim.run();
    assert_eq!(sim.block_on(staying.join())??, 1);
    Ok(())
}

#[test]
fn a_sender_that_is_suspended_keeps_no_room_from_the_others() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("stage").capacity(1), 2);
    port.send("queued").release(at(2)).try_now()?;
    let start = |name| sim.task(name).priority(1).spawn(sim.sender(&port, name));
    let (first, second) = (start("first")?.control(), start("second")?.control());
    sim.spawn(sim.sender(&port, "waiter"))?;
    sim.run_to(1);
    first.suspend();
    second.suspend();
    assert_eq!(sim.run_to(10), "queued@4 waiter@6");
    port.send("newcomer").try_now()?;
    assert_eq!(sim.run_to(20), "newcomer@12");
    second.resume();
    assert_eq!(sim.run_to(30), "second@22");
    first.resume();
    assert_eq!(sim.run(), "first@32");
    Ok(())
}

#[test]
fn a_task_can_lower_its_own_priority() -> Outcome {
    use cool_jazz::thread::Control;

    let sim = sim();
    let (first, second) = (sim.job("first", 1), sim.job("second", 1));
    sim.task("humble").priority(2).spawn(async {
        first.await;
        Control::current().unwrap().set_priority(0);
        second.await;
    })?;
    sim.task("rival").priority(1).spawn(sim.job("rival", 10))?;
    assert_eq!(sim.run(), "first@1 rival@11 second@12");
    assert!(sim.block_on(async { Control::current() })?.is_none());
    Ok(())
}

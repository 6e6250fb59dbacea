use std::rc::Rc;
use std::sync::{Arc, mpsc};

use cool_jazz::mailbox::Late;
use cool_jazz::port::CallError;
use cool_jazz::sync::Mutex;
use cool_jazz::{Context, Flow, LocalHandler, Reply, Result, thread, time};

use crate::stage::*;
use crate::support::*;

#[test]
fn a_terminated_thread_aborts_once_and_its_messages_reach_the_hook() -> Outcome {
    let sim = sim();
    let thread = sim.logging(sim.thread("stage")).spawn(sim.stage(2))?;
    let (port, control) = (thread.port(), thread.control());
    send_all(&port, &["a", "b", "c"]);
    assert_eq!(sim.run_to(3), "a@2");
    control.terminate();
    control.terminate();
    assert_eq!(sim.run(), "abort c:Ended");
    let error = sim.block_on(thread.join())?.unwrap_err();
    assert!(error.is_cancelled() && port.is_closed());
    assert_eq!(error.to_string(), "thread \"stage\" was cancelled");
    control.terminate();
    Ok(())
}

#[test]
fn an_idle_a_suspended_and_an_unstarted_thread_can_be_terminated() -> Outcome {
    for (is_started, is_suspended) in [(true, false), (true, true), (false, false)] {
        let sim = sim();
        let thread = sim.thread("stage").spawn(sim.stage(0))?;
        if is_started {
            sim.run();
        }
        if is_suspended {
            thread.control().suspend();
        }
        thread.control().terminate();
        assert_eq!(sim.run(), "abort");
    }
    Ok(())
}

#[test]
fn its_locks_are_released_and_its_callers_fail() -> Outcome {
    let (sim, lock) = (sim(), Arc::new(Mutex::new(())));
    let server =
        sim.thread("server").spawn_fn(lock.clone(), async |lock, _reply: Reply<()>, _| {
            let _guard = lock.lock().await;
            std::future::pending().await
        })?;
    let call = |port: cool_jazz::Port<_>| sim.spawn(async move { port.call(|reply| reply).await });
    let calls = [call(server.port())?, call(server.port())?];
    sim.run();
    assert!(lock.try_lock().is_none());
    server.control().terminate();
    for call in calls {
        assert!(matches!(sim.block_on(call)??, Err(CallError::Unanswered)));
    }
    assert!(lock.try_lock().is_some());
    Ok(())
}

#[test]
fn a_request_waits_for_the_end_of_nested_protected_stretches() -> Outcome {
    let sim = sim();
    let jobs = [sim.job("inner", 2), sim.job("outer", 2), sim.job("exposed", 2)];
    let task = sim.spawn(async move {
        let guards = [Some(thread::protect()), Some(thread::protect()), None];
        for (job, _guard) in jobs.into_iter().zip(guards) {
            job.await;
        }
    })?;
    sim.run_to(1);
    task.control().terminate();
    assert_eq!(sim.run(), "inner@2 outer@4");
    assert_eq!(sim.now(), at(4));
    assert!(sim.block_on(task)?.unwrap_err().is_cancelled());
    Ok(())
}

#[test]
fn a_deadline_terminates_a_task_only_if_it_is_missed() -> Outcome {
    let sim = sim();
    for (name, deadline) in [("in-time", 3), ("late", 5)] {
        sim.task(name).deadline(at(deadline)).late(Late::Terminate).spawn(sim.job(name, 3))?;
    }
    assert_eq!(sim.run(), "in-time@3");
    assert_eq!(sim.now().as_nanos(), 5_000_001);
    Ok(())
}

#[test]
fn a_late_message_expires_in_the_queue_and_terminates_in_hand() -> Outcome {
    let sim = sim();
    let port = sim.logging(sim.thread("stage")).late(Late::Terminate).spawn(sim.stage(2))?.port();
    for (order, deadline) in [("a", 2), ("b", 1), ("c", 3), ("d", 9)] {
        port.send(order).deadline(at(deadline)).try_now()?;
    }
    assert_eq!(sim.run(), "b:Expired a@2 abort d:Ended");
    Ok(())
}

#[test]
fn a_section_is_told_to_stop_and_can_protect_its_cleaning_up() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    let section = sim.thread::<()>("section").spawn_section(move |s| {
        let stopped = s.receive();
        let _whole = thread::protect();
        s.wait(time::sleep(ms(1)))?;
        log.stamp("cleaned");
        drop(_whole);
        Ok(stopped?)
    })?;
    sim.run_to(2);
    section.control().terminate();
    assert_eq!(sim.run(), "cleaned@3");
    assert!(sim.block_on(section.join())?.unwrap_err().is_cancelled());
    Ok(())
}

#[test]
fn a_bound_thread_aborts_at_its_home() -> Outcome {
    struct Device(Rc<mpsc::Sender<std::thread::ThreadId>>);

    impl LocalHandler for Device {
        type Message = ();

        async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
            self.0.send(std::thread::current().id())?;
            std::future::pending().await
        }

        fn abort(&mut self) {
            self.0.send(std::thread::current().id()).unwrap();
        }
    }

    let (runtime, (sender, places)) = (real(1), mpsc::channel());
    let device = runtime.thread("device").spawn_bound(|| Ok(Device(Rc::new(sender))))?;
    device.port().send(()).try_now()?;
    let home = places.recv()?;
    device.control().terminate();
    assert!(device.join().blocking().unwrap_err().is_cancelled());
    assert_eq!(places.try_iter().collect::<Vec<_>>(), [home]);
    Ok(())
}

#[test]
fn a_loop_whose_awaits_never_wait_is_terminated() -> Outcome {
    let runtime = real(1);
    let (started, has_started) = mpsc::channel();
    let task = runtime.spawn(async move {
        let lock = Mutex::new(());
        started.send(()).unwrap();
        loop {
            drop(lock.lock().await);
        }
    })?;
    has_started.recv()?;
    task.control().terminate();
    assert!(task.blocking().unwrap_err().is_cancelled());
    Ok(())
}

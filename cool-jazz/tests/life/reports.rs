//! What would otherwise be a silent hang is reported, and no report holds up a processor.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use cool_jazz::thread::{Restart, ThreadBuilder};
use cool_jazz::{Context, Flow, Handle, Handler, Port, Result, Runtime, sync, time};

use crate::events::{capture, listen};
use crate::stage::*;
use crate::support::*;
use crate::worlds::*;

#[test]
fn a_cycle_too_long_to_be_searched_at_once_is_reported() -> Outcome {
    const THREADS: usize = 500;
    let (report, reports) = mpsc::channel();
    let _guard = listen("error", move |_, fields| drop(report.send(fields[0].1.clone())));
    let runtime = real(1);
    let locks = Vec::from_iter((0..THREADS).map(|_| sync::Mutex::new(())));
    let shared = Arc::new((locks, sync::Barrier::new(THREADS)));
    for index in 0..THREADS {
        let shared = shared.clone();
        runtime.spawn(async move {
            let (locks, all) = &*shared;
            let _held = locks[index].lock().await;
            all.wait().await;
            drop(locks[(index + 1) % THREADS].lock().await);
        })?;
    }
    assert_eq!(reports.recv()?.matches("is held by").count(), THREADS);
    Ok(())
}

#[test]
fn a_report_that_cannot_be_written_holds_up_no_thread() -> Outcome {
    let ((begin, begun), (go, gone)) = (mpsc::channel(), mpsc::channel::<()>());
    let gone = Mutex::new(gone);
    let _guard = listen("error", move |_, fields| {
        begin.send(fields[0].1.clone()).unwrap();
        let _ = gone.lock().unwrap().recv();
    });
    let runtime = real(1);
    let locks = Arc::new((sync::Mutex::new(()), sync::Mutex::new(()), sync::Barrier::new(2)));
    for is_reversed in [false, true] {
        let locks = locks.clone();
        runtime.spawn(async move {
            let (a, b, both) = &*locks;
            let _held = if is_reversed { b } else { a }.lock().await;
            both.wait().await;
            drop(if is_reversed { a } else { b }.lock().await);
        })?;
    }
    assert!(begun.recv()?.starts_with("a wait cycle"));
    for _ in 0..1000 {
        let failing = runtime.thread("stage").spawn(runtime.stage(0))?.port();
        send_all(&failing, &["fail"]);
        runtime.block_on(failing.closed());
    }
    runtime.spawn(async { time::sleep(ms(2)).await })?.blocking()?;
    drop(go);
    assert_eq!(begun.iter().take(1000).filter(|it| it.contains("nobody joined")).count(), 1000);
    Ok(())
}

#[test]
fn dropping_a_runtime_names_the_handler_that_it_waits_for() -> Outcome {
    let (reports, is_done) = (Log::default(), Arc::new(AtomicBool::new(false)));
    let (log, done) = (reports.clone(), is_done.clone());
    let _guard = listen("error", move |_, fields| {
        log.note(&fields[0].1);
        done.store(true, SeqCst);
    });
    let (runtime, (begin, begun)) = (real(1), mpsc::channel());
    runtime.task("idle").spawn(std::future::pending::<()>())?;
    runtime.task("endless").spawn(async move {
        begin.send(()).unwrap();
        while !is_done.load(SeqCst) {}
    })?;
    begun.recv()?;
    drop(runtime);
    let report = "the runtime cannot end until these get to an await or return";
    assert_eq!(reports.take(), format!(r#"{report}: thread "endless""#));
    Ok(())
}

/// Wants a message that is sent after all the others.
struct Picky {
    saves: bool,
}

impl Handler for Picky {
    type Message = Order;

    async fn handle(&mut self, order: Order, cx: &mut Context<Order>) -> Result<Flow> {
        match self.saves {
            true => cx.save("early", order),
            false => drop(cx.receive_if(|&order| order == "ready").await),
        }
        Ok(Flow::Continue)
    }
}

fn picky(thread: ThreadBuilder<Order>, saves: bool, is_pool: bool) -> Result<Port<Order>> {
    Ok(match is_pool {
        true => thread.spawn_pool(2, Restart::NEVER, move || Ok(Picky { saves }))?.port(),
        false => thread.spawn(Picky { saves })?.port(),
    })
}

fn flood(runtime: &Handle, port: Port<Order>) -> Outcome {
    runtime.spawn(async move { while port.send("work").await.is_ok() {} })?;
    Ok(())
}

const FULL: &str = r#"the mailbox of thread "device" is full of messages that it has saved or passed over, so its senders wait and it gets no other; give the message that it needs an input of its own"#;

#[test]
fn a_mailbox_that_is_full_of_what_its_thread_has_put_aside_is_reported() -> Outcome {
    let (reports, _guard) = capture("error", &["message"]);
    everywhere(async |runtime| {
        for (saves, is_pool) in [(true, false), (false, false), (true, true), (false, true)] {
            flood(runtime, picky(runtime.thread("device"), saves, is_pool)?)?;
        }
        let mut text = String::new();
        while text.matches(FULL).count() < 4 {
            time::sleep(ms(50)).await;
            text += &reports.take();
        }
        Ok(())
    })
}

#[test]
fn it_is_reported_once_and_not_while_another_input_is_open() -> Outcome {
    let (reports, _guard) = capture("error", &["message"]);
    let sim = sim();
    let port = picky(sim.thread("device"), true, false)?;
    let control = port.input(|order| order).open()?;
    flood(&sim, port)?;
    let pass_time = || {
        sim.block_on(async {
            for _ in 0..10 {
                time::sleep(ms(300)).await
            }
        })
    };
    pass_time()?;
    assert_eq!(reports.take(), "");
    drop::<Port<Order>>(control);
    pass_time()?;
    assert_eq!(reports.take(), FULL);
    Ok(())
}

#[test]
fn a_simulation_that_stalls_on_it_says_so() -> Outcome {
    let sim = Runtime::builder().simulate(0)?;
    let port = picky(sim.thread("device"), true, false)?;
    let error = sim.block_on(async { while port.send("work").await.is_ok() {} }).unwrap_err();
    assert!(error.to_string().ends_with(FULL), "{error}");
    Ok(())
}

#[test]
fn a_mailbox_full_of_saved_messages_is_named_with_two_inputs() -> Outcome {
    let sim = sim();
    let thread = sim.thread("hoarder").capacity(2).spawn_fn((), async |_, (), cx| {
        cx.save("early", ());
        Ok(Flow::Continue)
    })?;
    let (main, other) = (thread.port(), thread.port().input(|()| ()).capacity(2).open()?);
    let feed = |port: Port<()>| async move { while port.send(()).await.is_ok() {} };
    let error = sim.block_on(futures::future::join(feed(main), feed(other))).unwrap_err();
    assert!(error.to_string().contains("hoarder"), "{error}");
    Ok(())
}

//! The stages around one that fails can tell that it has, and a cause from its consequences.

use std::io::Read;
use std::sync::mpsc;

use cool_jazz::sync::oneshot;
use cool_jazz::thread::{Control, Exit, Restart};
use cool_jazz::{Context, Flow, Handle, Handler, Port, Reply, Result, Runtime, Stop, time};

use crate::stage::*;
use crate::support::*;
use crate::worlds::*;

/// Passes its messages on, unless they tell it to end.
struct Relay(Port<Order>);

impl Handler for Relay {
    type Message = Order;

    async fn handle(&mut self, order: Order, _: &mut Context<Order>) -> Result<Flow> {
        obey(order)?;
        self.0.send(order).await?;
        Ok(Flow::Continue)
    }

    /// Its end takes a while, in which others may fail too.
    async fn stop(&mut self, _: Stop, _: &mut Context<Order>) -> Result<()> {
        time::sleep(ms(2)).await;
        Ok(())
    }
}

fn obey(order: Order) -> Result<()> {
    match order {
        "fail" => return Err("on order".into()),
        "panic" => std::panic::resume_unwind(Box::new("on order")),
        "cancel" => Control::current().unwrap().terminate(),
        _ => {}
    }
    Ok(())
}

/// Keeps what it was told at its end.
#[derive(Default)]
struct Muxer(String);

impl Handler for Muxer {
    type Message = Order;

    async fn handle(&mut self, _: Order, _: &mut Context<Order>) -> Result<Flow> {
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, reason: Stop, cx: &mut Context<Order>) -> Result<()> {
        let failure = cx.upstream_failure().map(|exit| format!(": {exit}"));
        self.0 = format!("{reason:?}{}", failure.unwrap_or_default());
        Ok(())
    }
}

const ENDS: [(Order, &str); 4] = [
    ("frame", "Drained"),
    ("fail", r#"UpstreamFailed: thread "decode" failed: on order"#),
    ("panic", r#"UpstreamFailed: thread "decode" panicked: on order"#),
    ("cancel", r#"UpstreamFailed: thread "decode" was cancelled"#),
];

fn decoder(runtime: &Handle, kind: &str, out: Port<Order>) -> Result<Port<Order>> {
    let thread = runtime.thread("decode");
    Ok(match kind {
        "handler" => thread.spawn(Relay(out))?.port(),
        "supervised" => {
            thread.spawn_supervised(Restart::NEVER, move || Ok(Relay(out.clone())))?.port()
        }
        _ => {
            let section = thread.spawn_section(move |s| {
                while let Some(order) = s.receive()? {
                    obey(order)?;
                    s.wait(out.send(order))??;
                }
                Ok(())
            });
            section?.port()
        }
    })
}

#[test]
fn the_next_stage_is_told_of_every_kind_of_failure() -> Outcome {
    everywhere(async |runtime| {
        for kind in ["handler", "supervised", "section"] {
            for (order, told) in ENDS {
                // It would run the moment that its mailbox closed.
                let (out, muxer) =
                    runtime.thread("mux").priority(1).spawn(Muxer::default())?.split();
                decoder(runtime, kind, out)?.send(order).await?;
                assert_eq!(muxer.await?.0, told, "{kind}");
            }
        }
        Ok(())
    })
}

#[test]
fn so_is_every_later_stage_whether_or_not_those_between_are_joined() -> Outcome {
    everywhere(async |runtime| {
        for is_joined in [false, true] {
            for (order, told) in ENDS {
                let muxer = runtime.thread("mux").spawn(Muxer::default())?;
                let (mut port, mut between) = (muxer.port(), Vec::new());
                for _ in 0..30 {
                    let stage = runtime.thread("relay").spawn(Relay(port))?;
                    port = stage.port();
                    between.extend(is_joined.then_some(stage));
                }
                let first = decoder(runtime, "handler", port)?;
                send_all(&first, &["frame", order]);
                drop(first);
                for stage in between.into_iter().rev() {
                    stage.join().await?;
                }
                assert_eq!(muxer.join().await?.0, told);
            }
        }
        Ok(())
    })
}

#[test]
fn a_failure_passes_into_and_out_of_a_pool() -> Outcome {
    everywhere(async |runtime| {
        for fails_before in [true, false] {
            let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
            let relay = move || Ok(Relay(out.clone()));
            let pool = runtime.thread("pool").spawn_pool(2, Restart::NEVER, relay)?.port();
            let first = if fails_before { decoder(runtime, "handler", pool)? } else { pool };
            send_all(&first, &["frame", "fail"]);
            drop(first);
            let told = muxer.await?.0;
            assert!(told.starts_with("UpstreamFailed") && told.ends_with("on order"), "{told}");
        }
        Ok(())
    })
}

#[test]
fn a_restart_is_no_failure_of_the_stream() -> Outcome {
    everywhere(async |runtime| {
        let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
        let relay = move || Ok(Relay(out.clone()));
        let decode = runtime.thread("decode").spawn_supervised(Restart::ALWAYS, relay)?.port();
        send_all(&decode, &["fail", "panic", "frame"]);
        drop(decode);
        assert_eq!(muxer.await?.0, "Drained");
        Ok(())
    })
}

#[test]
fn the_end_of_one_input_and_of_a_reader_tell_too() -> Outcome {
    everywhere(async |runtime| {
        let muxer = runtime.thread("mux").spawn_fn(None, async |told, _, cx| {
            *told = cx.upstream_failure();
            Ok(Flow::Stop)
        })?;
        let video = muxer.port().input(Some).on_end(None).open()?;
        decoder(runtime, "handler", video)?.send("fail").await?;
        let (_audio, muxer) = muxer.split();
        assert_eq!(muxer.await?.unwrap().name(), Some("decode"));

        let copier = runtime
            .thread("copy")
            .spawn_section(|s| Ok(s.reader().read_to_end(&mut Vec::new())?))?;
        send_all(&decoder(runtime, "handler", copier.port())?, &["frame", "fail"]);
        let error = copier.join().await.unwrap_err();
        assert!(error.is_consequence() && error.to_string().ends_with("on order"), "{error}");
        Ok(())
    })
}

#[test]
fn a_task_a_section_call_and_a_kernel_thread_that_fail_are_upstream_too() -> Outcome {
    everywhere(async |runtime| {
        for place in 0..3 {
            let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
            let work = move |order| obey(order).map(|()| drop(out));
            match place {
                0 => assert!(runtime.spawn(async { work("panic") })?.await.is_err()),
                1 => assert!(cool_jazz::section(|_| work("fail")).await.is_err()),
                _ => assert!(std::thread::spawn(|| work("panic")).join().is_err()),
            }
            assert!(muxer.await?.0.starts_with("UpstreamFailed"), "{place}");
        }
        Ok(())
    })
}

#[test]
fn a_section_that_drops_its_port_and_never_waits_still_ends_the_stream() -> Outcome {
    let runtime = real(1);
    let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
    let (go, gone) = mpsc::channel::<()>();
    let section = runtime.thread::<()>("decode").spawn_section(move |_| {
        drop(out);
        Ok(gone.recv()?)
    })?;
    assert_eq!(muxer.blocking()?.0, "Drained");
    go.send(())?;
    Ok(section.join().blocking()?)
}

#[test]
fn a_watcher_hears_of_the_cause_first_and_can_tell_the_consequences() -> Outcome {
    everywhere(async |runtime| {
        for kind in ["handler", "pool"] {
            let watcher =
                runtime.thread("watcher").spawn_fn(Vec::new(), async |all, exit: Exit, _| {
                    all.push(exit.is_consequence());
                    Ok(if all.len() < 4 { Flow::Continue } else { Flow::Stop })
                })?;
            let out = runtime.thread("mux").spawn(Muxer::default())?.port();
            let (decode, control) = if kind == "pool" {
                let relay = move || Ok(Relay(out.clone()));
                let pool = runtime.thread("decode").spawn_pool(1, Restart::NEVER, relay)?;
                (pool.port(), pool.control())
            } else {
                let thread = runtime.thread("decode").spawn(Relay(out))?;
                (thread.port(), thread.control())
            };
            control.on_exit(&watcher.port(), |exit| exit);
            decode.send("fail").await?;
            let mut port = decode;
            for _ in 0..3 {
                let feeder = runtime.thread("feed").spawn_fn(port, async |out, _, _| {
                    out.closed().await;
                    out.send("frame").await?;
                    Ok(Flow::Continue)
                })?;
                feeder.control().on_exit(&watcher.port(), |exit| exit);
                port = feeder.port();
                port.send("frame").await?;
            }
            let (_kept, watcher) = watcher.split();
            assert_eq!(watcher.await?, [false, true, true, true], "{kind}");
        }
        Ok(())
    })
}

#[test]
fn a_refused_send_names_the_cause_and_an_unanswered_call_is_a_consequence() -> Outcome {
    everywhere(async |runtime| {
        let server =
            runtime.thread("server").spawn_fn((), async |_, _: Reply<()>, _| Err("bad".into()))?;
        let (port, server) = server.split();
        let caller = runtime.thread("caller").spawn_fn(port.clone(), async |port, (), _| {
            port.call(|reply| reply).await?;
            Ok(Flow::Continue)
        })?;
        caller.port().send(()).await?;
        assert!(caller.join().await.unwrap_err().is_consequence());
        assert!(!server.await.unwrap_err().is_consequence());
        let refusal = port.call(|reply| reply).await.unwrap_err();
        let cause = std::error::Error::source(&refusal).unwrap();
        assert_eq!(cause.to_string(), r#"thread "server" failed: bad"#);
        Ok(())
    })
}

#[test]
fn a_failure_is_reported_only_if_nobody_has_heard_of_it() -> Outcome {
    let (reports, _guard) = crate::events::capture("error", &["message"]);
    let sim = Runtime::builder().simulate(0)?;
    let watcher = sim.thread("watcher").spawn_fn((), async |_, _: Exit, _| Ok(Flow::Continue))?;
    let deaf = sim.thread("deaf").prepare()?.port();
    for (name, port) in [("watched", watcher.port()), ("unheard", deaf)] {
        for is_detached_first in [true, false] {
            let (go, gone) = oneshot::channel::<()>();
            let task = sim.task(name).spawn(async { gone.await.map_err(|_| obey("panic")) })?;
            task.control().on_exit(&port, |exit| exit);
            let kept = (!is_detached_first).then_some(task);
            drop(go);
            sim.run_until(ms(1))?;
            drop(kept);
        }
    }
    let report = r#"thread "unheard" panicked: on order, and nobody joined it"#;
    assert_eq!(reports.take(), [report; 2].join(" "));
    Ok(())
}

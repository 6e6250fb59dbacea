//! `tracing` spans, as the usual subscriber shows them.

use std::io::{self, Write};

use cool_jazz::{Flow, Handle, Port, Runtime, time};
use tracing::{Instrument, info, info_span};

use crate::support::{Log, Outcome, Rig, ms};

impl Write for Log {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.note(String::from_utf8_lossy(line).trim());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn logged(filter: &str, run: impl FnOnce() -> Outcome) -> String {
    let log = Log::default();
    let writer = log.clone();
    let format = tracing_subscriber::fmt().without_time().with_level(false).with_target(false);
    let subscriber =
        format.with_ansi(false).with_env_filter(filter).with_writer(move || writer.clone());
    tracing::subscriber::with_default(subscriber.finish(), run).unwrap();
    log.take()
}

/// Two stages. The first awaits before it passes a message on, and the second stops at "last".
async fn pipeline(runtime: Handle) -> Outcome {
    let show = runtime.thread("show").spawn_fn((), async |_, name: &'static str, _| {
        info!("{name};");
        Ok(if name == "last" { Flow::Stop } else { Flow::Continue })
    })?;
    let decode = runtime.thread("decode").spawn_fn(show.port(), async |next, name, _| {
        time::sleep(ms(1)).await;
        next.send(name).await?;
        Ok(Flow::Continue)
    })?;
    let port = decode.port();
    async { port.send("first").label("key").await }.instrument(info_span!("frame", n = 1)).await?;
    port.send("last").await?;
    Ok(show.join().await?)
}

#[test]
fn a_span_follows_its_message_and_no_other() {
    let builder = || Runtime::builder().spans(true);
    let simulated = logged("info", || {
        let sim = Rig::new(builder().simulate(0)?);
        sim.block_on(pipeline(sim.handle()))?
    });
    let real = logged("info", || {
        let runtime = Rig::new(builder().processors(2).build()?);
        runtime.block_on(pipeline(Handle::clone(&runtime)))
    });
    assert_eq!([simulated, real], ["frame{n=1}: first; last;"; 2]);
}

#[test]
fn each_hop_can_have_a_span_of_its_own() {
    let log = logged("info,cool_jazz::message=debug", || {
        let sim = Rig::new(Runtime::builder().spans(true).simulate(0)?);
        sim.block_on(pipeline(sim.handle()))?
    });
    let hop = |thread| format!(r#"message{{thread="{thread}" label="key"}}"#);
    assert!(
        log.starts_with(&format!("frame{{n=1}}:{}:{}: first;", hop("decode"), hop("show"))),
        "{log}"
    );
}

#[test]
fn spans_are_not_followed_unless_asked() {
    let log = logged("info", || {
        let sim = Rig::new(Runtime::builder().simulate(0)?);
        sim.block_on(pipeline(sim.handle()))?
    });
    assert_eq!(log, "first; last;");
}

#[test]
fn a_receive_moves_on_to_the_span_of_its_message() {
    let log = logged("info", || {
        let sim = Rig::new(Runtime::builder().spans(true).simulate(0)?);
        let thread = sim.thread("pairs").spawn_fn((), async |_, _: u8, cx| {
            info!("a;");
            cx.receive().await;
            info!("b;");
            Ok(Flow::Stop)
        })?;
        for n in [1, 2] {
            let _entered = info_span!("send", n).entered();
            thread.port().send(n).try_now()?;
        }
        Ok(sim.block_on(thread.join())??)
    });
    assert_eq!(log, "send{n=1}: a; send{n=2}: b;");
}

#[test]
fn an_endless_exchange_keeps_no_endless_chain_of_spans() {
    let log = logged("info,cool_jazz::message=debug", || {
        let sim = Rig::new(Runtime::builder().spans(true).simulate(0)?);
        let thread = sim.thread("echo").spawn_fn((), async |_, left: u32, cx| {
            if left == 0 {
                info!("done");
                return Ok(Flow::Stop);
            }
            let port: Port<u32> = cx.port().unwrap();
            port.send(left - 1).await?;
            Ok(Flow::Continue)
        })?;
        let port = thread.port();
        port.send(1000).try_now()?;
        Ok(sim.block_on(thread.join())??)
    });
    assert!((1..=64).contains(&log.matches("message{").count()), "{log}");
}

#[test]
fn a_new_root_span_is_cut_from_a_chain_but_not_from_a_tick() {
    let kept = |is_ticked: bool| {
        let log = logged("info,cool_jazz::message=debug", || {
            let sim = Rig::new(Runtime::builder().spans(true).simulate(0)?);
            let show = sim.thread("show").spawn_fn((), async |_, (), _| {
                info!("shown;");
                Ok(Flow::Continue)
            })?;
            let state = (show.port(), 100, is_ticked);
            let source = sim.thread("source").spawn_fn(state, async |state, (), cx| {
                let (show, left, is_ticked) = state;
                async { show.send(()).await }.instrument(info_span!(parent: None, "frame")).await?;
                if !*is_ticked {
                    cx.port().unwrap().send(()).await?;
                }
                *left -= 1;
                Ok(if *left == 0 { Flow::Stop } else { Flow::Continue })
            })?;
            let port = source.port();
            match is_ticked {
                true => drop(port.every(ms(1), |_| ()).start()?),
                false => port.send(()).try_now()?,
            }
            sim.block_on(source.join())??;
            Ok(sim.block_on(show.join())??)
        });
        log.matches("frame:").count()
    };
    assert_eq!([kept(false), kept(true)], [99, 100]);
}

#[test]
fn a_span_follows_a_spawn_and_no_other_task() {
    let log = logged("info", || {
        let sim = Rig::new(Runtime::builder().spans(true).simulate(0)?);
        let task = |name: &'static str, pause| async move {
            time::sleep(ms(pause)).await;
            info!("{name};");
        };
        info_span!("request", n = 1).in_scope(|| {
            sim.spawn(async move {
                task("parent", 1).await;
                cool_jazz::spawn(task("child", 2))
            })
        })?;
        sim.spawn(task("other", 2))?;
        Ok(sim.run_until(ms(5))?)
    });
    assert_eq!(log, "request{n=1}: parent; other; request{n=1}: child;");
}

#[test]
fn a_span_follows_a_section_across_its_waits() {
    let subscriber = tracing::Dispatch::new(tracing_subscriber::registry());
    let for_homes = subscriber.clone();
    let builder = Runtime::builder().spans(true).on_activation_start(move || {
        std::mem::forget(tracing::dispatcher::set_default(&for_homes));
    });
    let _default = tracing::dispatcher::set_default(&subscriber);
    let (runtime, span) = (Rig::new(builder.build().unwrap()), info_span!("request"));
    let section = cool_jazz::section(|section| {
        section.wait(time::sleep(ms(1)))?;
        Ok(tracing::Span::current().id())
    });
    let seen = runtime.block_on(section.instrument(span.clone())).unwrap();
    assert_eq!(seen, Some(span.id().unwrap()));
}

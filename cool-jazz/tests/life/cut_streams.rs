//! Which of the ways of letting go of a port tell its thread of a failure.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::sync::oneshot;
use cool_jazz::thread::Exit;
use cool_jazz::time::{self, timeout};
use cool_jazz::{Context, Flow, Handler, LocalHandler, Port, Result, Stop};

use crate::support::*;
use crate::worlds::*;

const HOUR: Duration = Duration::from_secs(3600);

type Out = Port<Vec<u8>>;

#[derive(Default)]
struct Muxer(Option<Stop>);

impl Handler for Muxer {
    type Message = Vec<u8>;

    async fn handle(&mut self, _: Vec<u8>, _: &mut Context<Vec<u8>>) -> Result<Flow> {
        Ok(Flow::Continue)
    }

    async fn stop(&mut self, reason: Stop, _: &mut Context<Vec<u8>>) -> Result<()> {
        self.0 = Some(reason);
        Ok(())
    }
}

#[test]
fn a_handler_that_fails_with_the_port_in_its_message_cuts_the_stream() -> Outcome {
    everywhere(async |runtime| {
        let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
        let encode = runtime.thread("encode").spawn_fn((), async |_, out: Out, _| {
            out.send(vec![1]).await?;
            Err("bad frame".into())
        })?;
        encode.port().send(out).await?;
        assert!(encode.join().await.is_err());
        assert_eq!(muxer.await?.0, Some(Stop::UpstreamFailed));
        Ok(())
    })
}

struct Bound(#[expect(dead_code, reason = "it is only held")] Out);

impl LocalHandler for Bound {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
        Ok(Flow::Continue)
    }
}

#[test]
fn a_bound_thread_that_cannot_be_built_cuts_the_stream() -> Outcome {
    everywhere(async |runtime| {
        let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
        let camera = runtime.thread("camera").spawn_bound(move || {
            "no device".parse::<u8>()?;
            Ok(Bound(out))
        })?;
        assert!(camera.join().await.is_err());
        assert_eq!(muxer.await?.0, Some(Stop::UpstreamFailed));
        Ok(())
    })
}

#[test]
fn a_failure_passes_a_joined_stage_that_sends_through_clones() -> Outcome {
    everywhere(async |runtime| {
        let muxer = runtime.thread("mux").spawn(Muxer::default())?;
        let encode = runtime.thread("encode").spawn_fn(muxer.port(), async |out, frame, _| {
            let out = out.clone();
            cool_jazz::section(move |_| Ok(out.send(frame).blocking()?)).await?;
            Ok(Flow::Continue)
        })?;
        let decode = runtime.thread("decode").spawn_fn(encode.port(), async |out, (), _| {
            out.send(vec![1]).await?;
            time::sleep(ms(50)).await;
            Err("bad".into())
        })?;
        decode.port().send(()).await?;
        assert!(decode.join().await.is_err());
        drop(encode.join().await?);
        assert_eq!(muxer.join().await?.0, Some(Stop::UpstreamFailed));
        Ok(())
    })
}

#[test]
fn a_section_that_fails_and_closes_its_codec_cuts_the_stream() -> Outcome {
    everywhere(async |runtime| {
        let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
        let decode = runtime.thread::<()>("decode").spawn_section(move |_| {
            let _codec = on_drop(|| cool_jazz::blocking(|| ()));
            let out = out;
            out.send(vec![1]).blocking()?;
            Err::<(), _>("bad".into())
        })?;
        assert!(decode.join().await.is_err());
        assert_eq!(muxer.await?.0, Some(Stop::UpstreamFailed));
        Ok(())
    })
}

#[test]
fn a_panic_with_a_slow_destructor_cuts_the_stream() -> Outcome {
    everywhere(async |runtime| {
        let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
        let state = (out, on_drop(|| std::thread::sleep(ms(200))));
        let decode = runtime
            .thread("decode")
            .spawn_fn(state, async |_, (), _| std::panic::resume_unwind(Box::new("bad")))?;
        decode.port().send(()).await?;
        assert!(decode.join().await.is_err());
        assert_eq!(muxer.await?.0, Some(Stop::UpstreamFailed));
        Ok(())
    })
}

#[test]
fn an_aborted_client_does_not_fail_a_shared_writer() -> Outcome {
    everywhere(async |runtime| {
        let log = runtime
            .thread::<Vec<u8>>("log")
            .spawn_section(|s| Ok(std::io::copy(&mut s.reader(), &mut std::io::sink())?))?;
        let unused = log.port();
        let client = runtime.spawn(async move {
            time::sleep(HOUR).await;
            drop(unused);
        })?;
        client.control().terminate();
        assert!(client.await.is_err());
        log.port().send(vec![1]).await?;
        assert_eq!(log.join().await?, 1);
        Ok(())
    })
}

#[test]
fn a_section_error_that_its_caller_handles_is_no_failure() -> Outcome {
    everywhere(async |runtime| {
        let (out, muxer) = runtime.thread("mux").spawn(Muxer::default())?.split();
        let encode = runtime.thread("encode").spawn_fn(out, async |out, (), _| {
            let own = out.clone();
            let hardware = cool_jazz::section(move |_| {
                "no GPU".parse::<u8>()?;
                Ok(own.send(vec![1]).blocking()?)
            });
            if hardware.await.is_err() {
                out.send(vec![1]).await?;
            }
            Ok(Flow::Continue)
        })?;
        encode.port().send(()).await?;
        drop(encode.join().await?);
        assert_eq!(muxer.await?.0, Some(Stop::Drained));
        Ok(())
    })
}

/// Fails at its first message, and then waits to hear that its feeder has ended.
struct Parent(Arc<std::sync::Mutex<Option<oneshot::Receiver<()>>>>, Log);

impl Handler for Parent {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> Result<Flow> {
        Err("bad".into())
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<()>) -> Result<()> {
        let heard = self.0.lock().unwrap().take().unwrap();
        self.1.note(timeout(HOUR, heard).await.is_ok());
        Ok(())
    }
}

#[test]
fn a_failed_stop_hook_can_wait_for_news_of_its_feeder() -> Outcome {
    let sim = sim();
    let (tell, heard) = oneshot::channel::<()>();
    let parent =
        sim.thread("parent").spawn(Parent(Arc::new(Some(heard).into()), sim.log.clone()))?;
    let feeder = sim.thread("feed").spawn_fn(parent.port(), async |out, (), _| {
        loop {
            out.send(()).await?;
        }
    })?;
    let watcher = sim.thread("watcher").spawn_fn(Some(tell), async |tell, _: Exit, _| {
        tell.take();
        Ok(Flow::Continue)
    })?;
    feeder.control().on_exit(&watcher.port(), |exit| exit);
    feeder.port().send(()).try_now()?;
    assert_eq!(sim.run(), "true");
    Ok(())
}

#[test]
fn a_task_that_returns_an_error_cuts_the_stream() -> Outcome {
    everywhere(async |runtime| {
        let muxer = runtime.thread("mux").spawn(Muxer::default())?;
        let out = muxer.port();
        let producer = runtime.spawn(async move {
            out.send(vec![1]).await?;
            Result::<()>::Err("cannot read".into())
        })?;
        assert!(producer.await?.is_err());
        assert_eq!(muxer.join().await?.0, Some(Stop::UpstreamFailed));
        Ok(())
    })
}

#[test]
fn the_end_of_an_input_that_a_section_drops_comes_before_its_next_message() -> Outcome {
    everywhere(async |runtime| {
        let muxer = runtime.thread("mux").spawn_fn(Vec::new(), async |seen, event, _| {
            seen.push(event);
            Ok(Flow::Continue)
        })?;
        let (main, video) = (muxer.port(), muxer.port().input(|()| "frame").on_end("end").open()?);
        cool_jazz::section(move |_| {
            drop(video);
            Ok(main.send("finish").blocking()?)
        })
        .await?;
        assert_eq!(muxer.join().await?, ["end", "finish"]);
        Ok(())
    })
}

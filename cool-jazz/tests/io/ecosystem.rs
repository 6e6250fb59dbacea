//! The traits, channels and combinators of `futures`.

use std::pin::pin;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use cool_jazz::mailbox::Overflow;
use cool_jazz::{Flow, time};
use futures::channel::{mpsc, oneshot};
use futures::task::{Spawn, SpawnExt};
use futures::{FutureExt, SinkExt, StreamExt, stream};

use crate::support::*;

#[test]
fn a_sink_waits_for_room_and_keeps_the_order() -> Outcome {
    let sim = sim();
    let sink = sim.worker(sim.thread("slow").capacity(1), 10).into_sink();
    sim.block_on(stream::iter(1..=4).map(Ok).forward(sink))??;
    assert_eq!(sim.now(), at(20));
    assert_eq!(sim.run(), "1@10 2@20 3@30 4@40");
    Ok(())
}

#[test]
fn a_sink_passes_on_the_senders_constraint_whether_or_not_it_waits() -> Outcome {
    let sim = sim();
    let port = sim.thread("inspector").capacity(1).spawn(Inspector(sim.log.clone()))?.port();
    let forward = stream::iter(["a", "b", "c"]).map(Ok).forward(port.into_sink());
    sim.task("sender").deadline(at(7)).spawn(forward)?;
    assert_eq!(sim.run(), "a(d7)@0 b(d7)@0 c(d7)@0");
    Ok(())
}

#[test]
fn a_sink_has_each_message_admitted_once_though_it_waits() -> Outcome {
    let (sim, last) = (sim(), AtomicU32::new(0));
    let is_new = sim.thread("slow").capacity(1).admit(move |&n, _| last.swap(n, SeqCst) != n);
    sim.block_on(stream::iter(1..=3).map(Ok).forward(sim.worker(is_new, 10).into_sink()))??;
    assert_eq!(sim.run(), "1@10 2@20 3@30");
    Ok(())
}

#[test]
fn a_sink_gives_back_what_is_refused() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("slow").capacity(1).overflow(Overflow::Refuse), 10);
    let mut sink = port.clone().into_sink();
    sim.block_on(async {
        sink.send(1).await?;
        let error = sink.send(2).await.unwrap_err();
        assert_eq!((error.is_full(), error.into_message()), (true, 2));
        sink.close().await?;
        let error = sink.send(3).await.unwrap_err();
        assert_eq!((error.is_closed(), error.into_message()), (true, 3));
        Outcome::Ok(())
    })??;
    assert!(!port.is_closed());
    assert_eq!(sim.run(), "1@10");
    Ok(())
}

#[test]
fn a_handle_spawns_for_libraries_until_the_shutdown() -> Outcome {
    let runtime = real(1);
    let (handle, library): (_, &dyn Spawn) = (runtime.handle(), &runtime.handle());
    let is_inside = library.spawn_with_handle(async { cool_jazz::Handle::current().is_some() })?;
    assert!(futures::executor::block_on(is_inside) && handle.status().is_ok());
    drop(runtime);
    assert!(handle.status().is_err() && library.spawn(async {}).unwrap_err().is_shutdown());
    Ok(())
}

#[test]
fn a_handler_selects_among_channels_and_timers() -> Outcome {
    let (sim, (mut numbers, received), (stop, stopped)) =
        (sim(), mpsc::channel::<u64>(0), oneshot::channel());
    let state = (sim.log.clone(), received, stopped);
    let thread =
        sim.thread("select").spawn_fn(state, async |(log, received, stopped), (), _| {
            loop {
                let mut quiet = pin!(time::sleep(ms(3)).fuse());
                futures::select_biased! {
                    number = received.select_next_some() => log.stamp(number),
                    () = quiet => log.stamp("quiet"),
                    _ = &mut *stopped => return Ok(Flow::Stop),
                }
            }
        })?;
    thread.port().send(()).try_now()?;
    sim.spawn(async move {
        for millis in [1, 5] {
            time::sleep(at(millis)).await;
            numbers.send(millis).await.unwrap();
        }
        stop.send(())
    })?;
    drop(sim.block_on(thread.join())??);
    assert_eq!(sim.log.take(), "1@1 quiet@4 5@5");
    Ok(())
}

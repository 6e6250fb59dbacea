//! Lax messages from the network beside more urgent local work.

use cool_jazz::mailbox::Overflow;
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Flow, JoinHandle, Port, Reply, Result, time};
use cool_jazz_remote::transport::Memory;
use serde_bytes::ByteBuf;

use crate::networks::DelayedNetwork;
use crate::support::*;

/// Keeps every processor busy at priority 9.
fn hogs() -> Result<Vec<JoinHandle<()>>> {
    let hog = |_| {
        current_runtime().task("hog").priority(9).spawn(async {
            loop {
                time::work(ms(10)).await;
            }
        })
    };
    Ok((0..current_runtime().processors()).map(hog).collect::<Result<_, _>>()?)
}

/// Its sending is above the hogs, as if it were on another machine.
async fn stream_to(
    pair: &Pair,
    thread: ThreadBuilder<ByteBuf>,
) -> Result<(Log<ByteBuf>, Port<ByteBuf>)> {
    let (log, port) = Log::of(thread, ms(1))?;
    pair.server.export("stream", port)?;
    Ok((log, pair.link.import_with("stream", current_runtime().thread("out").priority(10)).await?))
}

#[test]
fn a_lax_stream_is_not_read_at_the_cost_of_urgent_work() -> TestResult {
    let receivers: [fn(ThreadBuilder<ByteBuf>) -> ThreadBuilder<ByteBuf>; 5] = [
        |it| it.overflow(Overflow::DropOldest),
        |it| it.overflow(Overflow::DropLeastUrgent),
        |it| it.overflow(Overflow::Refuse),
        |it| it.admit(|_, _| false),
        |it| it,
    ];
    for receiver in receivers {
        on_both_clocks(async || {
            let pair = Pair::over(Memory::new(), patient()).await?;
            let (_, port) = stream_to(&pair, receiver(current_runtime().thread("lax"))).await?;
            let (hogs, bytes, mut count) = (hogs()?, random_bytes(10_000), 0);
            while time::timeout(ms(50), port.send(bytes.clone())).await.is_ok() {
                count += 1;
                assert!(count < 3000, "the stream goes on");
            }
            // The connection is still read.
            pair.service.call(|reply| Request::Double(1, reply)).priority(10).await?;
            hogs.iter().for_each(|hog| hog.control().terminate());
            for _ in 0..100 {
                port.send(bytes.clone()).await?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_message_with_a_priority_is_decoded_at_that_priority() -> TestResult {
    for (priority, waits) in [(8, 90), (10, 0)] {
        simulate(async {
            let (network, decoded) = (DelayedNetwork::default(), Log::new());
            network.set_delay(10);
            let pair = Pair::over(network, config()).await?;
            let log = decoded.clone();
            let thread = current_runtime().thread("receiver").admit(move |_, _| {
                log.push(time::now());
                true
            });
            let (_, port) = stream_to(&pair, thread).await?;
            port.send(random_bytes(1)).priority(priority).await?;
            let arrival = time::now() + ms(10);
            time::sleep(ms(1)).await;
            current_runtime().task("hog").priority(9).spawn(time::work(ms(99)))?;
            assert_eq!(decoded.take(1).await, [arrival + ms(waits)]);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn an_urgent_receiver_that_drops_messages_is_still_fed() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let thread = current_runtime().thread("urgent").priority(10).capacity(4);
        let (log, port) = stream_to(&pair, thread.overflow(Overflow::DropOldest)).await?;
        let _hogs = hogs()?;
        for _ in 0..1000 {
            for _ in 0..10 {
                port.send(random_bytes(1)).try_now()?;
            }
            time::sleep(ms(1)).await;
        }
        assert!(log.len() >= 999, "{}", log.len());
        Ok(())
    })
}

#[test]
fn a_receiver_that_drops_messages_holds_up_no_sender_on_an_idle_server() -> TestResult {
    simulate(async {
        let pair = Pair::new().await?;
        let stalled =
            current_runtime().thread::<u32>("stalled").overflow(Overflow::DropOldest).prepare()?;
        let (port, start) = (pair.export_and_import("stalled", stalled.port()).await?, time::now());
        for number in 0..10_000 {
            port.send(number).await?;
        }
        assert_eq!((pair.link.close().await, time::now()), (0, start));
        assert_eq!(stalled.port().dropped(), 10_000 - 64);
        Ok(())
    })
}

#[test]
fn an_urgent_message_boosts_the_lax_ones_that_have_used_up_its_credit() -> TestResult {
    for (overflow, priority) in
        [(Overflow::Wait, 1), (Overflow::DropOldest, 1), (Overflow::DropOldest, 0)]
    {
        simulate(async {
            let pair = Pair::over(Memory::new(), patient()).await?;
            let thread = current_runtime().thread("receiver").overflow(overflow);
            let thread = thread.spawn_fn((), async |_, request, _| {
                if let Request::Double(number, reply) = request {
                    reply.send(2 * number);
                }
                Ok(Flow::Continue)
            })?;
            let port = pair.export_and_import("mixed", thread.port()).await?;
            let _hogs = hogs()?;
            let lax = || match port.send(Request::Ignore(Reply::from_fn(drop))) {
                send if priority == 0 => send,
                send => send.priority(priority),
            };
            for number in 0..10 {
                while lax().try_now().is_ok() {}
                let start = time::now();
                let call = port.call(|reply| Request::Double(number, reply)).priority(10);
                assert_eq!(call.await?, 2 * number);
                assert_eq!(time::now(), start);
            }
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_lax_stream_to_a_mailbox_that_never_fills_waits_for_urgent_work() -> TestResult {
    in_real_time(async {
        let pair = Pair::over(Memory::new(), patient()).await?;
        // This stands for slow decoding. A loaded machine only makes the stream stop sooner.
        let thread = current_runtime().thread("lax").capacity(usize::MAX).admit(|_, _| {
            let end = time::now() + ms(1);
            while time::now() < end {}
            true
        });
        let (_, port) = stream_to(&pair, thread).await?;
        let (hogs, mut count) = (hogs()?, 0);
        while time::timeout(ms(200), port.send(random_bytes(1))).await.is_ok() {
            count += 1;
            assert!(count < 3000, "the stream goes on");
        }
        hogs.iter().for_each(|hog| hog.control().terminate());
        assert_eq!(pair.link.close().await, 0);
        Ok(())
    })
}

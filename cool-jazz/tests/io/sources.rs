use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::sync::{Arc, Mutex, mpsc};

use cool_jazz::io::{AsyncWriteExt, Signal, Signals};
use cool_jazz::mailbox::Overflow;
use cool_jazz::net::{TcpListener, TcpStream, UdpSocket, UnixDatagram, UnixListener, UnixStream};
use cool_jazz::{Flow, Handle, Port, Result, source, time};
use futures::{FutureExt, StreamExt, stream};

use crate::child::in_child;
use crate::hog::{Hog, start, strict};
use crate::mocks::{DENIED_ONCE, FILLED_ONCE};
use crate::options::widen_send_buffer;
use crate::sockets::*;
use crate::support::*;
use crate::system;

/// A thread that passes its messages on to the test.
fn collector<M: Send + 'static>(runtime: &Handle) -> Result<(Port<M>, mpsc::Receiver<M>)> {
    let (sender, receiver) = mpsc::channel();
    let thread = runtime.thread("collector").spawn_fn(sender, async |sender, message, _| {
        Ok(if sender.send(message).is_ok() { Flow::Continue } else { Flow::Stop })
    })?;
    Ok((thread.port(), receiver))
}

#[test]
fn a_message_has_the_options_computed_from_its_event_and_inherits_the_rest() -> Outcome {
    let sim = sim();
    let port = sim.thread("inspector").spawn(Inspector(sim.log.clone()))?.port();
    let events = source::stream(stream::iter([("a", 10), ("skipped", 0), ("b", 20)]));
    let source = events.start(sim.task("source").priority(3), port, |(name, due), port| {
        (due > 0).then(|| port.send(name).deadline(at(due)))
    })?;
    assert_eq!(sim.run(), "a(d10,p3)@0 b(d20,p3)@0");
    Ok(sim.block_on(source.join())???)
}

#[test]
fn a_source_reads_at_its_own_urgency_and_not_at_that_of_its_messages() -> Outcome {
    for (priority, expected) in [(2, "event@2 busy@11"), (0, "busy@10 event@11")] {
        let sim = sim();
        let events = source::stream(stream::once(async { time::sleep(at(1)).await }));
        let (task, port) = (sim.task("source").priority(priority), sim.worker(sim.thread("w"), 1));
        events.start(task, port, |(), port| Some(port.send("event").priority(9)))?;
        sim.task("busy").priority(1).spawn(sim.job("busy", 10))?;
        assert_eq!(sim.run(), expected);
    }
    Ok(())
}

#[test]
fn a_full_mailbox_stops_the_reading_and_loses_nothing() -> Outcome {
    let (sim, read) = (sim(), Arc::new(AtomicU32::new(0)));
    let count = read.clone();
    let events = stream::iter(1..=6).inspect(move |_| _ = count.fetch_add(1, SeqCst));
    let port = sim.worker(sim.thread("slow").capacity(2), 10);
    source::stream(events)
        .start(sim.task("source").priority(1), port, |n, to| Some(to.send(n).priority(0)))?;
    // One in hand, two queued, and one that waits for room.
    assert_eq!((sim.run_to(5), read.load(SeqCst)), (String::new(), 4));
    assert_eq!(sim.run(), "1@10 2@20 3@30 4@40 5@50 6@60");
    Ok(())
}

#[test]
fn refusals_are_counted_and_a_closed_port_ends_the_source() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("slow").capacity(1).overflow(Overflow::Refuse), 10);
    let ticks = stream::iter(0..).then(async |n| time::sleep(at(n)).map(|()| n).await);
    let task = sim.task("source").priority(1);
    let source =
        source::stream(ticks).start(task, port.clone(), |n, to| Some(to.send(n).priority(0)))?;
    sim.run_to(5);
    assert_eq!(source.refused(), 4);
    port.close();
    assert_eq!(sim.run(), "0@10 1@20");
    Ok(sim.block_on(source.join())???)
}

#[test]
fn a_source_that_sends_nothing_ends_with_its_receiver() -> Outcome {
    let skipped = stream::repeat(()).then(|()| time::sleep(ms(1)));
    for events in [stream::pending().boxed(), skipped.boxed()] {
        let sim = sim();
        let thread = sim.thread::<()>("t").spawn_fn((), async |_, (), _| Ok(Flow::Stop))?;
        let source =
            source::stream(events).start(sim.task("quiet"), thread.port(), |(), _| None)?;
        let end = source.join();
        sim.run_to(5);
        assert!(!end.is_finished());
        thread.port().send(()).try_now()?;
        sim.run_to(5);
        assert!(end.is_finished());
    }
    Ok(())
}

#[test]
fn a_source_whose_events_are_always_ready_can_be_stopped() -> Outcome {
    let runtime = real(1);
    let (port, events) = collector(&runtime)?;
    let mut is_first = true;
    let source =
        source::stream(stream::repeat(())).start(runtime.task("s"), port, move |(), to| {
            std::mem::take(&mut is_first).then(|| to.send(()))
        })?;
    events.recv()?;
    Ok(source.stop().blocking()??)
}

#[test]
fn an_urgent_datagram_source_preempts_and_survives_an_unheard_send() -> Outcome {
    let (runtime, (socket, peer)) = (start(strict(1)), udp_pair()?);
    let (socket, (port, packets)) = (Arc::new(socket), collector(&runtime)?);
    let task = runtime.task("source").priority(1);
    source::datagrams(socket.clone()).start(task, port, |packet, to| Some(to.send(packet)))?;
    let _hog = Hog::at(&runtime, 0);
    peer.connect(peer.local_addr()?)?;
    runtime.block_on(socket.send(b"unheard"))?;
    peer.connect(socket.local_addr()?)?;
    for bytes in [vec![1], vec![], vec![7; 60_000]] {
        peer.send(&bytes)?;
        assert_eq!(packets.recv()?, (bytes, peer.local_addr()?));
    }
    Ok(())
}

#[test]
fn a_firewalls_rejection_does_not_end_a_udp_source_but_a_denial_ends_a_unix_one() -> Outcome {
    let (runtime, (socket, peer)) = (real(1), udp_pair()?);
    let (port, packets) = collector(&runtime)?;
    DENIED_ONCE.store(socket.as_raw_fd(), SeqCst);
    peer.send(b"hi")?;
    source::datagrams(socket).start(runtime.task("udp"), port, |it, to| Some(to.send(it.0)))?;
    assert_eq!(packets.recv()?, b"hi");

    let (socket, (port, _packets)) = (UnixDatagram::unbound()?, collector(&runtime)?);
    DENIED_ONCE.store(socket.as_raw_fd(), SeqCst);
    let source = source::unix_datagrams(socket);
    let source = source.start(runtime.task("unix"), port, |it, to| Some(to.send(it.0)))?;
    assert_eq!(source.join().blocking()?.unwrap_err().raw_os_error(), Some(libc::EACCES));
    Ok(())
}

#[test]
fn a_socket_source_restarts_a_thousand_times_on_reused_descriptors() -> Outcome {
    let runtime = real(2);
    let (port, packets) = collector(&runtime)?;
    let (peer, mut duplicates) = (std::net::UdpSocket::bind(LOOPBACK)?, Vec::new());
    for round in 0..1000_u32 {
        let socket = std::net::UdpSocket::bind(LOOPBACK)?;
        let address = socket.local_addr()?;
        // A duplicate would keep the registration of a socket that was only closed.
        if round % 50 == 0 {
            duplicates.push(socket.try_clone()?);
        }
        let task = runtime.task("source").priority((round % 2) as i32);
        let datagrams = source::datagrams(UdpSocket::from_std(socket)?);
        let source = datagrams.start(task, port.clone(), |(bytes, _), to| Some(to.send(bytes)))?;
        for _ in 0..2 {
            peer.send_to(&round.to_le_bytes(), address)?;
            assert_eq!(packets.recv()?, round.to_le_bytes());
        }
        source.stop().blocking()??;
    }
    Ok(())
}

#[test]
fn connections_become_messages() -> Outcome {
    let (runtime, folder) = (real(1), tempfile::tempdir()?);
    let greeter = runtime.thread("greeter").spawn_fn((), async |_, mut stream: TcpStream, _| {
        stream.write_all(b"hello").await?;
        Ok(Flow::Continue)
    })?;
    let listener = runtime.block_on(TcpListener::bind(LOOPBACK))?;
    let (address, task) = (listener.local_addr()?, runtime.task("tcp"));
    source::connections(listener).start(task, greeter.port(), |(it, _), to| Some(to.send(it)))?;
    for _ in 0..3 {
        assert_eq!(std::io::read_to_string(std::net::TcpStream::connect(address)?)?, "hello");
    }

    let (path, (port, streams)) =
        (folder.path().join("socket"), collector::<UnixStream>(&runtime)?);
    let connections = source::unix_connections(UnixListener::bind(&path)?);
    connections.start(runtime.task("unix"), port, |(stream, _), to| Some(to.send(stream)))?;
    std::os::unix::net::UnixStream::connect(path)?.write_all(b"hi")?;
    assert_eq!(streams.recv()?.into_std().read(&mut [0; 8])?, 2);
    Ok(())
}

#[test]
fn unix_datagrams_become_messages() -> Outcome {
    let (runtime, (sender, socket)) = (real(1), UnixDatagram::pair()?);
    let (port, packets) = collector(&runtime)?;
    source::unix_datagrams(socket).start(runtime.task("s"), port, |it, to| Some(to.send(it.0)))?;
    runtime.block_on(sender.send(b"hi"))?;
    assert_eq!(packets.recv()?, b"hi");
    Ok(())
}

#[test]
fn ctrl_c_reaches_an_urgent_thread_while_a_handler_computes() {
    in_child(|| {
        let runtime = start(strict(1));
        let (port, signals) = collector(&runtime)?;
        let source = source::signals([Signal::INTERRUPT, Signal::TERMINATE])?;
        source.start(runtime.task("signals").priority(1), port, |it, to| Some(to.send(it)))?;
        let hog = Hog::at(&runtime, 0);
        for (tid, signal) in [(hog.tid, Signal::INTERRUPT), (system::tid(), Signal::TERMINATE)] {
            system::send_signal(tid, signal.as_raw());
            assert_eq!(signals.recv()?, signal);
        }
        Ok(())
    });
}

#[test]
fn a_flood_of_one_signal_is_merged_so_that_it_can_crowd_out_no_other() {
    in_child(|| {
        let (mut signals, tid) = (Signals::new([Signal::USER1, Signal::USER2])?, system::tid());
        for flood in [1_000, 1] {
            (0..flood).for_each(|_| system::send_signal(tid, libc::SIGUSR1));
            system::send_signal(tid, libc::SIGUSR2);
            for expected in [Signal::USER1, Signal::USER2] {
                assert_eq!(futures::executor::block_on(signals.recv())?, expected);
            }
        }
        Ok(())
    });
}

#[test]
fn the_longest_unix_datagram_that_may_be_sent_arrives_whole() -> Outcome {
    let (runtime, (sender, socket)) = (real(1), UnixDatagram::pair()?);
    let (port, packets) = collector(&runtime)?;
    source::unix_datagrams(socket).start(runtime.task("s"), port, |it, to| Some(to.send(it.0)))?;
    widen_send_buffer(&sender);
    // The system's settings decide how long one may be. Its defaults allow over 400 KiB.
    let mut bytes: Vec<u8> = (0..=250).collect::<Vec<_>>().repeat(32 << 10);
    while runtime.block_on(sender.send(&bytes)).is_err() {
        bytes.truncate(bytes.len() - 4096);
    }
    assert!(bytes.len() > 256 << 10);
    assert!(packets.recv()? == bytes, "one of {} bytes was cut", bytes.len());
    Ok(())
}

#[test]
fn a_unix_datagram_that_may_have_been_cut_is_counted_and_not_delivered() -> Outcome {
    let (runtime, (sender, socket)) = (real(1), UnixDatagram::pair()?);
    let (port, packets) = collector(&runtime)?;
    runtime.block_on(sender.send(b"long"))?;
    runtime.block_on(sender.send(b"short"))?;
    FILLED_ONCE.store(socket.as_raw_fd(), SeqCst);
    let source = source::unix_datagrams(socket);
    let source = source.start(runtime.task("s"), port, |it, to| Some(to.send(it.0)))?;
    assert!(packets.recv()? == b"short" && source.refused() == 1);
    Ok(())
}

/// An allocator that has had one buffer back may clear the next by writing to all of it.
#[test]
fn sources_of_unix_datagrams_take_no_memory_for_those_that_never_come() {
    in_child(|| {
        let resident = || system::status_of(system::tid(), "RssAnon");
        let kib = || resident().trim_end_matches(" kB").parse::<u64>();
        let hundred = || (0..100).map(|_| UnixDatagram::unbound().map(source::unix_datagrams));
        let (before, mut most) = (kib()?, 0);
        for _ in 0..4 {
            let _sources = hundred().collect::<std::io::Result<Vec<_>>>()?;
            most = most.max(kib()?);
        }
        // Each may have one huge page.
        assert!(most - before < 250 << 10, "{before} KiB have become {most}");
        Ok(())
    });
}

#[test]
fn stopping_a_source_delivers_the_event_that_it_holds() -> Outcome {
    on_both(async |runtime| {
        let seen =
            runtime.thread("seen").capacity(2).spawn_fn(Vec::new(), async |seen, n, _| {
                seen.push(n);
                Ok(Flow::Continue)
            })?;
        seen.control().suspend();
        let (tell, read) = futures::channel::mpsc::unbounded();
        let events = stream::iter(1..).inspect(move |&n| tell.unbounded_send(n).unwrap());
        let source =
            source::stream(events)
                .start(runtime.task("source"), seen.port(), |n, to| Some(to.send(n)))?;
        let mut read = read.skip(2);
        assert_eq!(read.next().await, Some(3));
        source.stop().await??;
        assert_eq!(read.next().await, None);
        seen.control().resume();
        assert_eq!(seen.join().await?, [1, 2, 3]);
        Ok(())
    })
}

/// For some numbers of awaits before it, the send yields before it has begun.
#[test]
fn stopping_a_source_lets_no_event_skip_the_admission_test() -> Outcome {
    for awaits in 0..300 {
        let (sim, handle) = (sim(), Arc::new(Mutex::new(None::<source::SourceHandle>)));
        let (port, own) = (sim.worker(sim.thread("w").admit(|_, _| false), 1), handle.clone());
        let event = stream::once(async move {
            let lock = cool_jazz::sync::Mutex::new(());
            for _ in 0..awaits {
                drop(lock.lock().await);
            }
        });
        let source = source::stream(event).start(sim.task("source"), port, move |(), to| {
            drop(own.lock().unwrap().take().unwrap().stop());
            Some(to.send("unwanted"))
        })?;
        *handle.lock().unwrap() = Some(source);
        assert_eq!(sim.run(), "");
    }
    Ok(())
}

#[test]
fn an_event_that_is_held_when_the_port_closes_is_counted() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("slow").capacity(1), 10);
    let task = sim.task("source").priority(1);
    let source = source::stream(stream::iter(1..))
        .start(task, port.clone(), |n, to| Some(to.send(n).priority(0)))?;
    sim.run_to(5);
    port.close();
    assert_eq!((sim.run().as_str(), source.refused()), ("1@10 2@20", 1));
    Ok(())
}

#[test]
fn a_source_that_fails_for_good_is_an_upstream_failure() -> Outcome {
    let runtime = real(1);
    let unbound = std::net::UdpSocket::bind("127.0.0.1:0").map(std::os::fd::OwnedFd::from)?;
    let listener = cool_jazz::net::TcpListener::from_std(unbound.into())?;
    let server = runtime.thread::<()>("server").spawn_section(|s| {
        assert!(s.receive()?.is_none());
        Ok(s.context().upstream_failure())
    })?;
    source::connections(listener).start(runtime.task("accept"), server.port(), |_, _| None)?;
    assert_eq!(server.join().blocking()?.unwrap().name(), Some("accept"));
    Ok(())
}

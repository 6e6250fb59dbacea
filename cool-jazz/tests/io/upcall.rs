//! Readiness while the processors are busy.

use std::time::Duration;

use cool_jazz::policy::{self, Stride};
use cool_jazz::{Flow, Runtime, time};
use futures::StreamExt;
use futures::stream::FuturesUnordered;

use crate::child::in_child;
use crate::hog::{Flag, Hog, start, strict, until_preempted, wait_until};
use crate::sockets::*;
use crate::support::*;
use crate::system;

#[test]
fn a_byte_for_an_urgent_thread_preempts_handlers_that_never_yield() -> Outcome {
    for processors in [1, 2] {
        let (runtime, (socket, peer)) = (start(strict(processors)), udp_pair()?);
        until_it_waits(runtime.task("urgent").priority(1), echo_datagrams(socket))?;
        let _hogs = Hog::on_every_processor(&runtime);
        until_preempted(&runtime, || check_echo(&peer, 20))?;
    }
    Ok(())
}

#[test]
fn handlers_that_yield_in_a_loop_starve_neither_urgent_io_nor_that_of_their_equals() -> Outcome {
    for (processors, priority, has_preemption) in
        [(1, 1, true), (2, 1, true), (1, 0, true), (2, 0, true), (1, 1, false), (1, 0, false)]
    {
        let runtime = start(strict(processors).preemption(has_preemption));
        let (socket, peer) = udp_pair()?;
        until_it_waits(runtime.task("echo").priority(priority), echo_datagrams(socket))?;
        for _ in 0..2 * processors {
            runtime.spawn(async {
                loop {
                    cool_jazz::yield_now().await;
                }
            })?;
        }
        check_echo(&peer, 20)?;
    }
    Ok(())
}

#[test]
fn an_equal_gets_its_data_by_the_slices_of_a_handler_that_never_yields() -> Outcome {
    for builder in [Runtime::builder(), Runtime::builder().policy(Stride::new())] {
        let (runtime, (socket, peer)) = (start(builder.processors(1)), udp_pair()?);
        until_it_waits(runtime.task("echo"), echo_datagrams(socket))?;
        let _hog = Hog::at(&runtime, 0);
        check_echo(&peer, 5)?;
    }
    Ok(())
}

#[test]
fn an_idle_processor_serves_lax_io_while_another_computes() -> Outcome {
    for hand_off in [Duration::ZERO, Duration::from_micros(100)] {
        let (runtime, (socket, peer)) = (start(strict(2).hand_off(hand_off)), udp_pair()?);
        until_it_waits(runtime.task("lax").priority(-1), echo_datagrams(socket))?;
        for _ in 0..10 {
            let hog = Hog::at(&runtime, 0);
            check_echo(&peer, 5)?;
            hog.finish()?;
        }
    }
    Ok(())
}

#[test]
fn a_deadline_preempts_through_the_wakers_of_a_combinator() -> Outcome {
    let runtime = start(strict(1).policy(policy::by_name("edf")?));
    let ((first, first_peer), (second, second_peer)) = (udp_pair()?, udp_pair()?);
    let mut both: FuturesUnordered<_> = [first, second].map(echo_datagrams).into_iter().collect();
    until_it_waits(runtime.task("urgent").deadline(ms(1)), async move { both.next().await })?;
    let _hog = Hog::at(&runtime, 0);
    until_preempted(&runtime, || check_echo(&first_peer, 10).and(check_echo(&second_peer, 10)))
}

#[test]
fn a_wait_that_is_handed_on_inside_a_combinator_is_heard_after_its_maker_has_ended() -> Outcome {
    let (runtime, (socket, peer)) = (start(strict(1)), udp_pair()?);
    let maker = runtime.spawn(async {
        let mut set = FuturesUnordered::from_iter([echo_datagrams(socket)]);
        assert!(futures::poll!(set.next()).is_pending());
        (set,)
    })?;
    let (mut set,) = maker.blocking()?;
    until_it_waits(runtime.task("heir").priority(1), async move { set.next().await })?;
    let _hog = Hog::at(&runtime, 0);
    check_echo(&peer, 2)
}

#[test]
fn a_lax_reader_preempts_once_an_urgent_message_waits_behind_it() -> Outcome {
    let (runtime, (socket, peer)) = (start(strict(1)), udp_pair()?);
    let reader = runtime.thread("reader").spawn_fn(socket, async |socket, (began, read), _| {
        Flag::set(&began);
        socket.recv(&mut [0]).await?;
        Flag::set(&read);
        Ok(Flow::Continue)
    })?;
    let (began, read) = (Flag::default(), Flag::default());
    reader.port().send((began.clone(), read.clone())).blocking()?;
    began.wait();
    runtime.task("after").priority(-1).spawn(async {})?.blocking()?;
    let _hog = Hog::at(&runtime, 1);
    reader.port().send(Default::default()).priority(2).blocking()?;
    peer.send(b"x")?;
    read.wait();
    Ok(())
}

fn lookout() -> system::Tid {
    let find = || {
        let is_lookout = |&tid: &system::Tid| system::status_of(tid, "Name") == "jazz-lookout";
        system::kernel_threads().into_iter().find(is_lookout)
    };
    wait_until(|| find().is_some());
    find().unwrap()
}

fn sleeps(tid: system::Tid) -> u64 {
    system::status_of(tid, "voluntary_ctxt_switches").parse().unwrap()
}

#[test]
fn a_flood_for_lax_threads_interrupts_nobody() {
    in_child(|| {
        let (runtime, mut peers) = (start(strict(1)), Vec::new());
        for priority in [0, 1, 9] {
            let (socket, peer) = udp_pair()?;
            until_it_waits(runtime.task("echo").priority(priority), echo_datagrams(socket))?;
            peers.push(peer);
        }
        runtime.task("after").priority(-1).spawn(async {})?.blocking()?;
        let hog = Hog::at(&runtime, 5);
        let before = (runtime.status().preemptions, sleeps(lookout()));
        for _ in 0..200 {
            peers[0].send(b"x").and(peers[1].send(b"x"))?;
            std::thread::sleep(Duration::from_micros(300));
        }
        assert_eq!(runtime.status().preemptions, before.0);
        let wakes = sleeps(lookout()) - before.1;
        assert!(wakes < 20, "400 datagrams woke the lookout {wakes} times");

        check_echo(&peers[2], 3)?;
        hog.finish()?;
        for peer in &peers[..2] {
            assert_eq!(peer.recv(&mut [0; 8])?, 1);
        }
        Ok(())
    });
}

#[test]
fn a_runtime_that_only_waits_for_io_comes_to_rest() {
    in_child(|| {
        let (runtime, (socket, peer)) = (real(2), udp_pair()?);
        until_it_waits(runtime.task("echo").priority(1), echo_datagrams(socket))?;
        let hogs = Hog::on_every_processor(&runtime);
        check_echo(&peer, 5)?;
        drop(hogs);
        check_echo(&peer, 5)?;
        let others = system::kernel_threads().into_iter().filter(|&tid| tid != system::tid());
        let others: Vec<_> = others.collect();
        let used = || others.iter().map(|&tid| system::cpu_time(tid)).sum::<Duration>();
        let is_at_rest = |_| {
            let before = used();
            std::thread::sleep(ms(100));
            used() == before
        };
        assert!((0..30).any(is_at_rest));
        check_echo(&peer, 5)
    });
}

/// Several kernel threads poll one reactor, and each can take what was meant for another.
#[test]
fn no_wake_or_timer_is_lost_among_pollers() -> Outcome {
    for processors in [1, 2, 3] {
        let runtime = real(processors);
        let address = tcp_echo_server(&runtime)?;
        let client = |priority: i32| async move {
            let mut stream = cool_jazz::net::TcpStream::connect(address).await?;
            for round in 0..400 {
                round_trip(&mut stream, round).await?;
                match (round + priority.unsigned_abs() as u64) % 16 {
                    0 => time::sleep(Duration::from_micros(round)).await,
                    1 => time::work(Duration::from_micros(round)).await,
                    2 => cool_jazz::blocking(|| std::thread::sleep(Duration::from_micros(round))),
                    _ => {}
                }
            }
            Outcome::Ok(())
        };
        let clients = [-1, 0, 0, 2].map(|it| runtime.task("client").priority(it).spawn(client(it)));
        for client in clients {
            client?.blocking()??;
        }
    }
    Ok(())
}

#[test]
fn socket_events_keep_coming_while_a_handler_that_a_timer_woke_spins_or_blocks() -> Outcome {
    for (processors, is_spinning) in [(1, true), (1, false), (8, true), (8, false)] {
        let (runtime, (socket, peer)) = (real(processors), udp_pair()?);
        until_it_waits(runtime.task("echo"), echo_datagrams(socket))?;
        let ((started, has_started), (stop, stopped)) = (Flag::pair(), Flag::pair());
        let (release, released) = std::sync::mpsc::channel::<()>();
        let culprit = runtime.spawn(async move {
            time::sleep(ms(3)).await;
            started.set();
            if is_spinning { stopped.spin() } else { _ = released.recv() }
        })?;
        has_started.wait();
        let echoed = check_echo(&peer, 5);
        stop.set();
        drop(release);
        culprit.blocking()?;
        echoed?;
    }
    Ok(())
}

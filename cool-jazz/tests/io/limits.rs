//! Many descriptors, and none to spare. These change the process's limit, so they run in children.

use std::fs::File;
use std::io::{Seek, read_to_string};
use std::process::Stdio;

use cool_jazz::net::{TcpListener, TcpStream};
use cool_jazz::{Flow, Runtime, source};
use futures::future::try_join_all;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::child::{child, has_passed, in_child};
use crate::hog::{Hog, start, strict, wait_until};
use crate::sockets::*;
use crate::support::*;
use crate::system;

fn allow_descriptors(most: u64) -> std::io::Result<()> {
    let limit = Rlimit { current: Some(most), ..getrlimit(Resource::Nofile) };
    Ok(setrlimit(Resource::Nofile, limit)?)
}

fn use_up_descriptors() -> Vec<File> {
    allow_descriptors(64).unwrap();
    std::iter::from_fn(|| File::open("/dev/null").ok()).collect()
}

#[test]
#[ignore = "needs a hard limit of over 10,000 descriptors"]
fn ten_thousand_connections_hold() -> Outcome {
    const ADDRESS: &str = "COOL_JAZZ_TEST_ADDRESS";
    const CONNECTIONS: u64 = 10_000;
    allow_descriptors(CONNECTIONS + 500)?;
    let mut clients = child(|| {
        let (runtime, mut streams) = (real(2), Vec::new());
        for _ in 0..CONNECTIONS {
            streams.push(runtime.block_on(TcpStream::connect(std::env::var(ADDRESS)?))?);
        }
        let client = |(mut stream, number)| {
            runtime.spawn(async move {
                for round in 0..5 {
                    round_trip(&mut stream, round * CONNECTIONS + number).await.unwrap();
                }
                // None is closed until all are done.
                stream
            })
        };
        let tasks = streams.into_iter().zip(0..).map(client).collect::<Result<Vec<_>, _>>()?;
        assert_eq!(runtime.block_on(try_join_all(tasks))?.len() as u64, CONNECTIONS);
        Ok(())
    });
    let runtime = Runtime::builder().processors(2).build()?;
    clients.env(ADDRESS, tcp_echo_server(&runtime)?.to_string()).stdout(Stdio::null());
    assert!(has_passed(clients.status()?));
    Ok(())
}

#[test]
fn a_first_wait_with_no_descriptor_to_spare_fails_by_name_and_a_later_one_works() {
    in_child(|| {
        let (runtime, (socket, peer)) = (real(1), udp_pair()?);
        let hoard = use_up_descriptors();
        let task = runtime.spawn(async { (socket.recv(&mut [0]).await, socket) })?;
        let (outcome, socket) = task.blocking()?;
        let error = outcome.unwrap_err().to_string();
        assert!(error.starts_with("cannot start polling for I/O: Too many open files"), "{error}");
        drop(hoard);
        until_it_waits(runtime.task("echo"), echo_datagrams(socket))?;
        check_echo(&peer, 3)
    });
}

#[test]
fn a_connection_is_accepted_once_there_are_descriptors_again() {
    in_child(|| {
        let runtime = real(1);
        let first = runtime.thread("first").spawn_fn(None, async |first, from, _| {
            *first = Some(from);
            Ok(Flow::Stop)
        })?;
        let listener = runtime.block_on(TcpListener::bind(LOOPBACK))?;
        let client = std::net::TcpStream::connect(listener.local_addr()?)?;
        let (hoard, task) = (use_up_descriptors(), runtime.task("accept"));
        source::connections(listener).start(task, first.port(), |it, to| Some(to.send(it.1)))?;
        runtime.task("after").priority(-1).spawn(async {})?.blocking()?;
        let first = first.join();
        assert!(!first.is_finished());
        drop(hoard);
        assert_eq!(first.blocking()?, Some(client.local_addr()?));
        Ok(())
    });
}

/// `ppoll` refuses more entries than the limit, even for descriptors that are open.
#[test]
fn with_no_descriptor_allowed_the_lookout_still_hears_and_still_sleeps() {
    in_child(|| {
        let (runtime, (socket, peer)) = (start(strict(1)), udp_pair()?);
        until_it_waits(runtime.task("echo").priority(1), echo_datagrams(socket))?;
        let is_lookout = |&tid: &_| system::status_of(tid, "Name") == "jazz-lookout";
        let find_lookout = || system::kernel_threads().into_iter().find(is_lookout);
        wait_until(|| find_lookout().is_some());
        let mut status = File::open(format!("/proc/self/task/{}/status", find_lookout().unwrap()))?;
        allow_descriptors(0)?;
        let hog = Hog::at(&runtime, 0);
        check_echo(&peer, 5)?;
        hog.finish()?;
        wait_until(|| {
            status.rewind().unwrap();
            system::field(&read_to_string(&status).unwrap(), "State").starts_with('S')
        });
        Ok(())
    });
}

#[test]
fn a_server_and_sources_that_start_with_no_descriptor_to_spare_go_on() {
    in_child(|| {
        let (runtime, (socket, peer)) = (real(1), udp_pair()?);
        let (tell, told) = std::sync::mpsc::channel();
        let thread = runtime.thread("packets").spawn_fn(tell, async |tell, packet, _| {
            tell.send(packet)?;
            Ok(Flow::Continue)
        })?;
        let listener = runtime.block_on(TcpListener::bind(LOOPBACK))?;
        let (address, mut hoard) = (listener.local_addr()?, use_up_descriptors());
        // One is enough to try `accept`, but not to start polling.
        hoard.pop();
        let server =
            until_it_waits(runtime.task("accept"), async move { listener.accept().await })?;
        let task = runtime.task("source");
        source::datagrams(socket).start(task, thread.port(), |it, to| Some(to.send(it.0)))?;
        runtime.task("after").priority(-1).spawn(async {})?.blocking()?;
        drop(hoard);
        let client = std::net::TcpStream::connect(address)?;
        assert_eq!(server.blocking()??.1, client.local_addr()?);
        peer.send(b"hi")?;
        assert_eq!(told.recv()?, b"hi");
        Ok(())
    });
}

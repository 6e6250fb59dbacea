//! A 64-byte echo over loopback TCP, with both ends in one runtime and a task for each.

use std::time::{Duration, Instant};

use crate::measure::nanos_each;
use crate::runtimes::{Executor, Runtime, Smol, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

const LENGTH: usize = 64;
const DURATION: Duration = Duration::from_millis(400);

pub(super) static ECHO1: Scenario = Scenario {
    name: "echo1",
    about: "a round trip of 64 bytes on one loopback TCP connection",
    unit: "ns",
    entries: &entries::<1>(),
    targets: &[Target::Times(1.0, Runtime::Tokio)],
};

pub(super) static ECHO64: Scenario = Scenario {
    name: "echo64",
    about: "a round trip of 64 bytes, with 64 loopback TCP connections at work",
    unit: "ns",
    entries: &entries::<64>(),
    targets: &[Target::Times(1.0, Runtime::Tokio)],
};

/// The workload, given a runtime's sockets, its extension traits, and how it spawns and joins.
macro_rules! echo {
    ($connections:expr, $($net:ident)::+, $($io:ident)::+, $spawn:expr, $join:expr) => {
        async {
            use $($io)::+::{AsyncReadExt, AsyncWriteExt};
            use $($net)::+::{TcpListener, TcpStream};

            let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
            let (mut streams, mut servers) = (Vec::new(), Vec::new());
            for _ in 0..$connections {
                let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
                let (mut server, _) = listener.accept().await.unwrap();
                client.set_nodelay(true).and(server.set_nodelay(true)).unwrap();
                streams.push(client);
                servers.push($spawn(async move {
                    let mut buffer = [0; 1024];
                    while let length @ 1.. = server.read(&mut buffer).await.unwrap() {
                        server.write_all(&buffer[..length]).await.unwrap();
                    }
                }));
            }
            let start = Instant::now();
            let clients = streams.into_iter().map(|mut stream| {
                $spawn(async move {
                    let (mut trips, mut buffer) = (0_u64, [0; 1024]);
                    while start.elapsed() < DURATION {
                        let message = [trips as u8; LENGTH];
                        stream.write_all(&message).await.unwrap();
                        let mut length = 0;
                        while length < LENGTH {
                            length += stream.read(&mut buffer[length..]).await.unwrap();
                        }
                        assert_eq!(buffer[..length], message);
                        trips += 1;
                    }
                    trips
                })
            });
            let mut trips = 0;
            for client in clients.collect::<Vec<_>>() {
                trips += $join(client).await;
            }
            nanos_each(start.elapsed(), trips)
        }
    };
}

const fn entries<const CONNECTIONS: usize>() -> [Entry; 3] {
    [
        Entry::new(Runtime::CoolJazz, on_jazz::<CONNECTIONS>),
        Entry::new(Runtime::Tokio, |processors| {
            let echo = echo!(CONNECTIONS, tokio::net, tokio::io, Tokio::spawn, Tokio::join);
            Tokio::drive_with_io(processors, echo)
        }),
        Entry::new(Runtime::Smol, |processors| {
            Smol::drive(
                processors,
                echo!(CONNECTIONS, smol::net, smol::io, Smol::spawn, Smol::join),
            )
        }),
    ]
}

fn on_jazz<const CONNECTIONS: usize>(processors: usize) -> Sample {
    fn spawn<T: Send + 'static>(
        future: impl Future<Output = T> + Send + 'static,
    ) -> cool_jazz::JoinHandle<T> {
        cool_jazz::spawn(future).unwrap()
    }

    async fn join(task: cool_jazz::JoinHandle<u64>) -> u64 {
        task.await.unwrap()
    }

    jazz::drive(processors, echo!(CONNECTIONS, cool_jazz::net, cool_jazz::io, spawn, join))
}

//! From a loopback datagram's sending to its handler, beside two computing handlers a processor.

use std::net::UdpSocket;
use std::sync::LazyLock;
use std::thread;
use std::time::{Duration, Instant};

use cool_jazz::{Flow, source};

use crate::load::{BURST, Load, compute};
use crate::measure::{delays, sleep_until};
use crate::runtimes::{NICE, Runtime, Tokio, jazz, under_fifo};
use crate::scenario::{Entry, Sample, Scenario, Target};

const COUNT: u32 = 1000;
const PERIOD: Duration = Duration::from_millis(2);

static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(super) static IO_LATENCY: Scenario = Scenario {
    name: "io-latency",
    about: "the p99 delay of 1,000 loopback datagrams 2 ms apart, beside handlers that compute",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| load(n).on_jazz(n, on_jazz()).p99()),
        Entry::new(Runtime::Tokio, |n| {
            Tokio::drive_with_io(n, load(n).beside_on_tokio(on_tokio())).p99()
        }),
        Entry::new(Runtime::Threads, |n| load(n).on_threads(0, || receive(start_sender())).p99()),
        Entry::new(Runtime::Nice, |n| load(n).on_threads(NICE, || receive(start_sender())).p99()),
        Entry::new(Runtime::Fifo, |n| {
            // The sender must not inherit the priority.
            let socket = start_sender();
            load(n).on_threads(0, || under_fifo(move || receive(socket))).p99()
        }),
    ],
    targets: &[Target::Times(0.02, Runtime::Tokio), Target::Times(2.0, Runtime::Fifo)],
};

fn load(processors: usize) -> Load {
    Load { handlers: 2 * processors, step: || compute(BURST) }
}

/// Gives the socket that a new kernel thread sends to. Each datagram says when it was sent.
fn start_sender() -> UdpSocket {
    let [sender, receiver] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
    sender.connect(receiver.local_addr().unwrap()).unwrap();
    thread::spawn(move || {
        let start = *EPOCH;
        for number in 1..=COUNT {
            sleep_until(start + PERIOD * number);
            sender.send(&start.elapsed().as_nanos().to_le_bytes()).unwrap();
        }
    });
    receiver
}

/// Should a datagram be lost, the run never ends, and counts as starved.
struct Arrivals(Vec<Duration>);

impl Arrivals {
    fn new() -> Self {
        Self(Vec::with_capacity(COUNT as usize))
    }

    /// Notes that `datagram` is seen now, and tells whether more are to come.
    fn note(&mut self, datagram: &[u8]) -> bool {
        let sent = u128::from_le_bytes(datagram.try_into().unwrap());
        self.0.push(EPOCH.elapsed() - Duration::from_nanos(sent as u64));
        self.0.len() < COUNT as usize
    }

    fn p99(self) -> Sample {
        delays(self.0, 990)
    }
}

/// The whole way: a source reads, and sends a message to a thread.
async fn on_jazz() -> Arrivals {
    let handler = jazz::current().thread("handler").spawn_fn(
        Arrivals::new(),
        async |arrivals, datagram: Vec<u8>, _| {
            Ok(if arrivals.note(&datagram) { Flow::Continue } else { Flow::Stop })
        },
    );
    let (port, arrivals) = handler.unwrap().split();
    let datagrams = source::datagrams(cool_jazz::net::UdpSocket::from_std(start_sender()).unwrap());
    let task = jazz::current().task("source").priority(1);
    datagrams.start(task, port, |(datagram, _), port| Some(port.send(datagram))).unwrap();
    arrivals.await.unwrap()
}

async fn on_tokio() -> Arrivals {
    let socket = start_sender();
    socket.set_nonblocking(true).unwrap();
    let socket = tokio::net::UdpSocket::from_std(socket).unwrap();
    let (mut arrivals, mut buffer) = (Arrivals::new(), [0; 16]);
    while socket.recv(&mut buffer).await.unwrap() > 0 && arrivals.note(&buffer) {}
    arrivals
}

fn receive(socket: UdpSocket) -> Arrivals {
    let (mut arrivals, mut buffer) = (Arrivals::new(), [0; 16]);
    while socket.recv(&mut buffer).unwrap() > 0 && arrivals.note(&buffer) {}
    arrivals
}

//! An axum service on one CPU, with its clients on the others. The router has no annotations.

use std::net::{SocketAddr, TcpListener};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use cool_jazz_tokio::{Guest, Schedule};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::kernel;
use crate::load::compute;
use crate::measure::{delays, nanos_each};
use crate::runtimes::{Runtime, Tokio};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static HTTP_TAIL: Scenario = Scenario {
    name: "http-tail",
    about: "the p99 time of 1,000 HTTP requests a second that take 50 µs, beside ten that take 50 ms",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, |_| measure(on_jazz, at_random)).only_on(1),
        Entry::new(Runtime::Tokio, |_| measure(on_tokio, at_random)).only_on(1),
        Entry::new(Runtime::TokioBlocking, |_| measure(on_tokio_blocking, at_random)).only_on(1),
    ],
    targets: &[Target::Times(0.05, Runtime::Tokio), Target::Times(1.0, Runtime::TokioBlocking)],
};

pub(super) static HTTP: Scenario = Scenario {
    name: "http",
    about: "an HTTP request that takes 50 µs, with 32 connections at work",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |_| measure(on_jazz, flat_out)).only_on(1),
        Entry::new(Runtime::Tokio, |_| measure(on_tokio, flat_out)).only_on(1),
    ],
    targets: &[Target::Times(1.1, Runtime::Tokio)],
};

const FAST: Duration = Duration::from_micros(50);
const SLOW: Duration = Duration::from_millis(50);
const BODY: &str = "done";

fn router() -> Router {
    Router::new().route("/fast", get(async || work(FAST)))
}

fn work(cost: Duration) -> &'static str {
    compute(cost);
    BODY
}

fn on_jazz(listener: TcpListener) {
    let runtime = cool_jazz::Runtime::builder().processors(1).build().unwrap();
    let app = router().route("/slow", get(async || work(SLOW))).layer(Schedule::new(&runtime));
    Guest::start(&runtime).unwrap().block_on(serve(listener, app));
}

fn on_tokio(listener: TcpListener) {
    Tokio::drive_with_io(1, serve(listener, router().route("/slow", get(async || work(SLOW)))));
}

fn on_tokio_blocking(listener: TcpListener) {
    let slow = async || tokio::task::spawn_blocking(|| work(SLOW)).await.unwrap();
    Tokio::drive_with_io(1, serve(listener, router().route("/slow", get(slow))));
}

async fn serve(listener: TcpListener, app: Router) {
    axum::serve(tokio::net::TcpListener::from_std(listener).unwrap(), app).await.unwrap();
}

fn measure(server: fn(TcpListener), clients: fn(SocketAddr) -> Sample) -> Sample {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || server(listener));
    kernel::move_to_other_cpus().unwrap();
    clients(address)
}

/// The arrivals are the same every time, and none waits for an earlier answer.
fn at_random(server: SocketAddr) -> Sample {
    const SPAN: Duration = Duration::from_secs(5);
    const RATE: f64 = 1010.0;
    Tokio::drive_with_io(1, async move {
        let idle = Arc::new(Mutex::new(connect_all(server, 256).await));
        let (start, mut random) = (Instant::now(), fastrand::Rng::with_seed(1));
        let (mut due, mut requests) = (start, Vec::new());
        while due < start + SPAN {
            due += Duration::from_secs_f64(-(1.0 - random.f64()).ln() / RATE);
            // tokio's timer counts whole milliseconds, and this CPU has nothing else to do.
            while Instant::now() < due {
                tokio::task::yield_now().await;
            }
            let (is_slow, idle) = (random.f64() < 10.0 / RATE, idle.clone());
            requests.push(tokio::spawn(async move {
                let stream = idle.lock().unwrap().pop();
                let mut stream = if let Some(it) = stream { it } else { connect(server).await };
                request(&mut stream, if is_slow { "/slow" } else { "/fast" }).await;
                idle.lock().unwrap().push(stream);
                (is_slow, due.elapsed())
            }));
        }
        let (mut fast, mut slow) = (Vec::new(), Vec::new());
        for request in requests {
            let (is_slow, took) = request.await.unwrap();
            if is_slow { &mut slow } else { &mut fast }.push(took);
        }
        delays(fast, 990).with("long_p99", delays(slow, 990).value)
    })
}

fn flat_out(server: SocketAddr) -> Sample {
    const SPAN: Duration = Duration::from_secs(1);
    Tokio::drive_with_io(1, async move {
        let (streams, start) = (connect_all(server, 32).await, Instant::now());
        let clients = streams.into_iter().map(|mut stream| {
            tokio::spawn(async move {
                let mut count = 0;
                while start.elapsed() < SPAN {
                    request(&mut stream, "/fast").await;
                    count += 1;
                }
                count
            })
        });
        let mut count = 0;
        for client in clients.collect::<Vec<_>>() {
            count += client.await.unwrap();
        }
        nanos_each(start.elapsed(), count)
    })
}

async fn connect_all(server: SocketAddr, count: usize) -> Vec<TcpStream> {
    let mut streams = Vec::new();
    for _ in 0..count {
        let mut stream = connect(server).await;
        request(&mut stream, "/fast").await;
        streams.push(stream);
    }
    streams
}

async fn connect(server: SocketAddr) -> TcpStream {
    let stream = TcpStream::connect(server).await.unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

async fn request(stream: &mut TcpStream, path: &str) {
    let head = format!("GET {path} HTTP/1.1\r\nhost: bench\r\n\r\n");
    stream.write_all(head.as_bytes()).await.unwrap();
    let mut response = Vec::with_capacity(256);
    while !response.ends_with(BODY.as_bytes()) {
        assert_ne!(stream.read_buf(&mut response).await.unwrap(), 0, "the server has hung up");
    }
    assert!(response.starts_with(b"HTTP/1.1 200"));
}

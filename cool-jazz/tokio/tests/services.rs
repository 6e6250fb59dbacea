//! Order and deadlines on the virtual clock, and real servers on loopback by handshakes.

use std::convert::Infallible;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use axum::Router;
use axum::body::{Body, to_bytes};
use axum::routing::get;
use cool_jazz::time::{self, Time};
use cool_jazz::{Handle, Result, Runtime, task};
use cool_jazz_tokio::{CompatExt, Hyper, Schedule};
use http::{Request, Response};
use hyper::rt::Executor;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tower_service::Service;

/// Only a hang takes this long.
const PATIENCE: Duration = Duration::from_secs(60);

fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

fn schedule() -> Schedule {
    Schedule::new(&Handle::current().unwrap())
}

fn call(app: &Router, path: &str, timeout: &str) -> impl Future<Output = String> + use<> {
    let request = Request::get(path).header("grpc-timeout", timeout).body(Body::empty()).unwrap();
    let response = app.clone().call(request);
    async {
        let response: std::result::Result<Response<Body>, Infallible> = response.await;
        let (head, body) = response.unwrap().into_parts();
        let body = to_bytes(body, usize::MAX).await.unwrap();
        format!("{} {}", head.status.as_u16(), String::from_utf8_lossy(&body))
    }
}

async fn work(millis: u64) -> String {
    time::work(ms(millis)).await;
    format!("{:?}", time::now() - Time::ZERO)
}

async fn describe() -> String {
    let it = task::constraint();
    format!("{} {:?}", it.priority().unwrap(), it.deadline().map(|it| it - time::now()))
}

#[cool_jazz::test]
async fn an_urgent_route_goes_first_and_an_urgent_connection_lends_nothing() -> Result<()> {
    let app = Router::new()
        .route("/fast", get(|| work(1)))
        .route("/slow", get(|| work(50)).layer(schedule().priority(-1).limit(2)))
        .layer(schedule());
    let connection = |path| {
        Handle::current().unwrap().task("connection").priority(5).spawn(call(&app, path, ""))
    };
    let slow = [connection("/slow")?, connection("/slow")?];
    time::sleep(ms(3)).await;
    assert_eq!(connection("/slow")?.await?, "503 ");
    assert_eq!(connection("/fast")?.await?, "200 4ms");
    let [first, second] = slow;
    assert_eq!([first.await?, second.await?], ["200 61ms", "200 101ms"]);
    assert_eq!(connection("/slow")?.await?, "200 151ms");
    Ok(())
}

#[cool_jazz::test]
async fn a_deadline_comes_from_the_client_within_bounds_or_else_from_the_route() {
    let app = Router::new()
        .route("/", get(describe))
        .route("/lax", get(describe).layer(schedule().priority(-1)))
        .layer(schedule().priority(3).deadline(ms(700)).grpc_timeout(ms(5)..=ms(90_000)))
        .route("/soon", get(describe).layer(schedule().priority(3).deadline(ms(2))));
    for (path, timeout, expected) in [
        ("/", "20m", "3 Some(20ms)"),
        ("/", "7000u", "3 Some(7ms)"),
        ("/", "2S", "3 Some(2s)"),
        ("/", "1M", "3 Some(60s)"),
        ("/", "1n", "3 Some(5ms)"),
        ("/", "99999999H", "3 Some(90s)"),
        ("/lax", "20m", "-1 Some(20ms)"),
        ("/soon", "20m", "3 Some(2ms)"),
    ] {
        assert_eq!(call(&app, path, timeout).await, format!("200 {expected}"), "{timeout}");
    }
    for malformed in ["", "m", "20", "+20m", "20ms", "123456789n"] {
        assert_eq!(call(&app, "/", malformed).await, "200 3 Some(700ms)", "{malformed}");
    }
}

#[cool_jazz::test]
#[should_panic(expected = "add its route after that layer")]
async fn a_route_cannot_be_more_urgent_than_the_layer_around_it() {
    let route = get(describe).layer(schedule().deadline(ms(5)));
    call(&Router::new().route("/", route).layer(schedule()), "/", "").await;
}

#[cool_jazz::test]
#[should_panic(expected = "in the handler")]
async fn a_panic_reaches_the_layers_above() {
    async fn fail() {
        panic!("in the handler");
    }
    call(&Router::new().route("/", get(fail)).layer(schedule()), "/", "").await;
}

#[cool_jazz::test]
async fn what_hyper_spawns_has_the_urgency_of_its_connection() -> Result<()> {
    let (runtime, (sender, seen)) =
        (Handle::current().unwrap(), cool_jazz::sync::oneshot::channel());
    let hyper = Hyper::new(&runtime);
    let connection = async move { hyper.execute(async { _ = sender.send(describe().await) }) };
    runtime.task("connection").priority(4).spawn(connection)?;
    assert_eq!(seen.await?, "4 None");
    Ok(())
}

fn send(server: SocketAddr, path: &str) -> TcpStream {
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    write!(stream, "GET {path} HTTP/1.1\r\nhost: test\r\nconnection: close\r\n\r\n").unwrap();
    stream
}

fn answer(stream: TcpStream) -> String {
    let response = std::io::read_to_string(stream).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    format!("{} {body}", head.split(' ').nth(1).unwrap())
}

#[test]
fn under_axum_a_request_preempts_uses_tokio_and_ends_with_its_client() -> Result<()> {
    struct Farewell(mpsc::Sender<&'static str>);

    impl Drop for Farewell {
        fn drop(&mut self) {
            let events = self.0.clone();
            tokio::spawn(async move { events.send("dropped") });
        }
    }

    let (runtime, tokio) =
        (Runtime::builder().processors(1).build()?, tokio::runtime::Runtime::new()?);
    let (is_released, (events, heard)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
    let (flag, began) = (is_released.clone(), events.clone());
    let hold = move || async move {
        let start = Instant::now();
        began.send("computing").unwrap();
        while !flag.load(SeqCst) && start.elapsed() < PATIENCE {}
        flag.load(SeqCst).to_string()
    };
    let release = move || async move {
        tokio::time::sleep(ms(1)).await;
        tokio::spawn(async move { is_released.store(true, SeqCst) }).await.unwrap();
        "released"
    };
    let never = move || async move {
        events.send("waiting").unwrap();
        let _farewell = Farewell(events);
        std::future::pending::<()>().await
    };
    let app = Router::new()
        .route("/hold", get(hold).layer(Schedule::new(&runtime).priority(-1)))
        .route("/release", get(release))
        .route("/never", get(never))
        .layer(Schedule::new(&runtime));
    let listener = tokio.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
    let server = listener.local_addr()?;
    tokio.spawn(axum::serve(listener, app).into_future());

    let held = send(server, "/hold");
    assert_eq!(heard.recv_timeout(PATIENCE)?, "computing");
    assert_eq!(answer(send(server, "/release")), "200 released");
    assert_eq!(answer(held), "200 true");

    let client = send(server, "/never");
    assert_eq!(heard.recv_timeout(PATIENCE)?, "waiting");
    drop(client);
    assert_eq!(heard.recv_timeout(PATIENCE)?, "dropped");

    let client = send(server, "/never");
    assert_eq!(heard.recv_timeout(PATIENCE)?, "waiting");
    drop(runtime);
    assert_eq!([answer(client), answer(send(server, "/release"))], ["503 "; 2]);
    Ok(())
}

#[test]
fn hyper_serves_on_our_sockets_and_times_a_silent_client_out() -> Result<()> {
    let runtime = Runtime::builder().processors(1).build()?;
    let listener = runtime.block_on(cool_jazz::net::TcpListener::bind("127.0.0.1:0"))?;
    let (server, hyper) = (listener.local_addr()?, Hyper::new(&runtime));
    let outcomes = runtime.spawn(async move {
        let (app, mut timeouts) = (Router::new().route("/", get(async || "hello")), Vec::new());
        for limit in [PATIENCE, ms(5)] {
            let io = TokioIo::new(listener.accept().await.unwrap().0.compat());
            let mut http = hyper::server::conn::http1::Builder::new();
            http.timer(hyper.clone()).header_read_timeout(limit);
            let served = http.serve_connection(io, TowerToHyperService::new(app.clone())).await;
            timeouts.push(served.is_err_and(|error| error.is_timeout()));
        }
        timeouts
    })?;
    assert_eq!(answer(send(server, "/")), "200 hello");
    let mut silent = TcpStream::connect(server)?;
    silent.set_read_timeout(Some(PATIENCE))?;
    assert_eq!(silent.read(&mut [0])?, 0);
    assert_eq!(outcomes.blocking()?, [false, true]);
    Ok(())
}

//! A hyper server in which each request has a deadline of its own.
//!
//! ```sh
//! cargo run --release --example http_server
//! curl -H 'deadline-ms: 9000' localhost:8080/work/5000 &   # computes for five seconds
//! curl -H 'deadline-ms: 20' localhost:8080/work/5          # preempts, if no processor is free
//! ```
//!
//! Connections are served at a higher priority than requests, so a request is parsed, and its
//! deadline known, while others compute. Ctrl-C ends the server.

use std::time::Duration;

use cool_jazz::io::{Signal, Signals};
use cool_jazz::net::{TcpListener, TcpStream};
use cool_jazz::source::{self, SourceHandle};
use cool_jazz::task::JoinSet;
use cool_jazz::{Flow, Handle, Result, Runtime, time};
use futures::future::BoxFuture;
use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode};
use smol_hyper::rt::FuturesIo;

const CONNECTIONS: i32 = 1;
const DEFAULT_DEADLINE: Duration = Duration::from_secs(1);
const LONGEST: Duration = Duration::from_secs(60);

type Answer = (StatusCode, String);

/// Makes the future that answers a request for a path.
trait Application: Fn(&str) -> BoxFuture<'static, Answer> + Clone + Send + Sync + 'static {}

impl<F: Fn(&str) -> BoxFuture<'static, Answer> + Clone + Send + Sync + 'static> Application for F {}

fn main() -> Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:8080".into());
    let runtime = Runtime::builder().build()?;
    runtime.block_on(async {
        let mut signals = Signals::new([Signal::INTERRUPT, Signal::TERMINATE])?;
        let listener = TcpListener::bind(address).await?;
        println!("listening on http://{}", listener.local_addr()?);
        let server = serve(&runtime, listener, work)?;
        signals.recv().await?;
        Ok(server.stop().await??)
    })
}

/// `/work/N` computes for N milliseconds, with no await.
fn work(path: &str) -> BoxFuture<'static, Answer> {
    let cost = path.strip_prefix("/work/").and_then(millis);
    Box::pin(async move {
        let Some(cost) = cost else { return (StatusCode::NOT_FOUND, "try /work/5".into()) };
        time::work(cost).await;
        (StatusCode::OK, format!("worked for {cost:?}"))
    })
}

fn millis(text: &str) -> Option<Duration> {
    text.parse().ok().map(Duration::from_millis).filter(|&span| span <= LONGEST)
}

fn serve(runtime: &Handle, listener: TcpListener, app: impl Application) -> Result<SourceHandle> {
    let door = runtime.thread("door").spawn_fn(app, async |app, stream: TcpStream, cx| {
        let (runtime, app) = (cx.runtime(), app.clone());
        let task = runtime.task("connection").priority(CONNECTIONS);
        let service = service_fn(move |request| respond(runtime.clone(), app.clone(), request));
        // A connection's error concerns only its client.
        task.spawn(http1::Builder::new().serve_connection(FuturesIo::new(stream), service))?;
        Ok(Flow::Continue)
    })?;
    let (source, task) = (source::connections(listener), runtime.task("accept"));
    Ok(source
        .start(task.priority(CONNECTIONS), door.port(), |(it, _), door| Some(door.send(it)))?)
}

async fn respond(
    runtime: Handle,
    app: impl Application,
    request: Request<Incoming>,
) -> Result<Response<Full<Bytes>>> {
    let asked = request.headers().get("deadline-ms");
    let Some(left) = asked.map_or(Some(DEFAULT_DEADLINE), |it| millis(it.to_str().ok()?)) else {
        return reply((StatusCode::BAD_REQUEST, "deadline-ms is a number up to 60000".into()));
    };
    let (deadline, path) = (time::now() + left, request.uri().path());
    // A set lends the task none of this connection's priority, and dropping it ends the task.
    let mut job = JoinSet::new();
    job.insert(runtime.task("request").label(path).deadline(deadline).spawn(app(path))?);
    match time::timeout(deadline, job.join_next()).await {
        Ok(Some(answer)) => reply(answer?),
        _ => reply((StatusCode::GATEWAY_TIMEOUT, "the deadline has passed".into())),
    }
}

fn reply((status, text): Answer) -> Result<Response<Full<Bytes>>> {
    Ok(Response::builder().status(status).body(Full::from(text + "\n"))?)
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::net::SocketAddr;
    use std::process::Command;
    use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
    use std::sync::{Arc, mpsc};
    use std::time::Instant;

    use super::*;

    /// Gives the body and then the status.
    type Client = fn(SocketAddr, &str, &str) -> String;

    fn by_hand(server: SocketAddr, path: &str, deadline: &str) -> String {
        let mut stream = std::net::TcpStream::connect(server).unwrap();
        stream.set_read_timeout(Some(2 * LONGEST)).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\ndeadline-ms: {deadline}\r\n\r\n").unwrap();
        let response = std::io::read_to_string(stream).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        format!("{body}{}", head.split(' ').nth(1).unwrap())
    }

    fn by_curl(server: SocketAddr, path: &str, deadline: &str) -> String {
        let mut curl = Command::new("curl");
        curl.args(["-q", "--silent", "--noproxy", "*", "--max-time", "120"]);
        curl.args(["--write-out", "%{http_code}", "--header", &format!("deadline-ms: {deadline}")]);
        let output = curl.arg(format!("http://{server}{path}")).output().unwrap();
        String::from_utf8(output.stdout).unwrap()
    }

    fn check(get: Client) -> Result<()> {
        let (is_released, (began, has_begun)) = (Arc::new(AtomicBool::new(false)), mpsc::channel());
        let app = move |path: &str| -> BoxFuture<'static, Answer> {
            let (is_released, began) = (is_released.clone(), began.clone());
            match path {
                "/hold" => Box::pin(async move {
                    let start = Instant::now();
                    began.send(()).unwrap();
                    while !is_released.load(SeqCst) && start.elapsed() < LONGEST {}
                    (StatusCode::OK, "held".into())
                }),
                "/release" => Box::pin(async move {
                    is_released.store(true, SeqCst);
                    (StatusCode::OK, "released".into())
                }),
                "/never" => Box::pin(std::future::pending()),
                _ => work(path),
            }
        };
        let runtime = Runtime::builder().processors(1).build()?;
        let listener = runtime.block_on(TcpListener::bind("127.0.0.1:0"))?;
        let server = listener.local_addr()?;
        serve(&runtime, listener, app)?;
        assert_eq!(get(server, "/work/2", "30000"), "worked for 2ms\n200");
        assert_eq!(get(server, "/work/x", "30000"), "try /work/5\n404");
        assert_eq!(get(server, "/work/2", "soon"), "deadline-ms is a number up to 60000\n400");
        assert_eq!(get(server, "/never", "5"), "the deadline has passed\n504");

        // The only processor computes for the first request until the second has run.
        let lax = std::thread::spawn(move || get(server, "/hold", "60000"));
        has_begun.recv_timeout(LONGEST)?;
        assert_eq!(get(server, "/release", "20000"), "released\n200");
        assert_eq!(lax.join().unwrap(), "held\n200");
        Ok(())
    }

    #[test]
    fn a_request_with_an_earlier_deadline_preempts() -> Result<()> {
        check(by_hand)
    }

    #[test]
    #[ignore = "needs curl"]
    fn curl_sees_the_same() -> Result<()> {
        check(by_curl)
    }
}

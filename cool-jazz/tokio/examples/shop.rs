//! A service with deadlines under a load of its own making, to try policies on. It runs for five seconds.
//!
//! ```sh
//! COOL_JAZZ_POLICY=stride COOL_JAZZ_PROCESSORS=1 COOL_JAZZ_TRACE=shop.jazz cargo run --release --example shop
//! jazz what-if shop.jazz
//! ```

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::thread;
use std::time::{Duration, Instant};

use axum::Router;
use axum::routing::get;
use cool_jazz::{Config, Result, Runtime, time};
use cool_jazz_tokio::{Guest, Schedule};

const SPAN: Duration = Duration::from_secs(5);
/// Each route's cost, its deadline, and the time between its requests, in milliseconds.
const ROUTES: [(&str, u64, u64, u64); 3] =
    [("/price", 1, 5, 7), ("/search", 8, 30, 31), ("/report", 60, 400, 190)];

fn main() -> Result<()> {
    let ms = Duration::from_millis;
    let runtime = Runtime::builder().config(Config::from_env()?)?.build()?;
    let app = ROUTES.into_iter().fold(Router::new(), |app, (path, cost, deadline, _)| {
        app.route(
            path,
            get(move || time::work(ms(cost))).layer(Schedule::new(&runtime).deadline(ms(deadline))),
        )
    });
    // It must read a request before that can have a deadline.
    let guest = Guest::start_as(runtime.task("tokio").priority(1))?;
    let listener = guest.block_on(tokio::net::TcpListener::bind("127.0.0.1:0"))?;
    let server = listener.local_addr()?;
    guest.spawn(axum::serve(listener, app).into_future());
    let clients = ROUTES.map(|(path, .., gap)| thread::spawn(move || ask(server, path, ms(gap))));
    for (client, (path, ..)) in clients.into_iter().zip(ROUTES) {
        println!("{path}: {} answers", client.join().expect("a client does not panic")?);
    }
    Ok(())
}

/// No request waits for an earlier answer.
fn ask(server: SocketAddr, path: &str, gap: Duration) -> std::io::Result<usize> {
    let (start, mut waiting, mut answers) = (Instant::now(), std::collections::VecDeque::new(), 0);
    for due in (1..).map(|count| start + gap * count).take_while(|&due| due < start + SPAN) {
        thread::sleep(due - Instant::now());
        let mut stream = TcpStream::connect(server)?;
        write!(stream, "GET {path} HTTP/1.1\r\nhost: shop\r\nconnection: close\r\n\r\n")?;
        waiting.push_back(stream);
        // These are a second old, and would use the descriptors up.
        while gap * waiting.len() as u32 > Duration::from_secs(1) {
            answers += waiting.pop_front().map_or(Ok(0), |mut it| it.read(&mut [0]))?;
        }
    }
    waiting.into_iter().try_fold(answers, |answers, mut it| Ok(answers + it.read(&mut [0])?))
}

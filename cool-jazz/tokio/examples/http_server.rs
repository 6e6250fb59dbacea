//! An axum server whose short requests do not wait for its long ones. Nothing says which are which.
//!
//! ```sh
//! cargo run --release --example http_server
//! curl localhost:8080/work/5000 &   # computes for five seconds
//! curl localhost:8080/work/0        # preempts, if no processor is free
//! ```

use std::time::{Duration, Instant};

use axum::Router;
use axum::extract::Path;
use axum::routing::get;
use cool_jazz::{Result, Runtime};
use cool_jazz_tokio::{Guest, Schedule};

fn main() -> Result<()> {
    let address = std::env::args().nth(1).unwrap_or_else(|| "127.0.0.1:8080".into());
    let runtime = Runtime::builder().build()?;
    Guest::start(&runtime)?.block_on(async {
        let app = Router::new().route("/work/{millis}", get(work)).layer(Schedule::new(&runtime));
        let listener = tokio::net::TcpListener::bind(address).await?;
        println!("listening on http://{}", listener.local_addr()?);
        Ok(axum::serve(listener, app).await?)
    })
}

/// It never awaits, so on tokio alone it would hold up every request on its worker.
async fn work(Path(millis): Path<u16>) -> String {
    let end = Instant::now() + Duration::from_millis(millis.into());
    while Instant::now() < end {}
    format!("worked for {millis} ms\n")
}

//! A real `nats-server` on loopback.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use cool_jazz::{Result, time};
use cool_jazz_remote::Link;
use cool_jazz_remote::transport::Nats;

use crate::process::Process;
use crate::support::*;

/// Starts a server, on any free port if `port` is -1, and gives its URL.
pub(crate) fn start_nats(port: &str, more: &[&str]) -> Result<(Process, String)> {
    start_nats_and_read(port, more, "").map(|(nats, url, _)| (nats, url))
}

/// Also gives the URL of the address that its log has after `before`.
fn start_nats_and_read(
    port: &str,
    more: &[&str],
    before: &str,
) -> Result<(Process, String, String)> {
    let mut command = Command::new("nats-server");
    command.args(["--addr", "127.0.0.1", "--port", port]).args(more).stderr(Stdio::piped());
    let mut nats = Process(command.spawn().map_err(|error| format!("nats-server: {error}"))?);
    let mut log = BufReader::new(nats.0.stderr.take().unwrap()).lines().map_while(Result::ok);
    let (mut url, mut other) = (None, None);
    while url.is_none() || other.is_none() {
        let line = log.next().ok_or("nats-server did not start")?;
        let after = |text| Some(format!("nats://{}", line.split_once(text)?.1));
        (url, other) = (url.or(after("client connections on ")), other.or(after(before)));
    }
    std::thread::spawn(move || log.count());
    Ok((nats, url.unwrap(), other.unwrap()))
}

/// Starts a server with these settings.
pub(crate) fn start_nats_with(port: &str, settings: &str) -> Result<(Process, String)> {
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, settings)?;
    start_nats(port, &["--config", file.path().to_str().unwrap()])
}

/// Two servers that have a route to each other.
pub(crate) async fn start_cluster() -> Result<([Process; 2], [String; 2])> {
    let node = ["--cluster_name", "test", "--cluster", "nats://127.0.0.1:-1"];
    let (first, a, route) = start_nats_and_read("-1", &node, "route connections on ")?;
    let (second, b) = start_nats("-1", &[&node[..], &["--routes", &route]].concat())?;
    let server = serve(&current_runtime(), patient())?;
    server.listen(Nats::new(&a, "route")).await?;
    while Link::connect(&current_runtime(), Nats::new(&b, "route"), patient()).await.is_err() {
        time::sleep(ms(10)).await;
    }
    Ok(([first, second], [a, b]))
}

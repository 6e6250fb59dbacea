//! Calls a thread in another process: `cargo run --example two_processes`.
//!
//! The program starts itself again as the worker.

use std::env;
use std::io::{self, BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::Duration;

use cool_jazz::{Flow, Reply, Result, Runtime, time};
use cool_jazz_remote::transport::Tcp;
use cool_jazz_remote::{Config, Link, Server};
use serde::{Deserialize, Serialize};

const TOKEN: &str = "WORKER_TOKEN";

/// Asks for the peak of a block of samples.
#[derive(Serialize, Deserialize)]
struct Peak(Vec<f32>, #[serde(with = "cool_jazz_remote::reply")] Reply<f32>);

fn main() -> Result<()> {
    let runtime = Runtime::builder().build()?;
    match env::var(TOKEN) {
        Ok(token) => work(&runtime, token),
        Err(_) => ask(&runtime),
    }
}

fn work(runtime: &Runtime, token: String) -> Result<()> {
    let meter = runtime.thread("meter").spawn_fn((), async |_, Peak(block, reply), cx| {
        let constraint = cx.constraint();
        let left = constraint.deadline().map(|deadline| deadline - time::now());
        eprintln!("the worker got {:?} with {left:.1?} left", constraint.label());
        reply.send(block.iter().fold(0.0, |peak, sample| sample.abs().max(peak)));
        Ok(Flow::Continue)
    })?;
    let server = Server::new(runtime, Config::new(token))?;
    server.export("meter", meter.port())?;
    println!("{}", runtime.block_on(server.listen(Tcp::new("127.0.0.1:0")))?);
    // It serves until its parent closes the pipe.
    io::read_to_string(io::stdin())?;
    Ok(())
}

fn ask(runtime: &Runtime) -> Result<()> {
    let token = format!("{:016x}{:016x}", getrandom::u64()?, getrandom::u64()?);
    let mut command = Command::new(env::current_exe()?);
    let mut worker =
        command.env(TOKEN, &token).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn()?;
    let mut lines = BufReader::new(worker.stdout.take().expect("it is piped")).lines();
    let address = lines.next().ok_or("the worker did not start")??;

    runtime.block_on(async {
        let link = Link::connect(runtime, Tcp::new(address), Config::new(token)).await?;
        let meter = link.import::<Peak>("meter").await?;
        let call = meter.call(|reply| Peak(vec![0.25, -0.5], reply));
        println!("the peak is {}", call.deadline(Duration::from_millis(5)).label("audio").await?);
        link.close().await;
        Result::<()>::Ok(())
    })?;
    worker.wait()?;
    Ok(())
}

//! One pipeline under each policy, with the decisions logged: `cargo run --example policies`.
//!
//! It runs in simulation, so the times are exact. `RUST_LOG=debug` shows every kind of decision.

use std::time::Duration;

use cool_jazz::{Context, Flow, Handler, Port, Result, Runtime, policy, time};
use tracing_subscriber::EnvFilter;

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// Computes for a while, and then passes the message on or presents it.
struct Stage {
    cost: Duration,
    next: Option<Port<&'static str>>,
}

impl Handler for Stage {
    type Message = &'static str;

    async fn handle(&mut self, name: &'static str, cx: &mut Context<&'static str>) -> Result<Flow> {
        time::work(self.cost).await;
        match &self.next {
            // The deadline and the priority travel along.
            Some(next) => next.send(name).await?,
            None => println!("{name} is done at {:?}, {:?} late", time::now(), cx.lateness()),
        }
        Ok(Flow::Continue)
    }
}

fn run(policy: &str) -> Result<()> {
    let sim = Runtime::builder().policy(policy::by_name(policy)?).simulate(0)?;
    let present = sim.thread("present").spawn(Stage { cost: ms(1), next: None })?;
    let decode = sim.thread("decode").spawn(Stage { cost: ms(3), next: Some(present.port()) })?;
    let mix = sim.thread("mix").spawn(Stage { cost: ms(2), next: None })?;
    let index = sim.thread("index").spawn(Stage { cost: ms(3), next: None })?;

    index.port().send("indexing").try_now()?;
    decode.port().send("video").release(ms(1)).deadline(ms(6)).try_now()?;
    mix.port().send("audio").release(ms(2)).deadline(ms(8)).priority(1).try_now()?;
    Ok(sim.run_until(ms(20))?)
}

fn main() -> Result<()> {
    let filter = EnvFilter::try_from_default_env().unwrap_or("cool_jazz::dispatch=debug".into());
    tracing_subscriber::fmt().with_env_filter(filter).without_time().with_target(false).init();

    for policy in policy::names() {
        println!("\n== {policy} ==");
        run(policy)?;
    }
    Ok(())
}

//! What recording adds to the ping-pong of `hop`, for each event that it records.
//!
//! That includes the readings of the clock, which a hop otherwise does without. Games with and
//! without a recording take turns, so that drift in the machine's speed cancels.

use std::time::{Duration, Instant};

use cool_jazz::trace::Recorder;
use cool_jazz::{Context, Flow, Handler, Port, Result};

use crate::runtimes::Runtime;
use crate::runtimes::jazz::{current, drive, start};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static TRACE_COST: Scenario = Scenario {
    name: "trace-cost",
    about: "what the recorder adds to a hop, for each event",
    unit: "ns",
    entries: &[Entry::new(Runtime::CoolJazz, run)],
    targets: &[Target::AtMost(25.0)],
};

const ROUNDS: usize = 9;
/// Enough to go round the default ring several times.
const HOPS: u64 = 200_000;

fn run(processors: usize) -> Sample {
    drive(processors, async {
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let plain = game().await.as_nanos() as f64;
            let recording = Recorder::in_memory().start(&current()).unwrap();
            let recorded = game().await.as_nanos() as f64;
            let events = recording.finish().unwrap().events;
            assert!(events >= HOPS, "hops went unrecorded");
            rounds.push(
                Sample::new((recorded - plain) / events as f64)
                    .with("events_a_hop", events as f64 / HOPS as f64)
                    .with("plain_hop", plain / HOPS as f64)
                    .with("recorded_hop", recorded / HOPS as f64),
            );
        }
        Sample::median(&rounds).expect("there are rounds")
    })
}

async fn game() -> Duration {
    let ping = current().thread("ping").prepare().unwrap();
    let (pong, _) = start("pong", Player(ping.port()));
    let (ping, start) = (ping.spawn(Player(pong)), Instant::now());
    ping.port().send(HOPS).await.unwrap();
    ping.join().await.unwrap();
    start.elapsed()
}

/// Returns the ball, which counts the hops that are left.
struct Player(Port<u64>);

impl Handler for Player {
    type Message = u64;

    async fn handle(&mut self, ball: u64, _: &mut Context<u64>) -> Result<Flow> {
        let Some(ball) = ball.checked_sub(1) else { return Ok(Flow::Stop) };
        self.0.send(ball).await?;
        Ok(Flow::Continue)
    }
}

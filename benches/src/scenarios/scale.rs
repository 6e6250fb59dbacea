//! A dispatch among 100,000 ready threads over one among 100, on one processor. The value is the
//! worst policy's, and each policy's ratio and its nanoseconds among the many are extra keys.
//!
//! Each thread takes a message, mails itself the next with a later deadline at random, and gives up
//! the processor. Weights differ too, so no policy gets its threads in sorted order for free. None
//! has a reservation or a class.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use cool_jazz::policy;
use cool_jazz::time::Time;
use cool_jazz::{Context, Flow, Handler, Port, yield_now};

use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SCALE: Scenario = Scenario {
    name: "scale",
    about: "a dispatch among 100,000 ready threads over one among 100; the worst policy",
    unit: "times",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz).only_on(1)],
    targets: &[Target::AtMost(4.0)],
};

const FEW: u64 = 100;
const MANY: u64 = 100_000;
/// The median of a few, so that one stall does not decide the worst policy.
const WINDOWS: usize = 5;
const WINDOW: Duration = Duration::from_millis(20);

/// Only one handler runs at a time, so it needs no atomic addition.
static DISPATCHES: AtomicU64 = AtomicU64::new(0);

fn on_jazz(processors: usize) -> Sample {
    policy::names().fold(Sample::new(0.0), |sample, policy| {
        let [few, many] =
            [FEW, MANY].map(|threads| nanos_per_dispatch(policy, processors, threads));
        let worst = Sample { value: sample.value.max(many / few), ..sample };
        worst.with(policy, many / few).with(&format!("{policy} ns"), many)
    })
}

fn nanos_per_dispatch(policy: &str, processors: usize, threads: u64) -> f64 {
    let builder = cool_jazz::Runtime::builder().policy(policy::by_name(policy).unwrap());
    let runtime = builder.processors(processors).build().unwrap();
    let start = runtime.now() + Duration::from_secs(1000);
    let prepare = |n: u64| {
        let thread = runtime.thread("t").weight(1 + (n % 7) as u32).prepare().unwrap();
        let port = thread.port();
        thread.spawn(Looper { port: port.clone(), deadline: start, random: n });
        port
    };
    let ports: Vec<_> = (0..threads).map(prepare).collect();
    // One step that cannot be preempted makes them all ready.
    let starter = runtime.task("starter").preemptible(false).spawn(async move {
        ports.iter().for_each(|port| port.send(()).deadline(start).try_now().unwrap());
    });
    starter.unwrap().blocking().unwrap();
    let warmed_up = DISPATCHES.load(Relaxed) + threads.max(10_000) * 3 / 2;
    while DISPATCHES.load(Relaxed) < warmed_up {
        thread::sleep(WINDOW / 2);
    }
    let mut nanos = [(); WINDOWS].map(|()| {
        let (before, since) = (DISPATCHES.load(Relaxed), Instant::now());
        thread::sleep(WINDOW);
        since.elapsed().as_nanos() as f64 / (DISPATCHES.load(Relaxed) - before) as f64
    });
    nanos.sort_by(f64::total_cmp);
    assert!(nanos[WINDOWS / 2].is_finite() && runtime.policy_name() == policy);
    nanos[WINDOWS / 2]
}

struct Looper {
    port: Port<()>,
    deadline: Time,
    random: u64,
}

impl Handler for Looper {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> cool_jazz::Result<Flow> {
        DISPATCHES.store(DISPATCHES.load(Relaxed) + 1, Relaxed);
        self.random = self.random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1);
        self.deadline += Duration::from_nanos(self.random >> 44);
        yield_now().await;
        let is_open = self.port.send(()).deadline(self.deadline).try_now().is_ok();
        Ok(if is_open { Flow::Continue } else { Flow::Stop })
    }
}

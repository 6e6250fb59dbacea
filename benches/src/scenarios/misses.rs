//! Six periodic jobs, each due at its next release, that need 80% of one processor between them
//! and share it with a computing thread. They compute, so there is no `fifo` row.

use std::thread;
use std::time::{Duration, Instant};

use cool_jazz::{Context, Flow, Handler};

use crate::load::{BURST, Load, compute};
use crate::measure::sleep_until;
use crate::runtimes::{Executor, NICE, Runtime, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static MISSES: Scenario = Scenario {
    name: "misses",
    about: "the deadlines that six periodic jobs miss beside a computing thread",
    unit: "percent",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz).only_on(1),
        Entry::new(Runtime::Tokio, on_tokio).only_on(1),
        Entry::new(Runtime::Threads, |_| threads(0)).only_on(1),
        Entry::new(Runtime::Nice, |_| threads(NICE)).only_on(1),
    ],
    targets: &[
        Target::AtMost(0.5),
        Target::Below(Runtime::Tokio),
        Target::Below(Runtime::Threads),
        Target::Below(Runtime::Nice),
    ],
};

const PERIODS_MS: [u32; 6] = [2, 3, 5, 8, 13, 21];
const SPAN_MS: u32 = 1500;
const UTILISATION: f64 = 0.8;
const LOAD: Load = Load { handlers: 1, step: || compute(BURST) };

struct Periodic {
    release: Instant,
    period: Duration,
    left: u32,
    missed: u32,
}

impl Periodic {
    fn all() -> [Self; 6] {
        // Far enough ahead for every thread to have started.
        let release = Instant::now() + Duration::from_millis(30);
        PERIODS_MS.map(|millis| {
            let period = Duration::from_millis(millis.into());
            Self { release, period, left: SPAN_MS / millis, missed: 0 }
        })
    }

    fn next_release(&self) -> Option<Instant> {
        (self.left > 0).then_some(self.release)
    }

    fn run_job(&mut self) {
        assert!(Instant::now() >= self.release, "a timer is never early");
        compute(self.period.mul_f64(UTILISATION / PERIODS_MS.len() as f64));
        self.release += self.period;
        self.left -= 1;
        self.missed += u32::from(Instant::now() > self.release);
    }
}

fn percent_missed(finished: &[Periodic]) -> Sample {
    assert!(finished.iter().all(|periodic| periodic.left == 0));
    let missed: u32 = finished.iter().map(|periodic| periodic.missed).sum();
    let jobs: u32 = PERIODS_MS.iter().map(|millis| SPAN_MS / millis).sum();
    Sample::new(100.0 * f64::from(missed) / f64::from(jobs))
}

impl Handler for Periodic {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> cool_jazz::Result<Flow> {
        self.run_job();
        Ok(if self.left > 0 { Flow::Continue } else { Flow::Stop })
    }
}

fn on_jazz(processors: usize) -> Sample {
    let start = |periodic: Periodic| {
        let Periodic { release, period, .. } = periodic;
        let (port, join) = jazz::start("periodic", periodic);
        port.every(period, |_| ()).first(release).catch_up().start().unwrap();
        async move {
            // A ticker does not keep its thread alive.
            let _port = port;
            join.await.unwrap()
        }
    };
    percent_missed(&LOAD.on_jazz(processors, async move {
        futures::future::join_all(Periodic::all().map(start)).await
    }))
}

fn on_tokio(processors: usize) -> Sample {
    let run = |mut periodic: Periodic| async {
        while let Some(release) = periodic.next_release() {
            // tokio's timer may not know yet that the time has passed.
            if release > Instant::now() {
                Tokio::sleep_until(release).await;
            }
            periodic.run_job();
        }
        periodic
    };
    percent_missed(&LOAD.on_tokio(processors, async move {
        let tasks = Periodic::all().map(run).map(Tokio::spawn);
        futures::future::join_all(tasks.map(Tokio::join)).await
    }))
}

fn threads(nice: i32) -> Sample {
    let start = |mut periodic: Periodic| {
        thread::spawn(move || {
            while let Some(release) = periodic.next_release() {
                sleep_until(release);
                periodic.run_job();
            }
            periodic
        })
    };
    let run_all = || Periodic::all().map(start).map(|thread| thread.join().unwrap());
    percent_missed(&LOAD.on_threads(nice, run_all))
}

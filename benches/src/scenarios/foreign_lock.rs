//! The lateness of a tick that takes a lock which the scheduler knows nothing of.
//!
//! The three grids are offset, so that the middle job is released while the lax one has the lock, and
//! a tick asks for it just after. In step, a scheduler with priorities would never meet the inversion.

use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crate::load::compute;
use crate::measure::{Releases, sleep_until};
use crate::runtimes::{NICE, Runtime, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

const TICK: Duration = Duration::from_millis(1);
const TICKS: u32 = 2000;
/// Time for all three to start before the first release.
const SETUP: Duration = Duration::from_millis(50);

const LAX: Job = Job {
    offset: Duration::from_micros(250),
    period: Duration::from_millis(5),
    cost: Duration::from_millis(1),
};
const MIDDLE: Job = Job {
    offset: Duration::from_micros(750),
    period: Duration::from_millis(100),
    cost: Duration::from_millis(50),
};

pub(super) static FOREIGN_LOCK: Scenario = Scenario {
    name: "foreign-lock",
    about: "the p99 lateness of a 1 ms tick that takes a std mutex, which a lax job holds for 1 ms \
            in 5, beside computing of middle urgency",
    unit: "µs",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| jazz::drive(n, on_jazz())),
        Entry::new(Runtime::Threads, |_| on_threads(0)),
        Entry::new(Runtime::Nice, |_| on_threads(NICE)),
    ],
    targets: &[Target::AtMost(2000.0)],
};

/// Computes for `cost` in each `period`.
struct Job {
    offset: Duration,
    period: Duration,
    cost: Duration,
}

impl Job {
    fn count(&self) -> u32 {
        (TICK * TICKS).div_duration_f64(self.period).round() as u32
    }

    fn releases(&self, start: Instant) -> impl Iterator<Item = Instant> {
        (0..self.count()).map(move |number| start + self.offset + self.period * number)
    }
}

/// The lock, around the number of critical sections that have been begun and ended.
#[derive(Default)]
struct Sections(Mutex<(u32, u32)>);

impl Sections {
    fn hold(&self) {
        let mut counts = self.0.lock().unwrap();
        counts.0 += 1;
        compute(LAX.cost);
        counts.1 += 1;
    }

    fn ended(&self) -> u32 {
        let (begun, ended) = *self.0.lock().unwrap();
        assert_eq!(begun, ended, "the lock was got before the section had ended");
        ended
    }

    fn p99(&self, ticks: Releases) -> Sample {
        assert_eq!(self.ended(), LAX.count(), "every section is run");
        ticks.lateness(990)
    }
}

fn ticks(start: Instant) -> Releases {
    Releases::start_at(start, TICKS as usize, TICK)
}

async fn on_jazz() -> Sample {
    use cool_jazz::time::sleep;
    let (sections, start) = (Arc::new(Sections::default()), Instant::now() + SETUP);
    let (held, asked) = (sections.clone(), sections.clone());
    let lax = jazz::current().task("lax").spawn(async move {
        for release in LAX.releases(start) {
            sleep(release).await;
            held.hold();
        }
    });
    let middle = jazz::current().task("middle").priority(1).spawn(async move {
        for release in MIDDLE.releases(start) {
            sleep(release).await;
            compute(MIDDLE.cost);
        }
    });
    let tick = jazz::current().task("tick").priority(2).spawn(async move {
        let mut ticks = ticks(start);
        while let Some(release) = ticks.next() {
            sleep(release).await;
            asked.ended();
            ticks.seen();
        }
        ticks
    });
    let ticks = tick.unwrap().await.unwrap();
    middle.unwrap().await.unwrap();
    lax.unwrap().await.unwrap();
    sections.p99(ticks)
}

/// The lax job has this nice value, and the middle one half of it.
fn on_threads(nice: i32) -> Sample {
    let (sections, start) = (Sections::default(), Instant::now() + SETUP);
    let run = |job: Job, nice, step: &dyn Fn()| {
        rustix::process::nice(nice).expect("anyone may be nicer");
        for release in job.releases(start) {
            sleep_until(release);
            step();
        }
    };
    let mut ticks = ticks(start);
    thread::scope(|scope| {
        scope.spawn(|| run(LAX, nice, &|| sections.hold()));
        scope.spawn(|| run(MIDDLE, nice / 2, &|| compute(MIDDLE.cost)));
        while let Some(release) = ticks.next() {
            sleep_until(release);
            sections.ended();
            ticks.seen();
        }
    });
    sections.p99(ticks)
}

//! Ping-pong of a number between two pieces of synchronous code, on one CPU.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread::{self, Thread};

use cool_jazz::section::Home;

use crate::measure::Iterations;
use crate::runtimes::{Runtime, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static SECTION_HOP: Scenario = Scenario {
    name: "section-hop",
    about: "half a round trip of a number between two sections that share a home",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| {
            jazz::drive(n, async { sections(Some(one_home())).await })
        })
        .only_on(1),
        Entry::new(Runtime::Threads, threads).only_on(1),
    ],
    targets: &[Target::Times(0.05, Runtime::Threads)],
};

pub(super) static SECTION_HOP_OWN: Scenario = Scenario {
    name: "section-hop-own",
    about: "half a round trip of a number between two sections on homes of their own",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| jazz::drive(n, sections(None))).only_on(1),
        Entry::new(Runtime::Threads, threads).only_on(1),
    ],
    targets: &[],
};

#[allow(unsafe_code)]
fn one_home() -> Home {
    // SAFETY: the sections of this file lend nothing through a thread-local.
    unsafe { Home::pool(&jazz::current(), 1) }.unwrap()
}

async fn sections(pool: Option<Home>) -> Sample {
    let [ping, pong] = ["ping", "pong"].map(|name| {
        let thread = jazz::current().thread::<u64>(name);
        if let Some(pool) = &pool { thread.home(pool) } else { thread }.prepare().unwrap()
    });
    let (to_ping, to_pong) = (ping.port(), pong.port());
    let pong = pong.spawn_section(move |s| {
        while let Some(ball) = s.receive()? {
            to_ping.send(ball + 1).blocking()?;
        }
        Ok(())
    });
    let ping = ping.spawn_section(move |s| {
        let mut iterations = Iterations::start();
        while let Some(ball) = iterations.next() {
            to_pong.send(ball).blocking()?;
            assert_eq!(s.receive()?, Some(ball + 1));
        }
        Ok(iterations.nanos_each(2))
    });
    let sample = ping.unwrap().join().await.unwrap();
    pong.unwrap().join().await.unwrap();
    sample
}

/// Holds one number other than 0. Parking is a bare futex, with no spinning.
struct Slot(AtomicU64);

impl Slot {
    fn put(&self, number: u64, reader: &Thread) {
        self.0.store(number, Ordering::Relaxed);
        reader.unpark();
    }

    fn take(&self) -> u64 {
        loop {
            match self.0.swap(0, Ordering::Relaxed) {
                0 => thread::park(),
                number => return number,
            }
        }
    }
}

fn threads(_processors: usize) -> Sample {
    static AT_PING: Slot = Slot(AtomicU64::new(0));
    static AT_PONG: Slot = Slot(AtomicU64::new(0));
    let ping = thread::current();
    let pong = thread::spawn(move || {
        loop {
            AT_PING.put(AT_PONG.take() + 1, &ping);
        }
    });
    let mut iterations = Iterations::start();
    while let Some(ball) = iterations.next() {
        AT_PONG.put(ball, pong.thread());
        assert_eq!(AT_PING.take(), ball + 1);
    }
    iterations.nanos_each(2)
}

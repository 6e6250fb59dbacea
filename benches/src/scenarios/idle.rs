//! The resident memory of started, waiting threads, each with its port.
//!
//! Once that is measured, each thread is sent a message. This proves that they all run, and
//! `after_message` is the memory of a thread that has handled one.

use std::sync::atomic::{AtomicU64, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crate::kernel;
use crate::runtimes::{CAPACITY, Executor, Runtime, Smol, Tokio};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static IDLE: Scenario = Scenario {
    name: "idle",
    about: "the memory of each of 200,000 waiting threads (of 2,000 kernel threads)",
    unit: "bytes",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz::run::<THREADS>),
        Entry::new(Runtime::Tokio, tasks::<Tokio>),
        Entry::new(Runtime::Smol, tasks::<Smol>),
        Entry::new(Runtime::Actix, on_actix::run).only_on(1),
        Entry::new(Runtime::Kameo, on_kameo::run),
        Entry::new(Runtime::Threads, threads),
    ],
    targets: &[Target::AtMost(320.0)],
};

pub(super) static IDLE_MILLION: Scenario = Scenario {
    name: "idle-million",
    about: "the memory of each of a million waiting threads, which then all handle a message",
    entries: &[Entry::new(Runtime::CoolJazz, on_jazz::run::<1_000_000>)],
    ..IDLE
};

const THREADS: u64 = 200_000;
/// Common limits on processes allow no more. Their stacks in the kernel are not counted.
const KERNEL_THREADS: u64 = 2_000;

// Statics, so that a thread needs no state to count itself.
static STARTED: AtomicU64 = AtomicU64::new(0);
static RECEIVED: AtomicU64 = AtomicU64::new(0);

fn started() {
    STARTED.fetch_add(1, Ordering::Relaxed);
}

fn received(number: u64) {
    RECEIVED.fetch_add(number, Ordering::Relaxed);
}

/// `spawn` starts a thread and gives its port, and `sleep` lets the threads run for a while.
async fn measure<Port, Sleep: Future>(
    threads: u64,
    spawn: impl Fn() -> Port,
    send: impl Fn(&Port, u64),
    sleep: impl Fn(Duration) -> Sleep,
) -> Sample {
    let pause = Duration::from_millis(1);
    let before = kernel::resident_bytes();
    let bytes_each = || (kernel::resident_bytes() - before) / threads as f64;

    let ports: Vec<_> = (0..threads).map(|_| spawn()).collect();
    while STARTED.load(Ordering::Relaxed) != threads {
        sleep(pause).await;
    }
    let waiting = bytes_each();

    ports.iter().zip(1..).for_each(|(port, number)| send(port, number));
    while RECEIVED.load(Ordering::Relaxed) != threads * (threads + 1) / 2 {
        sleep(pause).await;
    }
    let sample = Sample::new(waiting).with("after_message", bytes_each());
    // Ending the threads would only take time.
    std::mem::forget(ports);
    sample
}

fn tasks<E: Executor>(processors: usize) -> Sample {
    let spawn = || {
        let (port, mut mailbox) = E::channel();
        E::spawn_detached(async move {
            started();
            while let Some(number) = E::receive(&mut mailbox).await {
                received(number);
            }
        });
        port
    };
    let sleep = |pause| E::sleep_until(Instant::now() + pause);
    E::drive(processors, measure(THREADS, spawn, |port, number| E::try_send(port, number), sleep))
}

fn threads(_processors: usize) -> Sample {
    let spawn = || {
        let (port, mailbox) = crossbeam_channel::bounded(CAPACITY);
        thread::spawn(move || {
            started();
            mailbox.iter().for_each(received);
        });
        port
    };
    let sleep = |pause| async move { thread::sleep(pause) };
    smol::future::block_on(measure(KERNEL_THREADS, spawn, |port, n| port.send(n).unwrap(), sleep))
}

mod on_jazz {
    use cool_jazz::{Context, Flow, Handler, Port, Result, time};

    use super::{Sample, measure, received, started};
    use crate::runtimes::jazz::{drive, start};

    pub(super) fn run<const THREADS: u64>(processors: usize) -> Sample {
        let send = |port: &Port<u64>, number| port.send(number).try_now().unwrap();
        drive(processors, measure(THREADS, || start("idle", Idle).0, send, time::sleep))
    }

    struct Idle;

    impl Handler for Idle {
        type Message = u64;

        async fn start(&mut self, _: &mut Context<u64>) -> Result<()> {
            started();
            Ok(())
        }

        async fn handle(&mut self, number: u64, _: &mut Context<u64>) -> Result<Flow> {
            received(number);
            Ok(Flow::Continue)
        }
    }
}

mod on_actix {
    use actix::{Actor, Addr, Context, Handler};

    use super::{Sample, THREADS, measure, received, started};
    use crate::runtimes::actix::{Number, drive};

    pub(super) fn run(_processors: usize) -> Sample {
        let send = |port: &Addr<Idle>, number| port.do_send(Number(number));
        drive(measure(THREADS, || Idle.start(), send, actix::clock::sleep))
    }

    struct Idle;

    impl Actor for Idle {
        type Context = Context<Self>;

        fn started(&mut self, _: &mut Context<Self>) {
            started();
        }
    }

    impl Handler<Number> for Idle {
        type Result = ();

        fn handle(&mut self, Number(number): Number, _: &mut Context<Self>) {
            received(number);
        }
    }
}

mod on_kameo {
    use kameo::actor::{Actor, ActorRef, Spawn};
    use kameo::error::Infallible;
    use kameo::message::{Context, Message};

    use super::{Executor, Sample, THREADS, Tokio, measure, received, started};

    pub(super) fn run(processors: usize) -> Sample {
        let send = |port: &ActorRef<Idle>, number| port.tell(number).try_send().unwrap();
        Tokio::drive(processors, measure(THREADS, || Idle::spawn(()), send, tokio::time::sleep))
    }

    struct Idle;

    impl Actor for Idle {
        type Args = ();
        type Error = Infallible;

        async fn on_start((): (), _: ActorRef<Self>) -> Result<Self, Infallible> {
            started();
            Ok(Self)
        }
    }

    impl Message<u64> for Idle {
        type Reply = ();

        async fn handle(&mut self, number: u64, _: &mut Context<Self, ()>) {
            received(number);
        }
    }
}

//! Ping-pong of a number. Ping serves the iteration's number, and pong returns it with one added.

use std::thread;

use crate::measure::Iterations;
use crate::runtimes::{CAPACITY, Executor, Runtime, Smol, Tokio};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static HOP: Scenario = Scenario {
    name: "hop",
    about: "half a round trip of a number between two threads",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz::run),
        Entry::new(Runtime::Tokio, tasks::<Tokio>),
        Entry::new(Runtime::Smol, tasks::<Smol>),
        Entry::new(Runtime::Actix, on_actix::run).only_on(1),
        Entry::new(Runtime::Kameo, on_kameo::run),
        Entry::new(Runtime::Threads, threads),
    ],
    targets: Target::CHEAPEST,
};

const HOPS_PER_ITERATION: u64 = 2;

/// Checks the ball that came back, and gives the next to serve. A ball of 1 opens the game.
fn next_ball(iterations: &mut Iterations, returned: u64) -> Option<u64> {
    assert_eq!(returned, iterations.current() + 1);
    iterations.next()
}

fn tasks<E: Executor>(processors: usize) -> Sample {
    E::drive(processors, async {
        let (to_pong, mut at_pong) = E::channel::<u64>();
        let (to_ping, mut at_ping) = E::channel();
        E::spawn_detached(async move {
            while let Some(ball) = E::receive(&mut at_pong).await {
                E::send(&to_ping, ball + 1).await.unwrap();
            }
        });
        let mut iterations = Iterations::start();
        while let Some(ball) = iterations.next() {
            E::send(&to_pong, ball).await.unwrap();
            assert_eq!(E::receive(&mut at_ping).await, Some(ball + 1));
        }
        iterations.nanos_each(HOPS_PER_ITERATION)
    })
}

fn threads(_processors: usize) -> Sample {
    let (to_pong, at_pong) = crossbeam_channel::bounded::<u64>(CAPACITY);
    let (to_ping, at_ping) = crossbeam_channel::bounded(CAPACITY);
    thread::spawn(move || at_pong.iter().for_each(|ball| to_ping.send(ball + 1).unwrap()));
    let mut iterations = Iterations::start();
    while let Some(ball) = iterations.next() {
        to_pong.send(ball).unwrap();
        assert_eq!(at_ping.recv(), Ok(ball + 1));
    }
    iterations.nanos_each(HOPS_PER_ITERATION)
}

mod on_jazz {
    use cool_jazz::{Context, Flow, Handler, Port, Result};

    use super::{HOPS_PER_ITERATION, Iterations, Sample, next_ball};
    use crate::runtimes::jazz::{current, drive, start};

    pub(super) fn run(processors: usize) -> Sample {
        drive(processors, async {
            let ping = current().thread("ping").prepare().unwrap();
            let (pong, _) = start("pong", Pong(ping.port()));
            let ping = ping.spawn(Ping { pong, iterations: Iterations::start() });
            ping.port().send(1).await.unwrap();
            ping.join().await.unwrap().iterations.nanos_each(HOPS_PER_ITERATION)
        })
    }

    struct Ping {
        pong: Port<u64>,
        iterations: Iterations,
    }

    impl Handler for Ping {
        type Message = u64;

        async fn handle(&mut self, ball: u64, _: &mut Context<u64>) -> Result<Flow> {
            let Some(ball) = next_ball(&mut self.iterations, ball) else { return Ok(Flow::Stop) };
            self.pong.send(ball).await?;
            Ok(Flow::Continue)
        }
    }

    struct Pong(Port<u64>);

    impl Handler for Pong {
        type Message = u64;

        async fn handle(&mut self, ball: u64, _: &mut Context<u64>) -> Result<Flow> {
            self.0.send(ball + 1).await?;
            Ok(Flow::Continue)
        }
    }
}

mod on_actix {
    use actix::{Actor, Addr, AsyncContext, Context, Handler};
    use tokio::sync::mpsc;

    use super::{HOPS_PER_ITERATION, Iterations, Sample, next_ball};
    use crate::runtimes::actix::{Number, drive};

    pub(super) fn run(_processors: usize) -> Sample {
        drive(async {
            let (done, mut result) = mpsc::unbounded_channel();
            let ping = Ping::create(|cx| Ping {
                pong: Pong(cx.address()).start(),
                iterations: Iterations::start(),
                done,
            });
            ping.do_send(Number(1));
            result.recv().await.unwrap()
        })
    }

    struct Ping {
        pong: Addr<Pong>,
        iterations: Iterations,
        done: mpsc::UnboundedSender<Sample>,
    }

    impl Actor for Ping {
        type Context = Context<Self>;
    }

    impl Handler<Number> for Ping {
        type Result = ();

        fn handle(&mut self, Number(ball): Number, _: &mut Context<Self>) {
            match next_ball(&mut self.iterations, ball) {
                Some(ball) => self.pong.do_send(Number(ball)),
                None => self.done.send(self.iterations.nanos_each(HOPS_PER_ITERATION)).unwrap(),
            }
        }
    }

    struct Pong(Addr<Ping>);

    impl Actor for Pong {
        type Context = Context<Self>;
    }

    impl Handler<Number> for Pong {
        type Result = ();

        fn handle(&mut self, Number(ball): Number, _: &mut Context<Self>) {
            self.0.do_send(Number(ball + 1));
        }
    }
}

mod on_kameo {
    use kameo::actor::{ActorRef, Spawn};
    use kameo::message::{Context, Message};

    use super::{Executor, HOPS_PER_ITERATION, Iterations, Sample, Tokio, next_ball};

    pub(super) fn run(processors: usize) -> Sample {
        Tokio::drive(processors, async {
            let prepared = Ping::prepare();
            let address = prepared.actor_ref().clone();
            let pong = Pong::spawn(Pong(address.clone()));
            let ping = prepared.spawn(Ping { pong, iterations: Iterations::start() });
            address.tell(1).await.unwrap();
            let (ping, _) = ping.await.unwrap().unwrap();
            ping.iterations.nanos_each(HOPS_PER_ITERATION)
        })
    }

    #[derive(kameo::Actor)]
    struct Ping {
        pong: ActorRef<Pong>,
        iterations: Iterations,
    }

    impl Message<u64> for Ping {
        type Reply = ();

        async fn handle(&mut self, ball: u64, cx: &mut Context<Self, ()>) {
            match next_ball(&mut self.iterations, ball) {
                Some(ball) => self.pong.tell(ball).await.unwrap(),
                None => cx.stop(),
            }
        }
    }

    #[derive(kameo::Actor)]
    struct Pong(ActorRef<Ping>);

    impl Message<u64> for Pong {
        type Reply = ();

        async fn handle(&mut self, ball: u64, _: &mut Context<Self, ()>) {
            self.0.tell(ball + 1).await.unwrap();
        }
    }
}

//! Request and reply. The server answers with one added.

use std::thread;

use crate::measure::Iterations;
use crate::runtimes::{CAPACITY, Executor, Runtime, Smol, Tokio};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static CALL: Scenario = Scenario {
    name: "call",
    about: "a request and its reply",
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

fn tasks<E: Executor>(processors: usize) -> Sample {
    E::drive(processors, async {
        let (server, mut requests) = E::channel::<(u64, E::Reply)>();
        E::spawn_detached(async move {
            while let Some((number, reply)) = E::receive(&mut requests).await {
                E::reply(reply, number + 1);
            }
        });
        let mut iterations = Iterations::start();
        while let Some(number) = iterations.next() {
            let (reply, answer) = E::oneshot();
            E::send(&server, (number, reply)).await.unwrap();
            assert_eq!(answer.await.unwrap(), number + 1);
        }
        iterations.nanos_each(1)
    })
}

fn threads(_processors: usize) -> Sample {
    let (server, requests) =
        crossbeam_channel::bounded::<(u64, crossbeam_channel::Sender<u64>)>(CAPACITY);
    thread::spawn(move || requests.iter().for_each(|(number, to)| to.send(number + 1).unwrap()));
    // A kernel thread has one call under way at most, so it can keep its reply channel.
    let (reply, answers) = crossbeam_channel::bounded(1);
    let mut iterations = Iterations::start();
    while let Some(number) = iterations.next() {
        server.send((number, reply.clone())).unwrap();
        assert_eq!(answers.recv(), Ok(number + 1));
    }
    iterations.nanos_each(1)
}

mod on_jazz {
    use cool_jazz::{Context, Flow, Handler, Reply, Result};

    use super::{Iterations, Sample};
    use crate::runtimes::jazz::{drive, start};

    pub(super) fn run(processors: usize) -> Sample {
        drive(processors, async {
            let (server, _) = start("server", Server);
            let mut iterations = Iterations::start();
            while let Some(number) = iterations.next() {
                assert_eq!(server.call(|reply| Request(number, reply)).await.unwrap(), number + 1);
            }
            iterations.nanos_each(1)
        })
    }

    struct Request(u64, Reply<u64>);

    struct Server;

    impl Handler for Server {
        type Message = Request;

        async fn handle(&mut self, request: Request, _: &mut Context<Request>) -> Result<Flow> {
            let Request(number, reply) = request;
            reply.send(number + 1);
            Ok(Flow::Continue)
        }
    }
}

mod on_actix {
    use actix::{Actor, Context, Handler, Message};

    use super::{Iterations, Sample};
    use crate::runtimes::actix::drive;

    pub(super) fn run(_processors: usize) -> Sample {
        drive(async {
            let server = Server.start();
            let mut iterations = Iterations::start();
            while let Some(number) = iterations.next() {
                assert_eq!(server.send(Request(number)).await, Ok(number + 1));
            }
            iterations.nanos_each(1)
        })
    }

    struct Request(u64);

    impl Message for Request {
        type Result = u64;
    }

    struct Server;

    impl Actor for Server {
        type Context = Context<Self>;
    }

    impl Handler<Request> for Server {
        type Result = u64;

        fn handle(&mut self, Request(number): Request, _: &mut Context<Self>) -> u64 {
            number + 1
        }
    }
}

mod on_kameo {
    use kameo::actor::Spawn;
    use kameo::message::{Context, Message};

    use super::{Executor, Iterations, Sample, Tokio};

    pub(super) fn run(processors: usize) -> Sample {
        Tokio::drive(processors, async {
            let server = Server::spawn(Server);
            let mut iterations = Iterations::start();
            while let Some(number) = iterations.next() {
                assert_eq!(server.ask(number).await.unwrap(), number + 1);
            }
            iterations.nanos_each(1)
        })
    }

    #[derive(kameo::Actor)]
    struct Server;

    impl Message<u64> for Server {
        type Reply = u64;

        async fn handle(&mut self, number: u64, _: &mut Context<Self, u64>) -> u64 {
            number + 1
        }
    }
}

//! Pipelines of a source, eight stages that add one, and a sink. They share a million messages.

use std::ops::Range;
use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use cool_jazz_pipeline::{Item, Pipeline};

use crate::measure::nanos_each;
use crate::runtimes::{CAPACITY, Executor, Runtime, Smol, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static PIPELINE: Scenario = Scenario {
    name: "pipeline",
    about: "a message through a source, 8 stages and a sink",
    unit: "ns",
    entries: &entries::<1>(),
    targets: Target::CHEAPEST,
};

pub(super) static PIPELINE_DEADLINES: Scenario = Scenario {
    name: "pipeline-deadlines",
    about: "the pipeline with a deadline on each message, beside tokio's without",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_jazz::with_deadlines),
        Entry::new(Runtime::Tokio, tasks::<Tokio, 1>),
    ],
    targets: &[Target::Times(1.0, Runtime::Tokio)],
};

pub(super) static WIDE: Scenario = Scenario {
    name: "wide",
    about: "a message through one of 32 pipelines that run at once",
    unit: "ns",
    entries: &entries::<32>(),
    targets: &[Target::Times(1.5, Runtime::Tokio)],
};

pub(super) static STAGE_LAYER: Scenario = Scenario {
    name: "stages",
    about: "an item through the pipeline layer's source, 8 maps and sink, with a deadline on each",
    unit: "ns",
    entries: &[
        Entry::new(Runtime::CoolJazz, on_the_layer),
        Entry::new(Runtime::Tokio, tasks::<Tokio, 1>),
        Entry::new(Runtime::Gstreamer, on_gstreamer),
    ],
    targets: &[Target::Times(0.5, Runtime::Tokio), Target::Times(0.2, Runtime::Gstreamer)],
};

const fn entries<const WIDTH: u64>() -> [Entry; 6] {
    [
        Entry::new(Runtime::CoolJazz, on_jazz::run::<WIDTH>),
        Entry::new(Runtime::Tokio, tasks::<Tokio, WIDTH>),
        Entry::new(Runtime::Smol, tasks::<Smol, WIDTH>),
        Entry::new(Runtime::Actix, on_actix::run::<WIDTH>),
        Entry::new(Runtime::Kameo, on_kameo::run::<WIDTH>),
        Entry::new(Runtime::Threads, threads::<WIDTH>),
    ]
}

const STAGES: u64 = 8;
const MESSAGES: u64 = 1_000_000;

/// What the source of one of `width` pipelines sends.
fn numbers(width: u64) -> Range<u64> {
    0..MESSAGES / width
}

/// What a sink has seen. It checks the order and the value of each message.
#[derive(Default)]
struct Tally(u64);

impl Tally {
    fn count(&mut self, number: u64) {
        assert_eq!(number, self.0 + STAGES);
        self.0 += 1;
    }
}

fn finish(start: Instant, tallies: impl IntoIterator<Item = Tally>) -> Sample {
    assert_eq!(tallies.into_iter().map(|tally| tally.0).sum::<u64>(), MESSAGES);
    nanos_each(start.elapsed(), MESSAGES)
}

/// The timestamps are closer than the items can come, so that the source is never held back.
fn on_the_layer(processors: usize) -> Sample {
    jazz::drive(processors, async {
        let (pipeline, start) =
            (Pipeline::new(&jazz::current(), Duration::from_secs(60)), Instant::now());
        let items = numbers(1).map(|number| Item::new(Duration::from_nanos(number), number));
        let source = pipeline.iter("source", items);
        let mut tally = Tally::default();
        (0..STAGES).fold(source, |track, _| track.map(|number| number + 1)).for_each(
            "sink",
            move |item| {
                tally.count(item.value);
                Ok(())
            },
        );
        let stats = pipeline.start().unwrap().finish().await.unwrap();
        finish(start, [Tally(stats["sink"].items)])
    })
}

/// It has no queues, so that all runs on one kernel thread. Its start-up is measured and left out.
fn on_gstreamer(_: usize) -> Sample {
    let time = |buffers: u64| {
        let identities = "identity silent=true ! ".repeat(STAGES as usize);
        let graph = format!(
            "fakesrc num-buffers={buffers} ! {identities}fakesink sync=false enable-last-sample=false"
        );
        let start = Instant::now();
        let status = Command::new("gst-launch-1.0").arg("-q").args(graph.split(' ')).status();
        assert!(status.unwrap().success(), "it has not reached the end of the stream");
        start.elapsed()
    };
    let start_up = time(1).min(time(1));
    nanos_each(time(MESSAGES).saturating_sub(start_up), MESSAGES)
}

fn tasks<E: Executor, const WIDTH: u64>(processors: usize) -> Sample {
    let pipeline = || {
        let (first, mut input) = E::channel();
        E::spawn_detached(async move {
            for number in numbers(WIDTH) {
                E::send(&first, number).await.unwrap();
            }
        });
        for _ in 0..STAGES {
            let (next, output) = E::channel();
            E::spawn_detached(async move {
                while let Some(number) = E::receive(&mut input).await {
                    E::send(&next, number + 1).await.unwrap();
                }
            });
            input = output;
        }
        E::spawn(async move {
            let mut tally = Tally::default();
            while let Some(number) = E::receive(&mut input).await {
                tally.count(number);
            }
            tally
        })
    };
    E::drive(processors, async move {
        let start = Instant::now();
        let mut tallies = Vec::new();
        for sink in (0..WIDTH).map(|_| pipeline()).collect::<Vec<_>>() {
            tallies.push(E::join(sink).await);
        }
        finish(start, tallies)
    })
}

fn threads<const WIDTH: u64>(_processors: usize) -> Sample {
    let pipeline = |_| {
        let (first, mut input) = crossbeam_channel::bounded(CAPACITY);
        thread::spawn(move || numbers(WIDTH).for_each(|number| first.send(number).unwrap()));
        for _ in 0..STAGES {
            let (next, output) = crossbeam_channel::bounded(CAPACITY);
            thread::spawn(move || input.iter().for_each(|number| next.send(number + 1).unwrap()));
            input = output;
        }
        thread::spawn(move || {
            let mut tally = Tally::default();
            input.iter().for_each(|number| tally.count(number));
            tally
        })
    };
    let start = Instant::now();
    let sinks: Vec<_> = (0..WIDTH).map(pipeline).collect();
    finish(start, sinks.into_iter().map(|sink| sink.join().unwrap()))
}

mod on_jazz {
    use std::time::Duration;

    use cool_jazz::time::{self, Time};
    use cool_jazz::{Context, Flow, Handler, JoinHandle, Port, Result};

    use super::{Instant, STAGES, Sample, Tally, finish, numbers};
    use crate::runtimes::jazz::{drive, start};

    pub(super) fn run<const WIDTH: u64>(processors: usize) -> Sample {
        drive(processors, time_pipelines(WIDTH, None))
    }

    pub(super) fn with_deadlines(processors: usize) -> Sample {
        // Far enough ahead that no message is late.
        let first = time::now() + Duration::from_secs(60);
        drive(processors, time_pipelines(1, Some(first)))
    }

    async fn time_pipelines(width: u64, first_deadline: Option<Time>) -> Sample {
        let began = Instant::now();
        let mut tallies = Vec::new();
        for sink in (0..width).map(|_| pipeline(width, first_deadline)).collect::<Vec<_>>() {
            tallies.push(sink.await.unwrap().tally);
        }
        finish(began, tallies)
    }

    fn pipeline(width: u64, first_deadline: Option<Time>) -> JoinHandle<Sink> {
        let (mut next, sink) = start("sink", Sink { tally: Tally::default(), first_deadline });
        for _ in 0..STAGES {
            (next, _) = start("stage", Stage(next));
        }
        let source = async move {
            for number in numbers(width) {
                match deadline(first_deadline, number) {
                    Some(deadline) => next.send(number).deadline(deadline).await.unwrap(),
                    None => next.send(number).await.unwrap(),
                }
            }
        };
        cool_jazz::spawn(source).unwrap();
        sink
    }

    fn deadline(first: Option<Time>, number: u64) -> Option<Time> {
        first.map(|first| first + Duration::from_micros(number))
    }

    struct Stage(Port<u64>);

    impl Handler for Stage {
        type Message = u64;

        async fn handle(&mut self, number: u64, _: &mut Context<u64>) -> Result<Flow> {
            self.0.send(number + 1).await?;
            Ok(Flow::Continue)
        }
    }

    struct Sink {
        tally: Tally,
        first_deadline: Option<Time>,
    }

    impl Handler for Sink {
        type Message = u64;

        async fn handle(&mut self, number: u64, cx: &mut Context<u64>) -> Result<Flow> {
            // Asking for every message's constraint would be work that the peers do not do.
            if self.tally.0.is_multiple_of(1024) {
                assert_eq!(cx.constraint().deadline(), deadline(self.first_deadline, self.tally.0));
            }
            self.tally.count(number);
            Ok(Flow::Continue)
        }
    }
}

mod on_actix {
    use std::mem;

    use actix::prelude::SendError;
    use actix::{Actor, AsyncContext, Context, Handler, Recipient, WrapFuture};
    use tokio::sync::mpsc;

    use super::{Instant, STAGES, Sample, Tally, finish, numbers};
    use crate::runtimes::actix::{Number, arbiters, drive, start};

    pub(super) fn run<const WIDTH: u64>(processors: usize) -> Sample {
        drive(async move {
            let arbiters = arbiters(processors);
            let (done, mut results) = mpsc::unbounded_channel();
            let began = Instant::now();
            for pipeline in 0..WIDTH {
                // Neighbours share an arbiter, so that as few messages as can be cross over.
                let arbiter = |stage| {
                    let place = (pipeline * STAGES + stage) * processors as u64 / (WIDTH * STAGES);
                    &arbiters[place as usize]
                };
                let sink =
                    Sink { tally: Tally::default(), of: numbers(WIDTH).end, done: done.clone() };
                let mut next = start(arbiter(STAGES - 1), sink).recipient();
                for stage in (0..STAGES).rev() {
                    next = start(arbiter(stage), Stage(next)).recipient();
                }
                arbiter(0).spawn(async move {
                    for number in numbers(WIDTH) {
                        if let Some(waiting) = send_or_wait(&next, number) {
                            waiting.await;
                        }
                    }
                });
            }
            let mut tallies = Vec::new();
            for _ in 0..WIDTH {
                tallies.push(results.recv().await.unwrap());
            }
            finish(began, tallies)
        })
    }

    /// Sends, or gives a future that does if the mailbox is full. Only `send` waits for room, and
    /// it costs a reply channel, so it is the second choice.
    fn send_or_wait(
        to: &Recipient<Number>,
        number: u64,
    ) -> Option<impl Future<Output = ()> + use<>> {
        match to.try_send(Number(number)) {
            Ok(()) => None,
            Err(SendError::Full(number)) => {
                let sent = to.send(number);
                Some(async { sent.await.unwrap() })
            }
            Err(SendError::Closed(_)) => panic!("a stage has stopped early"),
        }
    }

    struct Stage(Recipient<Number>);

    impl Actor for Stage {
        type Context = Context<Self>;
    }

    impl Handler<Number> for Stage {
        type Result = ();

        fn handle(&mut self, Number(number): Number, cx: &mut Context<Self>) {
            if let Some(waiting) = send_or_wait(&self.0, number + 1) {
                cx.wait(waiting.into_actor(self));
            }
        }
    }

    struct Sink {
        tally: Tally,
        of: u64,
        done: mpsc::UnboundedSender<Tally>,
    }

    impl Actor for Sink {
        type Context = Context<Self>;
    }

    impl Handler<Number> for Sink {
        type Result = ();

        fn handle(&mut self, Number(number): Number, _: &mut Context<Self>) {
            self.tally.count(number);
            if self.tally.0 == self.of {
                self.done.send(mem::take(&mut self.tally)).unwrap();
            }
        }
    }
}

mod on_kameo {
    use kameo::actor::{ActorRef, Spawn};
    use kameo::message::{Context, Message};

    use super::{Executor, Instant, STAGES, Sample, Tally, Tokio, finish, numbers};

    pub(super) fn run<const WIDTH: u64>(processors: usize) -> Sample {
        let pipeline = |_| {
            let prepared = Stage::prepare();
            let mut next = prepared.actor_ref().clone();
            let sink = prepared.spawn(Stage { next: None, tally: Tally::default() });
            for _ in 0..STAGES {
                next = Stage::spawn(Stage { next: Some(next), tally: Tally::default() });
            }
            tokio::spawn(async move {
                for number in numbers(WIDTH) {
                    next.tell(number).await.unwrap();
                }
            });
            sink
        };
        Tokio::drive(processors, async move {
            let start = Instant::now();
            let mut tallies = Vec::new();
            for sink in (0..WIDTH).map(pipeline).collect::<Vec<_>>() {
                tallies.push(sink.await.unwrap().unwrap().0.tally);
            }
            finish(start, tallies)
        })
    }

    /// The sink is a stage with no next. One type for both spares each send a boxed future.
    #[derive(kameo::Actor)]
    struct Stage {
        next: Option<ActorRef<Stage>>,
        tally: Tally,
    }

    impl Message<u64> for Stage {
        type Reply = ();

        async fn handle(&mut self, number: u64, _: &mut Context<Self, ()>) {
            match &self.next {
                Some(next) => next.tell(number + 1).send().await.unwrap(),
                None => self.tally.count(number),
            }
        }
    }
}

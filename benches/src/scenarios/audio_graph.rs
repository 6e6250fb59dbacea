//! A source feeds two effects, whose blocks are joined and played, beside eight computing threads.
//! A block underruns if it does not reach the sink whole within two blocks of its capture.

use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use cool_jazz_pipeline::{Item, Loss, Pipeline};

use crate::load::{BURST, Load, compute};
use crate::measure::sleep_until;
use crate::runtimes::{CAPACITY, Executor, NICE, Runtime, Tokio, jazz};
use crate::scenario::{Entry, Sample, Scenario, Target};

pub(super) static AUDIO_GRAPH: Scenario = Scenario {
    name: "audio-graph",
    about: "the underruns of a source, two effects, a join and a sink in blocks of 128 samples, beside eight computing threads",
    unit: "percent",
    entries: &[
        Entry::new(Runtime::CoolJazz, |n| LOAD.on_jazz(n, on_jazz())),
        Entry::new(Runtime::Tokio, |n| LOAD.on_tokio(n, on_tokio())),
        Entry::new(Runtime::Threads, |_| LOAD.on_threads(0, on_threads)),
        Entry::new(Runtime::Nice, |_| LOAD.on_threads(NICE, on_threads)),
    ],
    targets: &[Target::AtMost(0.1)],
};

const LOAD: Load = Load { handlers: 8, step: || compute(BURST) };
const SAMPLES: usize = 128;
const BLOCKS: u32 = 1500;
const PERIOD: Duration = Duration::from_nanos(SAMPLES as u64 * 1_000_000_000 / 48_000);
const LATENCY: Duration = PERIOD.saturating_mul(2);
const EFFECT_COST: Duration = Duration::from_micros(200);
const GAINS: [f32; 2] = [0.25, 0.5];

type Block = Arc<[f32]>;

fn capture(number: u32) -> Block {
    [number as f32; SAMPLES].into()
}

fn effect(block: &Block, gain: f32) -> Block {
    compute(EFFECT_COST);
    block.iter().map(|sample| sample * gain).collect()
}

fn play(number: u32, left: &Block, right: &Block) {
    assert!(
        left.iter().zip(right.iter()).all(|(left, right)| left + right == 0.75 * number as f32)
    );
}

fn underruns(in_time: usize) -> Sample {
    Sample::new(100.0 * (1.0 - in_time as f64 / f64::from(BLOCKS)))
}

async fn on_jazz() -> Sample {
    let (pipeline, (played, in_time)) = (Pipeline::new(&jazz::current(), LATENCY), mpsc::channel());
    let clock = pipeline.control().clock().clone();
    let blocks =
        pipeline.iter("source", (0..BLOCKS).map(|n| Item::new(PERIOD * n, capture(n)))).tee();
    let [left, right] =
        GAINS.map(|gain| blocks.branch(Loss::Never).map(move |it| effect(&it, gain)));
    left.join("join", right).for_each("sink", move |Item { time, value }| {
        if let (Some(left), Some(right)) = value {
            play((time.as_nanos() / PERIOD.as_nanos()) as u32, &left, &right);
            played.send(clock.position() <= time + LATENCY)?;
        }
        Ok(())
    });
    pipeline.start().unwrap().finish().await.unwrap();
    underruns(in_time.try_iter().filter(|&is_in_time| is_in_time).count())
}

async fn on_tokio() -> Sample {
    use tokio::sync::mpsc::channel;
    let start = Instant::now();
    let [(to_left, mut left), (to_right, mut right)] = GAINS.map(|gain| {
        let ((input, mut blocks), (results, output)) = (channel(CAPACITY), channel(CAPACITY));
        tokio::spawn(async move {
            while let Some(block) = blocks.recv().await {
                results.send(effect(&block, gain)).await.unwrap();
            }
        });
        (input, output)
    });
    tokio::spawn(async move {
        for number in 0..BLOCKS {
            // tokio's timer may not know yet that the time has passed.
            if start + PERIOD * number > Instant::now() {
                Tokio::sleep_until(start + PERIOD * number).await;
            }
            let block = capture(number);
            to_left.send(block.clone()).await.unwrap();
            to_right.send(block).await.unwrap();
        }
    });
    let mut in_time = 0;
    for number in 0..BLOCKS {
        play(number, &left.recv().await.unwrap(), &right.recv().await.unwrap());
        in_time += usize::from(start.elapsed() <= PERIOD * number + LATENCY);
    }
    underruns(in_time)
}

fn on_threads() -> Sample {
    let start = Instant::now();
    let [(to_left, left), (to_right, right)] = GAINS.map(|gain| {
        let ((input, blocks), (results, output)) =
            (mpsc::sync_channel(CAPACITY), mpsc::sync_channel(CAPACITY));
        thread::spawn(move || {
            blocks.iter().try_for_each(|block| results.send(effect(&block, gain)))
        });
        (input, output)
    });
    thread::spawn(move || {
        for number in 0..BLOCKS {
            sleep_until(start + PERIOD * number);
            let block = capture(number);
            to_left.send(block.clone()).unwrap();
            to_right.send(block).unwrap();
        }
    });
    let is_in_time = |&number: &u32| {
        play(number, &left.recv().unwrap(), &right.recv().unwrap());
        start.elapsed() <= PERIOD * number + LATENCY
    };
    underruns((0..BLOCKS).filter(is_in_time).count())
}

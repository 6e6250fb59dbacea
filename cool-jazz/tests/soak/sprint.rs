//! Very short messages with no timer near, which take the scheduler's short cuts, and then something
//! that those must not overlook. If they do, the sprint never ends.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Duration;

use cool_jazz::{Context, Flow, Handle, Handler, Port, Reply, Result, time};

use crate::dice::Dice;

/// What lets the sprint end.
#[derive(Clone, Copy)]
enum Signal {
    /// An urgent task whose timer was set before the sprint.
    Timer(Duration),
    /// An urgent task from a plain kernel thread.
    Outsider(Duration),
    /// A task of this priority that a handler starts. An equal needs a turn or a slice.
    Child(i32),
}

enum Hop {
    Number(u64),
    Ask(Reply<u64>),
}

struct Relay {
    next: Option<Port<Hop>>,
    expected: u64,
    /// At this message it starts the child, if there is to be one.
    turning_point: u64,
    child: Option<i32>,
    /// Whether it then computes until the signal.
    spins: bool,
    is_signalled: Arc<AtomicBool>,
}

impl Handler for Relay {
    type Message = Hop;

    async fn handle(&mut self, hop: Hop, cx: &mut Context<Hop>) -> Result<Flow> {
        let number = match hop {
            Hop::Number(number) => number,
            Hop::Ask(reply) => {
                reply.send(self.expected);
                return Ok(Flow::Continue);
            }
        };
        assert_eq!(number, self.expected);
        self.expected += 1;
        if let Some(next) = &self.next {
            next.send(hop).await?;
        }
        if number == self.turning_point {
            if let Some(priority) = self.child {
                cx.runtime().task("child").priority(priority).spawn(raise(&self.is_signalled))?;
            }
            while self.spins && !self.is_signalled.load(SeqCst) {}
        }
        Ok(Flow::Continue)
    }
}

fn raise(flag: &Arc<AtomicBool>) -> impl Future<Output = ()> + use<> {
    let flag = flag.clone();
    async move { flag.store(true, SeqCst) }
}

/// Gives the number of messages. `is_strict` says that the runtime preempts by priority and slices.
pub(crate) fn run(runtime: &Handle, dice: &mut Dice, is_strict: bool) -> Result<u64> {
    runtime.set_processors(1 + dice.below(3))?;
    let (length, stages) = (500 + dice.below(3000) as u64, 1 + dice.below(4));
    let (delay, priority) = (dice.micros(30_000), dice.below(2) as i32);
    let signal =
        *dice.pick(&[Signal::Timer(delay), Signal::Outsider(delay), Signal::Child(priority)]);
    let (is_signalled, mut next, mut ends) = (Arc::new(AtomicBool::new(false)), None, Vec::new());
    for stage in 0..stages {
        let relay = Relay {
            next: next.take(),
            expected: 0,
            turning_point: length - 1,
            child: if let (Signal::Child(it), 0) = (signal, stage) { Some(it) } else { None },
            spins: is_strict && stage == 0 && dice.one_in(2),
            is_signalled: is_signalled.clone(),
        };
        let thread = runtime.thread("relay").capacity(*dice.pick(&[1, 8, 64])).spawn(relay)?;
        let (port, end) = thread.split();
        next = Some(port);
        ends.push(end);
    }
    let urgent = || runtime.task("urgent").priority(1);
    if let Signal::Timer(delay) = signal {
        let raise = raise(&is_signalled);
        urgent().spawn(async move {
            time::sleep(delay).await;
            raise.await;
        })?;
    }
    let (first, is_over) = (next.unwrap(), is_signalled.clone());
    let ask_every = *dice.pick(&[1, 100, u64::MAX]);
    let source = runtime.task("sprinter").spawn(async move {
        let mut sent = 0;
        while sent < length || !is_over.load(SeqCst) {
            first.send(Hop::Number(sent)).await.unwrap();
            sent += 1;
            if sent % ask_every == 0 {
                assert_eq!(first.call(Hop::Ask).await.unwrap(), sent);
            }
        }
        sent
    })?;
    if let Signal::Outsider(delay) = signal {
        std::thread::sleep(delay);
        urgent().spawn(raise(&is_signalled))?;
    }
    let sent = source.blocking()?;
    for end in ends.into_iter().rev() {
        assert_eq!(end.blocking()?.expected, sent);
    }
    Ok(sent * stages as u64)
}

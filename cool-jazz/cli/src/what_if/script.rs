//! The recorded work, as what each thread has to do whichever policy runs it.

use std::collections::HashMap;

use cool_jazz::trace::format;

use crate::trace::Nanos;

/// Threads and jobs are known by their indices. Times count from the start of the trace.
#[derive(Default)]
pub(super) struct Script {
    pub(super) threads: Vec<Thread>,
    pub(super) jobs: Vec<Job>,
    pub(super) tickers: Vec<Ticker>,
    /// What no recorded thread has sent or spawned, in order of time.
    pub(super) arrivals: Vec<(Nanos, Step)>,
    /// How many messages a sender can have waiting at a receiver.
    pub(super) capacities: HashMap<(usize, usize), usize>,
    pub(super) signals: usize,
    pub(super) locks: usize,
    pub(super) processors: usize,
    pub(super) end: Nanos,
    pub(super) is_simulated: bool,
}

pub(super) struct Thread {
    pub(super) name: String,
    /// Its own name is left out.
    pub(super) facts: format::Thread<'static>,
    pub(super) is_task: bool,
    pub(super) is_joined: bool,
    /// All of a task's work, or what another thread does before its first message.
    pub(super) first: usize,
    pub(super) start: Nanos,
    /// A task's deadline is so long after its start, whenever that is.
    pub(super) due_after: Option<Nanos>,
    /// It had work until then, and would have used any more time that it got.
    pub(super) busy_until: Option<Nanos>,
}

/// A message and the work on it, a task, or a scope.
#[derive(Default)]
pub(super) struct Job {
    pub(super) thread: usize,
    pub(super) deadline: Option<Nanos>,
    pub(super) release: Option<Nanos>,
    pub(super) priority: Option<i32>,
    pub(super) cost: Option<Nanos>,
    pub(super) label: Option<String>,
    pub(super) steps: Vec<Step>,
    /// What the thread went on to do with no message in hand.
    pub(super) after: Vec<Step>,
    pub(super) is_finished: bool,
    /// Some step answers it. Otherwise its end does.
    pub(super) is_answered: bool,
}

pub(super) struct Ticker {
    pub(super) period: Nanos,
    pub(super) catches_up: bool,
    /// By their release. There is at least one.
    pub(super) jobs: Vec<(Nanos, usize)>,
    /// Stands for a tick that the recorded run never got to.
    pub(super) usual: usize,
    pub(super) stop: Option<Nanos>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Step {
    Compute(Nanos),
    Yield,
    Send(usize),
    Call(usize),
    Reply(usize),
    /// Of a thread.
    Spawn(usize),
    Join(usize),
    /// For a timer, or for something outside the runtime.
    Wait {
        from: Nanos,
        to: Nanos,
        is_timer: bool,
    },
    /// The same, where it lasts as long whenever it begins.
    Delay(Nanos),
    Signal(usize),
    /// For that signal, which took so long to come.
    Await(usize, Nanos),
    /// Each wait for a lock has a lock of its own, which the holder takes and lets go, and the waiter passes.
    Lock(usize),
    Unlock(usize),
    Pass(usize, Nanos),
    Enter(usize),
    Leave(usize),
}

impl Job {
    pub(super) fn computing(&self) -> Nanos {
        self.steps
            .iter()
            .map(|step| if let Step::Compute(nanos) = step { *nanos } else { 0 })
            .fold(0, Nanos::saturating_add)
    }
}

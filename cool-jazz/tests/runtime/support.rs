//! What the tests share: a runtime under a watchdog, and a log of what happened when.

#[path = "allocator.rs"]
pub(crate) mod allocator;

use std::fmt::Display;
use std::io::Write;
use std::ops::Deref;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use cool_jazz::thread::ThreadBuilder;
use cool_jazz::time::{self, Time};
use cool_jazz::{Builder, Context, Flow, Handler, Port, Result, Runtime, Simulation};

pub(crate) type Outcome = Result<()>;

pub(crate) const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// The instant `millis` into a simulation.
pub(crate) fn at(millis: u64) -> Time {
    Time::ZERO + ms(millis)
}

pub(crate) fn millis(time: Time) -> f64 {
    time.as_nanos() as f64 / 1e6
}

/// Ends the process, naming the test, unless it is dropped within a minute.
pub(crate) struct Watchdog {
    _alive: mpsc::Sender<()>,
}

pub(crate) fn watchdog() -> Watchdog {
    let (alive, dropped) = mpsc::channel();
    let test = std::thread::current().name().unwrap_or("a test").to_owned();
    std::thread::spawn(move || {
        if dropped.recv_timeout(Duration::from_secs(60)) == Err(RecvTimeoutError::Timeout) {
            // `eprintln!` would be captured, and lost with the process.
            let _ = writeln!(std::io::stderr(), "{test} hangs");
            std::process::abort();
        }
    });
    Watchdog { _alive: alive }
}

/// A runtime or a simulation under a watchdog, with a log. The test fails if its kernel thread calls the
/// allocator under the scheduler's lock.
pub(crate) struct Rig<R> {
    runtime: R,
    pub(crate) log: Log,
    _watchdog: Watchdog,
    /// It is dropped after the runtime.
    allocations: NoAllocations,
}

struct NoAllocations {
    is_checked: bool,
}

impl Drop for NoAllocations {
    fn drop(&mut self) {
        let call = allocator::take_call_under_lock(false);
        if let Some(call) = call.filter(|_| self.is_checked && !std::thread::panicking()) {
            panic!("the allocator was called under the lock:\n{call}");
        }
    }
}

/// Its schedules follow from urgencies alone, and a debug build checks its cached decisions.
pub(crate) fn by_urgency() -> Builder {
    Runtime::builder().policy(cool_jazz::policy::PriorityEdf::new())
}

/// A simulation of that, with one processor.
pub(crate) fn sim() -> Rig<Simulation> {
    sim_with(by_urgency())
}

pub(crate) fn sim_with(builder: Builder) -> Rig<Simulation> {
    Rig::new(builder.simulate(0).unwrap())
}

pub(crate) fn real(processors: usize) -> Rig<Runtime> {
    Rig::new(Runtime::builder().processors(processors).build().unwrap())
}

impl<R> Rig<R> {
    pub(crate) fn new(runtime: R) -> Rig<R> {
        let allocations = NoAllocations { is_checked: true };
        Rig { runtime, log: Log::default(), _watchdog: watchdog(), allocations }
    }

    /// For a test whose own policy or queue allocates or is faulty.
    pub(crate) fn allocating(mut self) -> Rig<R> {
        self.allocations.is_checked = false;
        self
    }

    /// Starts a thread that computes for `cost` milliseconds a message, and then stamps it.
    pub(crate) fn worker<M>(&self, thread: ThreadBuilder<M>, cost: u64) -> Port<M>
    where
        M: Display + Send + 'static,
    {
        let worker = thread.spawn_fn((self.log.clone(), ms(cost)), async |(log, cost), job, _| {
            time::work(*cost).await;
            log.stamp(job);
            Ok(Flow::Continue)
        });
        worker.unwrap().port()
    }

    /// A future that computes for `cost` milliseconds, and then stamps `name`.
    pub(crate) fn job(&self, name: &'static str, cost: u64) -> impl Future<Output = ()> + use<R> {
        let log = self.log.clone();
        async move {
            time::work(ms(cost)).await;
            log.stamp(name);
        }
    }

    /// A future that sends `message`, waiting for room if need be, and notes a refusal.
    pub(crate) fn sender(
        &self,
        port: &Port<&'static str>,
        message: &'static str,
    ) -> impl Future<Output = ()> + use<R> {
        let (log, port) = (self.log.clone(), port.clone());
        async move {
            if let Err(error) = port.send(message).await {
                log.stamp(format!("{message}: {error}"));
            }
        }
    }
}

impl Rig<Simulation> {
    /// Runs until nothing more can happen, and takes the log.
    #[track_caller]
    pub(crate) fn run(&self) -> String {
        self.run_until(Time::NEVER).unwrap();
        self.log.take()
    }

    /// Runs up to and including `millis`, and takes the log.
    #[track_caller]
    pub(crate) fn run_to(&self, millis: u64) -> String {
        self.run_until(at(millis)).unwrap();
        self.log.take()
    }
}

impl<R> Deref for Rig<R> {
    type Target = R;

    fn deref(&self) -> &R {
        &self.runtime
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct Log(Arc<Mutex<Vec<String>>>);

impl Log {
    pub(crate) fn note(&self, what: impl Display) {
        self.0.lock().unwrap().push(what.to_string());
    }

    /// Notes `what@time`, in milliseconds.
    pub(crate) fn stamp(&self, what: impl Display) {
        self.note(format!("{what}@{}", millis(time::now())));
    }

    /// The notes since the last time, with spaces between.
    pub(crate) fn take(&self) -> String {
        std::mem::take(&mut *self.0.lock().unwrap()).join(" ")
    }
}

/// Stamps each message with its deadline and priority, as in `frame(d10,p2)@3`.
#[derive(Debug)]
pub(crate) struct Inspector(pub(crate) Log);

impl Handler for Inspector {
    type Message = &'static str;

    async fn handle(&mut self, name: &'static str, cx: &mut Context<&'static str>) -> Result<Flow> {
        self.0.stamp(describe(name, &cx.constraint()));
        Ok(Flow::Continue)
    }
}

pub(crate) fn describe(name: &str, constraint: &cool_jazz::Constraint) -> String {
    let fields = [
        constraint.deadline().map(|deadline| format!("d{}", millis(deadline))),
        constraint.priority().map(|priority| format!("p{priority}")),
        constraint.release().map(|release| format!("r{}", millis(release))),
        constraint.cost().map(|cost| format!("c{}", cost.as_millis())),
        constraint.label().map(|label| format!("'{label}'")),
        constraint.custom::<u8>().map(|custom| format!("#{custom}")),
    ];
    format!("{name}({})", fields.into_iter().flatten().collect::<Vec<_>>().join(","))
}

/// Runs a closure when it is dropped.
pub(crate) struct OnDrop(Option<Box<dyn FnOnce() + Send>>);

pub(crate) fn on_drop(action: impl FnOnce() + Send + 'static) -> OnDrop {
    OnDrop(Some(Box::new(action)))
}

impl Drop for OnDrop {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(|action| action());
    }
}

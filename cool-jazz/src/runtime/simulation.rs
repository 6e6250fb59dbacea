use std::cell::RefCell;
use std::fmt;
use std::ops::Deref;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;
use std::task::{Context, Poll, Wake, Waker};

use sched_policies::Time;

use super::Handle;
use crate::coop;
use crate::domain::{Driver, Shared, current};
use crate::error::list_threads;
use crate::scheduler::describe_full_mailbox;
use crate::time::When;
use crate::trace::Recording;
use crate::workers::Simulator;

/// The real scheduler and your real handlers on a virtual clock, for exact and repeatable tests.
///
/// Code takes no time. [`time::work`](crate::time::work) stands for computing, which takes
/// virtual time and is preempted at once. The clock moves only when nothing else can happen, so a
/// loop that never works or waits for a time stops it. The seed decides in which order processors
/// act within one instant.
///
/// Nothing runs outside [`block_on`](Simulation::block_on) and
/// [`run_until`](Simulation::run_until).
///
/// ```
/// use std::time::Duration;
/// use cool_jazz::{Runtime, time::{self, Time}};
///
/// # fn main() -> cool_jazz::Result<()> {
/// let ms = Duration::from_millis;
/// let simulation = Runtime::builder().simulate(1)?;
/// let lax = simulation.spawn(async move {
///     time::work(ms(10)).await;
///     time::now()
/// })?;
/// simulation.run_until(ms(2))?;
/// simulation.task("urgent").deadline(ms(5)).spawn(time::work(ms(3)))?;
/// assert_eq!(simulation.block_on(lax)??, Time::ZERO + ms(13));
/// # Ok(())
/// # }
/// ```
pub struct Simulation {
    handle: Handle,
    simulator: RefCell<Simulator>,
    pub(super) recording: Option<Recording>,
}

/// The waker of the future given to `block_on`.
#[derive(Default)]
struct Root {
    is_woken: AtomicBool,
}

impl Wake for Root {
    fn wake(self: Arc<Self>) {
        self.is_woken.store(true, SeqCst);
        // It is polled before the running thread gets its next message.
        current::set_has_more(false);
    }
}

impl Simulation {
    pub(super) fn new(handle: Handle, seed: u64) -> Simulation {
        handle.shared.refresh_subscriber();
        Simulation { handle, simulator: RefCell::new(Simulator::new(seed)), recording: None }
    }

    /// Runs until `future` is ready. The future takes no processor, and is polled as soon as it is
    /// woken.
    ///
    /// # Errors
    /// If nothing more can happen and `future` still waits, if threads deadlock, or if the policy
    /// is faulty. The simulation does not wait for other kernel threads.
    ///
    /// # Panics
    /// If this simulation is running already.
    #[track_caller]
    pub fn block_on<F: Future>(&self, future: F) -> Result<F::Output, SimulationError> {
        let root = Arc::new(Root { is_woken: true.into() });
        let waker = Waker::from(root.clone());
        let mut future = pin!(future);
        let output = self.run(Time::NEVER, &root, || match root.is_woken.swap(false, SeqCst) {
            true => {
                coop::renew();
                Some(future.as_mut().poll(&mut Context::from_waker(&waker)))
            }
            false => None,
        })?;
        output.ok_or_else(|| self.stalled())
    }

    /// Runs up to and including the instant `end`. With [`Time::NEVER`] it runs until nothing more
    /// can happen, and leaves the clock there.
    ///
    /// # Errors
    /// If threads deadlock, or the policy is faulty.
    ///
    /// # Panics
    /// If this simulation is running already.
    #[track_caller]
    pub fn run_until(&self, end: impl Into<When>) -> Result<(), SimulationError> {
        self.run::<()>(end.into().on(&self.handle.shared), &Root::default(), || None).map(drop)
    }

    /// A handle to keep.
    pub fn handle(&self) -> Handle {
        self.handle.clone()
    }

    /// `poll_root` polls the caller's future, if that has been woken.
    #[track_caller]
    fn run<T>(
        &self,
        end: Time,
        root: &Root,
        mut poll_root: impl FnMut() -> Option<Poll<T>>,
    ) -> Result<Option<T>, SimulationError> {
        let shared = &self.handle.shared;
        let mut simulator =
            self.simulator.try_borrow_mut().expect("the simulation is running already");
        let mut run = || loop {
            if let Some(fault) = shared.lock().policy_fault() {
                return Err(SimulationError { is_stalled: false, text: fault.to_owned() });
            }
            match poll_root() {
                Some(Poll::Ready(output)) => return Ok(Some(output)),
                _ if simulator.act(shared, !root.is_woken.load(SeqCst)) => continue,
                Some(Poll::Pending) => continue,
                None => {}
            }
            let next = simulator.next_instant(shared);
            if let Some(cycle) = shared.find_deadlock(next == Time::NEVER) {
                let text = format!("the simulation deadlocked at {:?} in {cycle}", shared.now());
                return Err(SimulationError { is_stalled: true, text });
            }
            if next > end || next == Time::NEVER {
                if end != Time::NEVER && end > shared.now() {
                    simulator.advance(shared, end);
                }
                return Ok(None);
            }
            simulator.advance(shared, next);
        };
        shared.tracer.in_scope(|| {
            shared.refresh_subscriber();
            let outcome = current::enter(shared, &mut run);
            shared.emit_events();
            outcome
        })
    }

    fn stalled(&self) -> SimulationError {
        let waiting = self.handle.shared.names_of_threads(|it, id| it.is_waiting(id));
        let who = match waiting.is_empty() {
            true => "every thread waits for a message; is a port still held?".to_owned(),
            false => format!("still waiting: {}", list_threads(&waiting)),
        };
        let full = self.handle.shared.lock().find_full_mailbox();
        let who = full.map_or(who, |name| describe_full_mailbox(name.as_deref()));
        let text = format!("the simulation stalled at {:?}: {who}", self.now());
        SimulationError { is_stalled: true, text }
    }
}

impl Deref for Simulation {
    type Target = Handle;

    fn deref(&self) -> &Handle {
        &self.handle
    }
}

impl Drop for Simulation {
    fn drop(&mut self) {
        let shared = &self.handle.shared;
        shared.lock().begin_shutdown();
        if let Driver::Simulated(simulated) = &shared.driver {
            simulated.close_homes();
        }
        // Destructors still see the runtime, so that what they send or spawn fails with an error.
        current::enter(shared, || shared.cancel_all(|_| true));
        shared.tracer.in_scope(|| shared.emit_events());
    }
}

impl fmt::Debug for Simulation {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Simulation").field("now", &self.now()).finish_non_exhaustive()
    }
}

/// A [`Simulation`] could not go on: it stalled or deadlocked, or its policy is faulty.
#[derive(Clone, Debug)]
pub struct SimulationError {
    is_stalled: bool,
    text: String,
}

impl SimulationError {
    /// Whether threads deadlocked, or nothing more could happen while the future given to `block_on`
    /// still waited.
    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }
}

impl fmt::Display for SimulationError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.text)
    }
}

impl std::error::Error for SimulationError {}

impl Shared {
    /// The report of a cycle that nothing can break, or with `is_last` of any cycle however young.
    pub(crate) fn find_deadlock(&self, is_last: bool) -> Option<String> {
        let mut first = None;
        loop {
            match self.locking(|scheduler| scheduler.next_deadlock(is_last)) {
                Poll::Ready(Some(cycle)) => first = first.or(Some(cycle)),
                Poll::Ready(None) => return first.map(|cycle| cycle.to_string()),
                Poll::Pending => {}
            }
        }
    }
}

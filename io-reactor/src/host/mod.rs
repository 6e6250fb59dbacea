//! How a runtime polls for its own threads. It is not API: `cool-jazz` pins this crate's version.

mod deadline_timer;
mod epoll_switch;
mod io_thread;
mod reactor;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::OnceLock;
use std::task::Waker;
use std::time::Duration;

use futures::future::BoxFuture;

pub use self::io_thread::{IoThreadPoller, PollScope};
pub use self::reactor::{Events, Reactor};
pub(crate) use self::reactor::{MAX_WAKES, Registration, Source};
use crate::lock::{self, HostLock};
pub use crate::platform::clock::now;
use crate::platform::constants;
pub use crate::waiters::Rank;

static HOOKS: OnceLock<Hooks> = OnceLock::new();

/// What a runtime does for this crate. Each may be called on any kernel thread.
pub struct Hooks {
    /// From here until the matching `leave_critical` the caller must not be preempted.
    pub enter_critical: fn(),
    /// Ends what `enter_critical` began.
    pub leave_critical: fn(),
    /// The caller is about to wait with this waker. Gives the reactor that polls for it, if any.
    pub reactor_of_caller: fn(&Waker) -> Option<io::Result<Reactor>>,
    /// The caller is about to queue for a descriptor with this waker, which is called if it rises
    /// above the rank that this gives.
    pub rank_of_caller: fn(&Waker) -> Option<Rank>,
    /// A sleep on the clock of the caller's runtime, if it has one.
    pub sleep: fn(Duration) -> Option<BoxFuture<'static, ()>>,
    /// Whether the caller runs in a simulation.
    pub is_simulating: fn() -> bool,
    /// The caller is about to try an operation for this waker. The number counts how often in a row
    /// that has had to yield.
    pub begin_operation: fn(&Waker, &mut u8) -> Attempt,
    /// An operation has completed.
    pub end_operation: fn(),
    /// Whether a runtime has taken this signal.
    pub preempts_with: fn(i32) -> bool,
}

/// What an operation is to do when it is polled.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Attempt {
    /// Ask the kernel, unless the descriptor is known not to be ready.
    Usual,
    /// Ask the kernel in any case: a timeout is about to give it up.
    Last,
    /// Return `Pending`. Its waker has been called.
    Yield,
}

/// Sets the hooks of the process, unless it has some.
pub fn install(hooks: Hooks) {
    HOOKS.get_or_init(|| {
        lock::install_hooks(hooks.enter_critical, hooks.leave_critical);
        hooks
    });
}

pub(crate) fn reactor_of_caller(waker: &Waker) -> io::Result<Reactor> {
    HOOKS.get().and_then(|hooks| (hooks.reactor_of_caller)(waker)).unwrap_or_else(common_reactor)
}

pub(crate) fn rank_of_caller(waker: &Waker) -> Rank {
    HOOKS.get().and_then(|hooks| (hooks.rank_of_caller)(waker)).unwrap_or_default()
}

pub(crate) fn sleep(duration: Duration) -> Option<BoxFuture<'static, ()>> {
    (HOOKS.get()?.sleep)(duration)
}

#[inline]
pub(crate) fn begin_operation(waker: &Waker, yields: &mut u8) -> Attempt {
    HOOKS.get().map_or(Attempt::Usual, |hooks| (hooks.begin_operation)(waker, yields))
}

#[inline]
pub(crate) fn end_operation() {
    HOOKS.get().inspect(|hooks| (hooks.end_operation)());
}

pub(crate) fn is_simulating() -> bool {
    HOOKS.get().is_some_and(|hooks| (hooks.is_simulating)())
}

pub(crate) fn preempts_with(signal: i32) -> bool {
    signal == constants::SIGURG || HOOKS.get().is_some_and(|hooks| (hooks.preempts_with)(signal))
}

/// The reactor for callers that no runtime polls for.
fn common_reactor() -> io::Result<Reactor> {
    static COMMON: HostLock<Option<Reactor>> = HostLock::new(None);
    let mut common = COMMON.lock();
    if let Some(reactor) = &*common {
        return Ok(reactor.clone());
    }
    let reactor = Reactor::new()?;
    let polled = reactor.clone();
    std::thread::Builder::new().name("io-reactor".into()).spawn(move || poll_for_ever(&polled))?;
    Ok(common.insert(reactor).clone())
}

fn poll_for_ever(reactor: &Reactor) {
    let mut events = Events::default();
    loop {
        reactor.wait(&mut events);
        events.wakers.drain(..).for_each(|waker| contain(|| waker.wake()));
    }
}

/// Runs what calls a waker. The panic hook reports one that panics, and the others must still be
/// called.
pub(crate) fn contain(wake: impl FnOnce()) {
    drop(catch_unwind(AssertUnwindSafe(wake)));
}

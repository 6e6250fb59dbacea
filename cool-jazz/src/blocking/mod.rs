//! Synchronous code that waits.

mod section;

use std::cell::Cell;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use sched_policies::Time;

pub use self::section::Stopped;
pub(crate) use self::section::suspend;
use crate::coop;
use crate::domain::{ThreadAddress, current, release_ports};
use crate::platform::{self, Parker};
use crate::workers::blocking::Blocked;

thread_local! {
    /// While [`sleep_on`] polls: when it is to poll again, and the address of its waker's data.
    static WAKE_AT: Cell<Option<(Time, usize)>> = const { Cell::new(None) };
    /// Inside [`blocking`]: the thread that has called it, if one has.
    static DECLARED: Cell<Option<Option<ThreadAddress>>> = const { Cell::new(None) };
}

/// Runs a call that may block, in place, while the processor goes to other work.
///
/// The closure may borrow. It gets no preemption signal on any system. Afterwards the
/// thread waits for a processor under the policy. The closure runs outside the policy, so it is for
/// waiting; plain computing needs no declaring, as it is preempted.
///
/// A blocking call that is not declared is noticed too, but later: at once if a more urgent thread
/// needs the processor, and otherwise within about 4 ms.
///
/// A section that [waits](crate::section::wait) inside the closure comes back with a processor, and
/// the rest of the closure counts as undeclared.
///
/// In a simulation it takes no virtual time. Outside a runtime's threads it only calls the closure.
///
/// ```
/// # fn main() -> cool_jazz::Result<()> {
/// # let runtime = cool_jazz::Runtime::builder().build()?;
/// let task = runtime.spawn(async {
///     let path = String::from("/proc/self/comm");
///     cool_jazz::blocking(|| std::fs::read_to_string(&path))
/// })?;
/// assert!(!task.blocking()??.is_empty());
/// # Ok(())
/// # }
/// ```
///
/// # Blocking forms
/// Sends, calls, reservations, joins and the waits of [`sync`](crate::sync) have a method
/// `blocking`, which suits wherever it is:
///
/// | In | It waits by |
/// |---|---|
/// | A plain kernel thread | Sleeping |
/// | A handler or a task | Sleeping, inside this function |
/// | A [section](mod@crate::section) | Suspending. Once that is told to stop it fails, as if the other side had ended. |
pub fn blocking<R>(call: impl FnOnce() -> R) -> R {
    let _declared = Blocking::begin();
    call()
}

/// [`blocking`](fn@blocking) as a guard, for a wait whose start and end are separate calls, as in the hooks of an event loop.
///
/// Dropping it waits for a processor. Do that before the next await.
#[derive(Debug)]
#[must_use = "the processor is taken back when this is dropped"]
pub struct Blocking {
    outer: Option<Option<ThreadAddress>>,
    _blocked: Option<Blocked>,
}

impl Blocking {
    /// Passes the caller's processor on to other work, if it has one.
    pub fn begin() -> Blocking {
        // In a section it may be a destructor's, after an error.
        if !current::is_in_section() {
            release_ports();
        }
        Blocking { outer: DECLARED.replace(Some(current::thread())), _blocked: Blocked::begin() }
    }
}

impl Drop for Blocking {
    fn drop(&mut self) {
        DECLARED.set(self.outer);
    }
}

/// Whether the caller is inside a call of its own to [`blocking`].
pub(crate) fn is_declared() -> bool {
    DECLARED.get() == Some(current::thread())
}

/// Waits for `future` in the way that suits the caller.
///
/// # Panics
/// Where waiting would stop the very simulation that has to end the wait.
#[track_caller]
pub(crate) fn wait_for<F: Future>(future: F) -> Result<F::Output, Stopped> {
    if current::is_in_section() {
        return section::suspend_on(future);
    }
    assert_not_simulating();
    Ok(sleep_on(future))
}

#[track_caller]
pub(crate) fn assert_not_simulating() {
    let is_simulating = current::with_runtime(|here| here.is_some_and(|it| it.is_simulated()));
    assert!(!is_simulating, "cannot block inside a simulation: use `.await`, or a section");
}

/// Waits for `future` by putting this kernel thread to sleep.
pub(crate) fn sleep_on<F: Future>(future: F) -> F::Output {
    let parker = Arc::new(Parker::default());
    let waker = Waker::from(parker.clone());
    let mut future = pin!(future);
    loop {
        let restore = RestoreWakeAt(WAKE_AT.replace(Some((Time::NEVER, waker.data().addr()))));
        let poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
        if let (Poll::Ready(output), _) = coop::within(coop::BudgetKind::Usual, poll) {
            return output;
        }
        let until = WAKE_AT.get().map_or(Time::NEVER, |(until, _)| until);
        drop(restore);
        blocking(|| while !parker.park_until(until) && platform::now() < until {});
    }
}

/// Whether [`sleep_on`] is polling the caller.
pub(crate) fn is_sleeping() -> bool {
    WAKE_AT.get().is_some()
}

/// Has the [`sleep_on`] that is polling the caller poll again at `at`. False if there is none, or
/// `waker` is that of a combinator, which would not poll the caller then.
pub(crate) fn wake_at(at: Time, waker: &Waker) -> bool {
    let own = WAKE_AT.get().filter(|&(_, data)| data == waker.data().addr());
    own.inspect(|&(until, data)| WAKE_AT.set(Some((until.min(at), data)))).is_some()
}

/// Restores the wake time of an outer [`sleep_on`].
struct RestoreWakeAt(Option<(Time, usize)>);

impl Drop for RestoreWakeAt {
    fn drop(&mut self) {
        WAKE_AT.set(self.0);
    }
}

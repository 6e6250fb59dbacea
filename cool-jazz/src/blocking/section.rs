//! How a section waits: by suspending its stack, which ends its step.

use std::cell::Cell;
use std::fmt;
use std::pin::pin;
use std::task::{Context, Poll};

use sched_policies::ThreadId;

use crate::coop;
use crate::domain::current::{self, RunningSection};
use crate::domain::preempt_count;
use crate::platform::stack;

thread_local! {
    static SUSPENSIONS: Cell<u64> = const { Cell::new(0) };
}

/// The section has been told to stop, and should return.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Stopped(());

impl fmt::Display for Stopped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the section has been told to stop")
    }
}

impl std::error::Error for Stopped {}

/// Its kind is not `Interrupted`, which readers would retry for ever.
impl From<Stopped> for std::io::Error {
    fn from(stopped: Stopped) -> std::io::Error {
        std::io::Error::other(stopped)
    }
}

/// Suspends the calling section until `future` is ready.
pub(super) fn suspend_on<F: Future>(future: F) -> Result<F::Output, Stopped> {
    let mut future = pin!(future);
    let (mut has_polled, mut has_yielded) = (false, false);
    loop {
        let Some(RunningSection { address: Some(address), shares_home }) = current::section()
        else {
            return Err(Stopped(()));
        };
        let cannot_suspend = shares_home && std::thread::panicking();
        let (is_stopped, must_yield) =
            checkpoint(address.thread(), !has_polled && !has_yielded && !cannot_suspend);
        if must_yield {
            has_yielded = true;
            suspend();
            continue;
        }
        // A send that has delivered and then yielded must still find that out.
        let is_cut_short = is_stopped || cannot_suspend;
        coop::renew();
        let (waker, suspensions) = (address.waker(), SUSPENSIONS.get());
        let mut poll = || future.as_mut().poll(&mut Context::from_waker(&waker));
        if is_stopped && !has_polled {
            return Err(Stopped(()));
        } else if is_cut_short && has_polled {
            return match current::expiring(poll) {
                Poll::Ready(output) => Ok(output),
                Poll::Pending => Err(Stopped(())),
            };
        } else if let Poll::Ready(output) = poll() {
            return Ok(output);
        }
        has_polled = true;
        // A wait inside that poll has the same waker, and may have used up this one's wake.
        if !is_cut_short && SUSPENSIONS.get() == suspensions {
            suspend();
        }
    }
}

/// Tells whether the section is to stop, and whether it must first suspend to let another thread
/// run. Every wait is such a chance, even one that is ready at once.
fn checkpoint(thread: ThreadId, may_yield: bool) -> (bool, bool) {
    current::with_runtime(|here| {
        let Some(mut locked) = here.map(|shared| shared.lock()) else { return (true, false) };
        let is_stopped = locked.is_told_to_stop(thread);
        let must_yield = may_yield && !is_stopped && locked.should_yield(thread);
        if must_yield {
            locked.wake(thread);
        }
        (is_stopped, must_yield)
    })
}

#[inline(always)]
pub(crate) fn suspend() {
    // These belong to the section, and not to whatever its home runs next.
    let (preempt_count, was_expiring) = (preempt_count::save(), current::set_expiring(false));
    SUSPENSIONS.set(SUSPENSIONS.get() + 1);
    let budget = coop::OuterBudget::set_aside();
    stack::suspend();
    drop(budget);
    coop::renew();
    preempt_count::restore(preempt_count);
    current::set_expiring(was_expiring);
}

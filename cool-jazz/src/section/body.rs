//! A section as a future: polling it resumes its coroutine, and a wait suspends that.

use std::cell::Cell;
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use sched_policies::ThreadId;

use super::Stopped;
use crate::coop;
use crate::critical;
use crate::domain::{ThreadAddress, current};
use crate::driver::preempt_count;
use crate::error::contain;
use crate::stack::{self, Coroutine, Resumed, Stack};
use crate::task::body::NextMessage;
use crate::thread;

thread_local! {
    static RUNNING: Cell<Option<RunningSection>> = const { Cell::new(None) };
    static SUSPENSIONS: Cell<u64> = const { Cell::new(0) };
}

/// The section whose stack this kernel thread is on.
#[derive(Clone, Copy)]
struct RunningSection {
    /// `None` while it is being run to its end outside any step.
    address: Option<ThreadAddress>,
    shares_home: bool,
}

pub(super) struct BodyConfig {
    pub(super) name: Arc<str>,
    pub(super) stack: Stack,
    pub(super) shares_home: bool,
}

pub(super) struct SectionBody<T> {
    /// `None` only while this is being dropped.
    coroutine: Option<Coroutine>,
    output: Rc<Cell<Option<T>>>,
    is_suspended: bool,
    shares_home: bool,
}

impl<T: 'static> SectionBody<T> {
    pub(super) fn new(config: BodyConfig, code: impl FnOnce() -> T + 'static) -> SectionBody<T> {
        let output = Rc::new(Cell::new(None));
        let slot = output.clone();
        let coroutine =
            Some(Coroutine::new(config.stack, config.name, move || slot.set(Some(code()))));
        SectionBody { coroutine, output, is_suspended: false, shares_home: config.shares_home }
    }
}

impl<T> SectionBody<T> {
    #[inline(always)]
    fn resume(&mut self) {
        struct RestoreRunning(Option<RunningSection>);

        impl Drop for RestoreRunning {
            fn drop(&mut self) {
                RUNNING.set(self.0);
            }
        }

        let running = RunningSection { address: current::thread(), shares_home: self.shares_home };
        let _restore = RestoreRunning(RUNNING.replace(Some(running)));
        // A panic in the section comes out of `resume`, and leaves it finished.
        self.is_suspended = false;
        self.is_suspended =
            matches!(self.coroutine.as_mut().map(Coroutine::resume), Some(Resumed::Suspended));
    }
}

impl<T> Future for SectionBody<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<T> {
        self.resume();
        self.output.take().map_or(Poll::Pending, Poll::Ready)
    }
}

impl<T> Drop for SectionBody<T> {
    /// Lets a suspended section run to its end, as its waits now fail without suspending.
    fn drop(&mut self) {
        if self.is_suspended {
            contain(|| self.resume());
        }
        // The stack goes back to a queue on which others would spin.
        critical::run(|| self.coroutine = None);
    }
}

/// Whether the caller is a section itself, and not a runtime or a thread nested inside one.
#[inline]
pub(crate) fn is_inside() -> bool {
    RUNNING.get().is_some_and(|running| running.address == current::thread())
}

/// Suspends the calling section until `future` is ready.
pub(crate) fn suspend_on<F: Future>(future: F) -> Result<F::Output, Stopped> {
    let mut future = pin!(future);
    let (mut has_polled, mut has_yielded) = (false, false);
    loop {
        let Some(RunningSection { address: Some(address), shares_home }) = RUNNING.get() else {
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

/// The next message of the section of `cx`. Like a handler, the section ends its step to ask, and
/// the dispatch that resumes it hands the message over under the same lock.
#[inline]
pub(super) fn receive<M: Send + 'static>(
    cx: &mut thread::Context<M>,
) -> Result<Option<M>, Stopped> {
    let is_in_step = || is_inside() && cx.shared.current_thread() == Some(cx.thread);
    let mut next = NextMessage::<M>::new();
    let mut ask = || Pin::new(&mut next).poll(&mut Context::from_waker(Waker::noop()));
    let may_ask = is_in_step() && !std::thread::panicking();
    if let Some(message) = may_ask.then(|| cx.next_fast()).flatten() {
        return Ok(Some(message));
    }
    if may_ask && ask().is_pending() {
        suspend();
        // At the shutdown it is resumed outside any step.
        if is_in_step()
            && let Poll::Ready(Some(message)) = ask()
        {
            return Ok(Some(message));
        }
    }
    super::wait(cx.receive())
}

#[inline(always)]
fn suspend() {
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

//! A section as a future: polling it resumes its coroutine, and a wait suspends that.

use std::cell::Cell;
use std::pin::Pin;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use crate::blocking::{Stopped, suspend};
use crate::critical;
use crate::domain::current::{self, RunningSection};
use crate::error::contain;
use crate::platform::stack::{Coroutine, Resumed, Stack};
use crate::task::body::NextMessage;
use crate::thread;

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
        let running = RunningSection { address: current::thread(), shares_home: self.shares_home };
        // A panic in the section comes out of `resume`, and leaves it finished.
        self.is_suspended = false;
        let resumed =
            current::enter_section(running, || self.coroutine.as_mut().map(Coroutine::resume));
        self.is_suspended = matches!(resumed, Some(Resumed::Suspended));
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

/// The next message of the section of `cx`. Like a handler, the section ends its step to ask, and
/// the dispatch that resumes it hands the message over under the same lock.
#[inline]
pub(super) fn receive<M: Send + 'static>(
    cx: &mut thread::Context<M>,
) -> Result<Option<M>, Stopped> {
    let is_in_step = || current::is_in_section() && cx.shared.current_thread() == Some(cx.thread);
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

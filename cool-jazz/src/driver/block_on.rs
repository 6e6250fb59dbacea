//! Waiting for a future on a kernel thread that is not a processor.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll, Wake, Waker};

use sched_policies::Time;

use crate::shared::current;
use crate::sys;

const LOWERED: u32 = 0;
const RAISED: u32 = 1;
const AWAITED: u32 = 2;

/// A waker that raises a flag, which one kernel thread can wait for.
#[derive(Default)]
pub(crate) struct Flag(AtomicU32);

impl Flag {
    /// Lowers the flag, and tells whether it was raised.
    pub(crate) fn lower(&self) -> bool {
        self.0.swap(LOWERED, Ordering::Acquire) == RAISED
    }

    pub(crate) fn raise(&self) {
        if self.0.swap(RAISED, Ordering::Release) == AWAITED {
            sys::futex_wake(&self.0);
        }
    }

    /// Sleeps until the flag is raised or `until` comes, and lowers it. It may return early.
    pub(crate) fn wait(&self, until: Time) -> bool {
        if self.0.compare_exchange(LOWERED, AWAITED, Ordering::Relaxed, Ordering::Relaxed).is_ok() {
            sys::futex_wait(&self.0, AWAITED, until);
        }
        self.lower()
    }
}

impl Wake for Flag {
    fn wake(self: Arc<Self>) {
        self.raise();
    }
}

/// # Panics
/// Where waiting would stop the very runtime that has to end the wait.
#[track_caller]
pub(crate) fn assert_may_block() {
    let is_simulating = current::with_runtime(|here| here.is_some_and(|it| it.is_simulated()));
    assert!(
        current::turn().is_none() && !is_simulating,
        "cannot block inside a handler, a task or a simulation: use `.await` instead"
    );
}

#[track_caller]
pub(crate) fn block_on<F: Future>(future: F) -> F::Output {
    assert_may_block();
    let flag = Arc::new(Flag::default());
    let waker = Waker::from(flag.clone());
    let mut future = pin!(future);
    loop {
        if let Poll::Ready(output) = future.as_mut().poll(&mut Context::from_waker(&waker)) {
            return output;
        }
        while !flag.wait(Time::NEVER) {}
    }
}

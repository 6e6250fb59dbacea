//! Makes every await a point at which a future can be stopped.
//!
//! A timeout, a `select!` or a termination can act only once the future under it has returned
//! `Pending`, which a loop of awaits that are ready at once never does. So each poll from the top
//! has a budget, and once that is spent every await yields until the poll has returned. The thread keeps
//! its processor, unless the policy has a reason of its own to take that.
//!
//! Such a loop in one branch of a `select!` would so shut the other out for ever. An await that has
//! had to yield often enough in a row is therefore let through.

use std::cell::Cell;
use std::future::poll_fn;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, Waker};
use std::time::Duration;

use sched_policies::Time;

use crate::domain::{STOPS, ThreadAddress, current};
use crate::platform;

/// How many awaits may complete in one poll.
const MAX_AWAITS: u32 = 128;
/// The same, in a poll that takes what has piled up while a timeout went unnoticed.
const MAX_TO_CATCH_UP: u32 = 1 << 20;
/// How long such a poll may take.
const CATCH_UP_TIME: Duration = Duration::from_millis(250);
/// How often the coarse clock may move in one poll. The first time may be chance, or a stall.
const MAX_TICKS: u8 = 1;

/// The count of awaits in a budget that has been spent in any way.
const SPENT: u32 = u32::MAX;

thread_local! {
    static BUDGET: Budget = const {
        Budget {
            awaits: Cell::new(0),
            max_awaits: Cell::new(MAX_AWAITS),
            stops: Cell::new(0),
            clock: Cell::new((Duration::ZERO, 0)),
            limit: Cell::new(Time::NEVER),
            has_yielded: Cell::new(false),
            is_inner: Cell::new(false),
        }
    };
}

struct Budget {
    /// Only those that complete count, so a poll that gets nowhere never asks for another.
    awaits: Cell<u32>,
    max_awaits: Cell<u32>,
    /// The value of [`STOPS`] that has been looked into.
    stops: Cell<u32>,
    /// The last reading of the coarse clock, and how often it has moved.
    clock: Cell<(Duration, u8)>,
    /// The end of the nearest timeout that had yet to expire when it was polled.
    limit: Cell<Time>,
    has_yielded: Cell<bool>,
    /// It is that of a call of [`within`].
    is_inner: Cell<bool>,
}

/// How often in a row an await has had to yield. After `MAX` times it is let through, so a biased
/// `select!` keeps its bias for that many budgets of a first branch that is always ready.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Yields<const MAX: u8 = 16>(pub(crate) u8);

impl<const MAX: u8> Yields<MAX> {
    /// Comes before each poll of the await. If it is `Pending`, `waker` has been called.
    #[inline(always)]
    pub(crate) fn proceed(&mut self, waker: &Waker) -> Poll<()> {
        if BUDGET.with(|it| it.awaits.get() == 0 && it.stops.get() == STOPS.load(Relaxed)) {
            self.0 = 0;
            return Poll::Ready(());
        }
        if self.yield_if_due(waker) { Poll::Pending } else { Poll::Ready(()) }
    }

    /// Comes after that poll.
    #[inline(always)]
    pub(crate) fn count<T>(&mut self, poll: Poll<T>) -> Poll<T> {
        if poll.is_ready() {
            self.0 = 0;
            spend();
        }
        poll
    }

    #[inline(never)]
    fn yield_if_due(&mut self, waker: &Waker) -> bool {
        // A waker with no data wakes nobody, as in `now_or_never`, and so no poll would follow.
        if waker.data().is_null() || !BUDGET.with(|it| it.must_stop() || it.is_spent()) {
            self.0 = 0;
            return false;
        }
        if self.0 >= MAX {
            // An executor inside a step polls again without returning to the runtime.
            if ThreadAddress::of(waker).is_none() {
                renew();
            }
            return false;
        }
        self.0 += 1;
        if BUDGET.with(|it| it.awaits.replace(SPENT)) != SPENT {
            current::with_thread(|shared, thread| {
                let mut locked = shared.lock();
                if !locked.should_yield(thread) {
                    locked.keep_processor(thread);
                } else if ThreadAddress::of(waker).is_none() {
                    locked.doubt_yield(thread);
                }
            });
        }
        // Under another executor nothing tells when a poll has returned.
        if current::with_runtime(|here| here.is_none()) && !BUDGET.with(|it| it.is_inner.get()) {
            renew();
        }
        yield_to_caller(waker);
        true
    }
}

/// An await has completed.
#[inline(always)]
pub(crate) fn spend() {
    BUDGET.with(|it| it.awaits.set(it.awaits.get().saturating_add(1)));
}

/// An await with nothing to wait for.
pub(crate) async fn checkpoint() {
    let mut yields: Yields = Yields::default();
    poll_fn(|cx| yields.proceed(cx.waker())).await;
    spend();
}

/// Whatever could stop the future has just had its chance.
#[inline(always)]
pub(crate) fn renew() {
    BUDGET.with(|it| it.awaits.set(0));
}

/// The budget of an inner poll.
#[derive(Clone, Copy)]
pub(crate) enum BudgetKind {
    Usual,
    /// It also ends then, on the system's clock.
    Until(Time),
    CatchUp,
}

/// Runs `poll` on a budget of its own, and tells whether it has yielded.
pub(crate) fn within<R>(budget: BudgetKind, poll: impl FnOnce() -> R) -> (R, bool) {
    let outer = OuterBudget::set_aside();
    BUDGET.with(|it| match budget {
        BudgetKind::Usual => it.limit.set(outer.limit),
        BudgetKind::Until(end) => it.limit.set(end.min(outer.limit)),
        BudgetKind::CatchUp => {
            it.max_awaits.set(MAX_TO_CATCH_UP);
            it.limit.set(if is_real() { platform::now() + CATCH_UP_TIME } else { Time::NEVER });
        }
    });
    (poll(), BUDGET.with(|it| it.has_yielded.get()))
}

/// The budget of an enclosing poll, which comes back when this is dropped.
pub(crate) struct OuterBudget {
    awaits: u32,
    max_awaits: u32,
    clock: (Duration, u8),
    limit: Time,
    has_yielded: bool,
    is_inner: bool,
}

impl OuterBudget {
    pub(crate) fn set_aside() -> OuterBudget {
        BUDGET.with(|it| OuterBudget {
            awaits: it.awaits.take(),
            max_awaits: it.max_awaits.replace(MAX_AWAITS),
            clock: it.clock.get(),
            limit: it.limit.replace(Time::NEVER),
            has_yielded: it.has_yielded.take(),
            is_inner: it.is_inner.replace(true),
        })
    }
}

impl Drop for OuterBudget {
    fn drop(&mut self) {
        BUDGET.with(|it| {
            it.awaits.set(self.awaits);
            it.max_awaits.set(self.max_awaits);
            it.clock.set(self.clock);
            it.limit.set(self.limit);
            it.is_inner.set(self.is_inner);
            it.has_yielded.set(it.has_yielded.get() | self.has_yielded);
        });
    }
}

/// The calling future is about to return `Pending`, only in order to be polled again.
pub(crate) fn yield_to_caller(waker: &Waker) {
    BUDGET.with(|it| it.has_yielded.set(true));
    waker.wake_by_ref();
}

fn is_real() -> bool {
    current::with_runtime(|here| here.is_none_or(|shared| !shared.is_simulated()))
}

impl Budget {
    fn must_stop(&self) -> bool {
        let stops = STOPS.load(Relaxed);
        self.stops.replace(stops) != stops
            && current::with_thread(|shared, thread| shared.lock().is_to_stop(thread)) == Some(true)
    }

    fn is_spent(&self) -> bool {
        let awaits = self.awaits.get();
        if awaits == 0 || awaits >= self.max_awaits.get() {
            return awaits > 0;
        }
        if self.limit.get() != Time::NEVER && platform::now() >= self.limit.get() {
            return true;
        }
        // Under another executor nothing tells when a poll began.
        if self.max_awaits.get() > MAX_AWAITS
            || current::with_runtime(|here| here.is_none())
            || !is_real()
        {
            return false;
        }
        let ((last, ticks), now) = (self.clock.get(), platform::coarse_now());
        let ticks = if awaits == 1 { 0 } else { ticks + u8::from(now != last) };
        self.clock.set((now, ticks));
        ticks > MAX_TICKS
    }
}

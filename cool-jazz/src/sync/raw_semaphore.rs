//! The one mechanism under every lock and signal: a count of permits, their holders, and the
//! waiters. It belongs to no runtime, and tells a scheduler nothing until somebody has to wait.
//!
//! G1. The living [`HeldPermits`] of a semaphore that was made with `n` permits and is never
//!     [posted](RawSemaphore::post) to add up to at most `n`. Taking and giving them back go through
//!     its lock.

use std::panic::Location;
use std::pin::Pin;
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, Waker};

use super::after_unlock::AfterUnlock;
use super::label::{SemaphoreKind, SemaphoreLabel};
use super::line::WaiterId;
use super::permits::{HeldPermits, PermitRequest, Permits};
use super::wait_queue::{Rest, WaitQueue};
use crate::critical::{self, CriticalLock};
use crate::domain::{ThreadAddress, current};
use crate::scheduler::SuspensionWatcher;

pub(super) struct RawSemaphore {
    pub(super) label: SemaphoreLabel,
    /// The permits are here until the first wait, and then with the waiters.
    uncontended: CriticalLock<Option<Permits>>,
    contended: OnceLock<Arc<Contended>>,
}

/// It is shared, so that a scheduler can tell it when a waiter is suspended or resumed.
struct Contended(CriticalLock<WaitQueue>);

impl Contended {
    /// Also does whatever `work` leaves for further pieces, between which it can be preempted.
    fn with<R>(&self, work: impl FnOnce(&mut WaitQueue, &mut AfterUnlock) -> R) -> R {
        let (result, mut rest) = self.piece(work);
        while let Some(next) = rest {
            rest = self.piece(|queue, after| queue.resume(next, after)).1;
        }
        result
    }

    fn piece<R>(
        &self,
        work: impl FnOnce(&mut WaitQueue, &mut AfterUnlock) -> R,
    ) -> (R, Option<Rest>) {
        let mut after = AfterUnlock::new();
        critical::run(|| {
            let done = self.0.with(|queue| (work(queue, &mut after), queue.take_rest()));
            after.wake_threads();
            done
        })
    }
}

impl SuspensionWatcher for Contended {
    fn on_suspension_change(&self, waiter: u32) {
        if let Some(id) = WaiterId::numbered(waiter) {
            self.with(|queue, after| queue.on_suspension_change(id, after));
        }
    }
}

impl RawSemaphore {
    #[track_caller]
    pub(super) const fn new(kind: SemaphoreKind, available: usize) -> RawSemaphore {
        let label = SemaphoreLabel { kind, name: None, made_at: Location::caller() };
        RawSemaphore {
            label,
            uncontended: CriticalLock::new(Some(Permits::new(available))),
            contended: OnceLock::new(),
        }
    }

    pub(super) fn available(&self) -> usize {
        self.with_permits(|permits, _| permits.available)
    }

    #[inline]
    pub(super) fn try_acquire(&self, request: PermitRequest) -> Option<HeldPermits> {
        let taken = self.with_permits(|permits, is_anyone_waiting| {
            let is_free = permits.available >= request.permits;
            is_free.then(|| {
                (!is_anyone_waiting).then(|| permits.take(request.permits, current::thread()))
            })
        });
        taken?.or_else(|| self.with_queue(|queue, after| queue.try_bypass(request, after)))
    }

    #[inline]
    pub(super) fn acquire(&self, request: PermitRequest) -> AcquireFuture<'_> {
        AcquireFuture { raw: self, request, id: None, has_checked_yield: false }
    }

    /// As [`RawSemaphore::acquire`], but it has its place among the waiters before it is polled.
    pub(super) fn enqueue(&self) -> AcquireFuture<'_> {
        let id = self.with_queue(|queue, after| queue.add_waiter(PermitRequest::ONE, after));
        AcquireFuture {
            raw: self,
            request: PermitRequest::ONE,
            id: Some(id),
            has_checked_yield: true,
        }
    }

    /// Enqueues the caller, unless `others` wait already. Then it wakes them all.
    pub(super) fn enqueue_or_wake_all(&self, others: usize) -> Option<AcquireFuture<'_>> {
        let id = self.with_queue(|queue, after| {
            let is_last = queue.waiting() >= others;
            if is_last {
                queue.wake_all(after);
            }
            (!is_last).then(|| queue.add_waiter(PermitRequest::ONE, after))
        })?;
        Some(AcquireFuture {
            raw: self,
            request: PermitRequest::ONE,
            id: Some(id),
            has_checked_yield: true,
        })
    }

    /// `held` came from this raw semaphore, and is not used again.
    #[inline]
    pub(super) fn release(&self, held: &HeldPermits) {
        let is_done = self.with_permits(|permits, is_anyone_waiting| {
            (!is_anyone_waiting).then(|| permits.give_back(held)).is_some()
        });
        if !is_done {
            self.with_queue(|queue, after| queue.release(held, after));
        }
    }

    /// Releases the hold, and takes its permits out of the semaphore for good.
    pub(super) fn consume(&self, held: HeldPermits) {
        self.release(&held.used_up());
    }

    /// Adds a permit, unless `max` are available.
    pub(super) fn post(&self, max: usize) {
        self.with_queue(|queue, after| {
            queue.permits.available += usize::from(queue.permits.available < max);
            queue.grant_available(after);
        });
    }

    /// Wakes everybody who waits at a signal.
    pub(super) fn wake_all(&self) {
        self.with_queue(WaitQueue::wake_all);
    }

    /// Makes `holder` the one that waiters donate to, for `old` or else for no permit at all.
    pub(super) fn add_holder(
        &self,
        holder: Option<ThreadAddress>,
        old: Option<&HeldPermits>,
    ) -> HeldPermits {
        self.with_queue(|queue, after| {
            old.inspect(|old| queue.remove_holder(old, after));
            queue.add_holder(old.map_or(0, |old| old.permits), holder, after)
        })
    }

    #[inline(never)]
    pub(super) fn with_queue<R>(
        &self,
        work: impl FnOnce(&mut WaitQueue, &mut AfterUnlock) -> R,
    ) -> R {
        self.contended().with(work)
    }

    /// `work` is also told whether anybody waits.
    #[inline(always)]
    fn with_permits<R>(&self, work: impl Fn(&mut Permits, bool) -> R) -> R {
        let uncontended = || self.uncontended.with(|permits| Some(work(permits.as_mut()?, false)));
        self.contended.get().is_none().then(uncontended).flatten().unwrap_or_else(|| {
            self.contended().0.with(|queue| {
                let is_anyone_waiting = queue.waiting() > 0;
                work(&mut queue.permits, is_anyone_waiting)
            })
        })
    }

    #[inline]
    fn contended(&self) -> &Contended {
        self.contended.get().unwrap_or_else(|| self.move_permits())
    }

    /// Under the lock, so that whoever finds them gone also finds where they are.
    #[cold]
    fn move_permits(&self) -> &Arc<Contended> {
        // It allocates, so it is made outside, and dropped there if another was quicker.
        let new = Arc::new_cyclic(|own: &Weak<Contended>| {
            Contended(CriticalLock::new(WaitQueue::new(self.label, own.clone())))
        });
        self.uncontended.with(|permits| {
            self.contended.get_or_init(|| {
                new.0.with(|queue| queue.permits = permits.take().expect("they are moved once"));
                new.clone()
            })
        })
    }
}

/// A wait for permits.
pub(super) struct AcquireFuture<'a> {
    raw: &'a RawSemaphore,
    request: PermitRequest,
    id: Option<WaiterId>,
    has_checked_yield: bool,
}

impl AcquireFuture<'_> {
    /// Polls without taking the grant, which thus goes to another waiter if this one is dropped.
    pub(super) fn poll_granted(&mut self, waker: &Waker) -> Poll<()> {
        self.poll_queue(waker, WaitQueue::help)
    }

    #[inline(never)]
    fn poll_queue<R>(
        &mut self,
        waker: &Waker,
        granted: fn(&mut WaitQueue, WaiterId, &mut AfterUnlock) -> R,
    ) -> Poll<R> {
        let waker = waker.clone();
        self.raw.with_queue(|queue, after| {
            let id = *self.id.get_or_insert_with(|| queue.add_waiter(self.request, after));
            queue.poll(id, waker, after).map(|()| granted(queue, id, after))
        })
    }

    /// In real time a preemption does this, at no cost to a free lock.
    #[inline]
    fn yields_first(&mut self, waker: &Waker) -> bool {
        !std::mem::replace(&mut self.has_checked_yield, true)
            && current::with_runtime(|here| {
                here.is_some_and(|it| it.is_simulated() && yield_if_outranked(it, waker))
            })
    }
}

#[inline(never)]
fn yield_if_outranked(shared: &crate::domain::Shared, waker: &Waker) -> bool {
    shared.lock().yield_if_outranked(waker)
}

impl Future for AcquireFuture<'_> {
    type Output = HeldPermits;

    #[inline]
    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<HeldPermits> {
        if self.yields_first(cx.waker()) {
            return Poll::Pending;
        }
        if let Some(held) = self.id.is_none().then(|| self.raw.try_acquire(self.request)).flatten()
        {
            return Poll::Ready(held);
        }
        let poll = self.poll_queue(cx.waker(), WaitQueue::take_grant);
        self.id = self.id.filter(|_| poll.is_pending());
        poll
    }
}

impl Drop for AcquireFuture<'_> {
    #[inline]
    fn drop(&mut self) {
        if let Some(id) = self.id {
            self.raw.with_queue(|queue, after| queue.cancel(id, after));
        }
    }
}

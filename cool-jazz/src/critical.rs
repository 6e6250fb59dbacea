//! Where this kernel thread must not be parked. A signal that comes there is noted, and handled on
//! leaving.
//!
//! Only this kernel thread and its signal handler use these values, so they need to be ordered
//! against the compiler and not against other CPUs.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicU8, AtomicU32, compiler_fence};

use crate::platform;

const SIGNAL: u8 = 1;
const REFILL: u8 = 2;

pub(crate) struct PreemptState {
    /// How many of the runtime's own critical sections this is in.
    depth: AtomicU32,
    /// How many times the running thread has turned preemption off.
    preempt_count: AtomicU32,
    /// [`SIGNAL`] and [`REFILL`].
    pending: AtomicU8,
    deferred_handler: Cell<fn()>,
}

impl PreemptState {
    pub(crate) fn is_inside(&self) -> bool {
        self.depth.load(Relaxed) > 0
    }

    /// Notes a signal, and returns true, if it cannot be handled here.
    pub(crate) fn defer(&self) -> bool {
        let is_deferred = self.depth.load(Relaxed) | self.preempt_count.load(Relaxed) != 0;
        if is_deferred {
            self.pending.fetch_or(SIGNAL, Relaxed);
        }
        is_deferred
    }
}

thread_local! {
    static PREEMPT: PreemptState = const {
        PreemptState {
            depth: AtomicU32::new(0),
            preempt_count: AtomicU32::new(0),
            pending: AtomicU8::new(0),
            deferred_handler: Cell::new(|| ()),
        }
    };
}

/// Sets how this kernel thread handles a signal that was deferred.
pub(crate) fn set_deferred_handler(deferred_handler: fn()) {
    PREEMPT.with(|it| it.deferred_handler.set(deferred_handler));
}

#[inline(always)]
pub(crate) fn enter() {
    PREEMPT.with(|it| it.depth.store(it.depth.load(Relaxed) + 1, Relaxed));
    compiler_fence(SeqCst);
}

#[inline(always)]
pub(crate) fn leave() {
    compiler_fence(SeqCst);
    PREEMPT.with(|it| it.depth.store(it.depth.load(Relaxed) - 1, Relaxed));
    handle_if_pending();
}

#[inline(always)]
pub(crate) fn run<R>(work: impl FnOnce() -> R) -> R {
    struct Leave;

    impl Drop for Leave {
        #[inline(always)]
        fn drop(&mut self) {
            leave();
        }
    }

    enter();
    let _leave = Leave;
    work()
}

pub(crate) fn is_inside() -> bool {
    PREEMPT.with(PreemptState::is_inside)
}

/// A lock whose holder is never preempted, so that nobody waits for it for long.
pub(crate) struct CriticalLock<T>(platform::FutexLock<T>);

impl<T> CriticalLock<T> {
    pub(crate) const fn new(value: T) -> CriticalLock<T> {
        CriticalLock(platform::FutexLock::new(value))
    }

    /// `work` must be brief, and run no user code.
    #[inline(always)]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        run(|| work(&mut self.0.lock()))
    }
}

#[inline]
pub(crate) fn preempt_count() -> u32 {
    PREEMPT.with(|it| it.preempt_count.load(Relaxed))
}

/// Unless it is in a critical section, the caller must then call [`handle_if_pending`].
#[inline(always)]
pub(crate) fn store_preempt_count(preempt_count: u32) {
    PREEMPT.with(|it| it.preempt_count.store(preempt_count, Relaxed));
}

/// Has [`handle_if_pending`] act as if a signal had come.
pub(crate) fn note_signal() {
    PREEMPT.with(|it| it.pending.fetch_or(SIGNAL, Relaxed));
}

/// Lends this kernel thread's state, for its signal handler, which must not look it up itself.
pub(crate) fn with_state(work: impl FnOnce(&PreemptState)) {
    PREEMPT.with(work);
}

#[inline(always)]
pub(crate) fn handle_if_pending() {
    compiler_fence(SeqCst);
    if PREEMPT.with(|it| it.pending.load(Relaxed) != 0) {
        handle_pending();
    }
}

#[cold]
fn handle_pending() {
    PREEMPT.with(|it| {
        while it.pending.load(Relaxed) & SIGNAL != 0
            && it.depth.load(Relaxed) | it.preempt_count.load(Relaxed) == 0
        {
            enter();
            it.pending.fetch_and(!SIGNAL, Relaxed);
            it.deferred_handler.get()();
            compiler_fence(SeqCst);
            it.depth.store(0, Relaxed);
            compiler_fence(SeqCst);
        }
        if it.depth.load(Relaxed) == 0 {
            refill_if_requested();
        }
    });
}

/// Has the reserve refilled when this kernel thread leaves its last critical section.
pub(crate) fn request_refill() {
    PREEMPT.with(|it| it.pending.fetch_or(REFILL, Relaxed));
}

/// The caller holds no lock.
pub(crate) fn refill_if_requested() {
    let is_requested = |it: &PreemptState| {
        it.pending.load(Relaxed) & REFILL != 0 && it.pending.fetch_and(!REFILL, Relaxed) != 0
    };
    if PREEMPT.with(is_requested) {
        platform::keeping_errno(cool_jazz_collections::reserve::refill);
    }
}

//! Where this kernel thread must not be parked. A signal that comes there is noted, and answered
//! on leaving.
//!
//! Only this kernel thread and its signal handler use these values, so they need to be ordered
//! against the compiler and not against other CPUs.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, compiler_fence};

use crate::platform;

struct Critical {
    /// How many of the runtime's own critical sections this is in.
    depth: AtomicU32,
    /// How many times the running thread has turned preemption off.
    shields: AtomicU32,
    is_pending: AtomicBool,
    answer: Cell<fn()>,
}

thread_local! {
    static CRITICAL: Critical = const {
        Critical {
            depth: AtomicU32::new(0),
            shields: AtomicU32::new(0),
            is_pending: AtomicBool::new(false),
            answer: Cell::new(|| ()),
        }
    };
}

/// Sets how this kernel thread answers a signal that was put off.
pub(crate) fn answer_with(answer: fn()) {
    CRITICAL.with(|it| it.answer.set(answer));
}

#[inline(always)]
pub(crate) fn enter() {
    CRITICAL.with(|it| it.depth.store(it.depth.load(Relaxed) + 1, Relaxed));
    compiler_fence(SeqCst);
}

#[inline(always)]
pub(crate) fn leave() {
    compiler_fence(SeqCst);
    CRITICAL.with(|it| it.depth.store(it.depth.load(Relaxed) - 1, Relaxed));
    answer_if_pending();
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
pub(crate) fn shields() -> u32 {
    CRITICAL.with(|it| it.shields.load(Relaxed))
}

/// Unless it is in a critical section, the caller then owes [`answer_if_pending`].
#[inline(always)]
pub(crate) fn store_shields(shields: u32) {
    CRITICAL.with(|it| it.shields.store(shields, Relaxed));
}

/// Notes a signal, and returns true, if it cannot be answered here.
pub(crate) fn defer() -> bool {
    CRITICAL.with(|it| {
        let is_deferred = it.depth.load(Relaxed) | it.shields.load(Relaxed) != 0;
        if is_deferred {
            it.is_pending.store(true, Relaxed);
        }
        is_deferred
    })
}

#[inline(always)]
pub(crate) fn answer_if_pending() {
    compiler_fence(SeqCst);
    if CRITICAL.with(|it| it.is_pending.load(Relaxed)) {
        answer_pending();
    }
}

#[cold]
fn answer_pending() {
    CRITICAL.with(|it| {
        while it.is_pending.load(Relaxed) && it.depth.load(Relaxed) | it.shields.load(Relaxed) == 0
        {
            enter();
            it.is_pending.store(false, Relaxed);
            it.answer.get()();
            compiler_fence(SeqCst);
            it.depth.store(0, Relaxed);
            compiler_fence(SeqCst);
        }
    });
}

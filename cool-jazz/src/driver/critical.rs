//! Where this kernel thread must not be parked. A signal that comes there is noted, and answered
//! on leaving.
//!
//! Only this kernel thread and its signal handler use these values, so they need to be ordered
//! against the compiler and not against other CPUs.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU32, compiler_fence};

use super::real::{Me, upcall};
use crate::shared::current;
use crate::sys;

/// The shield of a thread that is never preempted. No number of stray guards wears it down.
const FOR_LIFE: u32 = 1 << 30;

struct Critical {
    /// How many of the runtime's own critical sections this is in.
    depth: AtomicU32,
    /// How many times the running thread has turned preemption off.
    shields: AtomicU32,
    is_pending: AtomicBool,
}

thread_local! {
    static CRITICAL: Critical = const {
        Critical { depth: AtomicU32::new(0), shields: AtomicU32::new(0), is_pending: AtomicBool::new(false) }
    };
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
pub(crate) struct Lock<T>(sys::Lock<T>);

impl<T> Lock<T> {
    pub(crate) const fn new(value: T) -> Lock<T> {
        Lock(sys::Lock::new(value))
    }

    /// `work` must be brief, and run no user code.
    #[inline(always)]
    pub(crate) fn with<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        run(|| work(&mut self.0.lock()))
    }
}

/// Runs a thread's step from an activation's loop, all the rest of which is critical.
#[inline(always)]
pub(super) fn expose<R>(me: &Me, is_preemptible: bool, step: impl FnOnce() -> R) -> R {
    me.publish_shield(!is_preemptible);
    CRITICAL.with(|it| it.shields.store(if is_preemptible { 0 } else { FOR_LIFE }, Relaxed));
    leave();
    let result = step();
    compiler_fence(SeqCst);
    enter();
    result
}

#[inline]
pub(crate) fn shields() -> u32 {
    CRITICAL.with(|it| it.shields.load(Relaxed))
}

#[inline]
pub(crate) fn set_shields(shields: u32) {
    compiler_fence(SeqCst);
    CRITICAL.with(|it| it.shields.store(shields, Relaxed));
    current::with_activation(|me| me.inspect(|me| me.publish_shield(shields > 0)).is_some());
    answer_if_pending();
}

/// Notes a signal, and returns true, if it cannot be answered here.
pub(super) fn defer() -> bool {
    CRITICAL.with(|it| {
        let is_deferred = it.depth.load(Relaxed) | it.shields.load(Relaxed) != 0;
        if is_deferred {
            it.is_pending.store(true, Relaxed);
        }
        is_deferred
    })
}

#[inline(always)]
fn answer_if_pending() {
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
            upcall::answer_late();
            compiler_fence(SeqCst);
            it.depth.store(0, Relaxed);
            compiler_fence(SeqCst);
        }
    });
}

//! A closure that runs on a stack of its own, and can leave it and come back.
//!
//! C1. A `ControlBlock` stays at one address, is reached only through shared references, and is used by
//!     one kernel thread: `Coroutine` is neither `Send` nor `Sync`.
//! C2. `INNERMOST` and the `outer` links list the coroutines that are inside `resume` on this
//!     kernel thread. Each is mutably borrowed by that call, so cannot be resumed or dropped.
//! C3. Only the innermost coroutine switches out, and only to its resumer.
//! C4. A `ControlBlock` and its stack are freed only before the body starts or after it has ended.

#![allow(unsafe_code)]

use std::any::Any;
use std::cell::{Cell, UnsafeCell};
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::ptr::{self, NonNull};
use std::sync::Arc;
use std::sync::atomic::{Ordering, compiler_fence};

use super::arch::{self, Registers};
use super::overflow::{self, OverflowCheck};
use super::pool::Stack;

thread_local! {
    // Constant and without a destructor, so a signal handler may read it.
    static INNERMOST: Cell<*const ControlBlock> = const { Cell::new(ptr::null()) };
}

/// A closure with a stack of its own. It stays on the kernel thread that made it.
///
/// Dropping one that has not started drops its closure. Dropping a suspended one leaks its stack,
/// since what lives there may be pinned or borrowed.
pub(crate) struct Coroutine {
    control: NonNull<ControlBlock>,
}

/// Why [`Coroutine::resume`] returned.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Resumed {
    /// The body called [`suspend`].
    Suspended,
    /// The body returned.
    Finished,
}

/// What the two sides of a switch share.
struct ControlBlock {
    resumer: UnsafeCell<Registers>,
    own: UnsafeCell<Registers>,
    outer: Cell<*const ControlBlock>,
    finished: Cell<bool>,
    /// Taken on starting.
    body: Cell<Option<Box<dyn FnOnce()>>>,
    panic: Cell<Option<Box<dyn Any + Send>>>,
    check: OverflowCheck,
    _stack: Stack,
}

impl Coroutine {
    /// Makes a coroutine that starts at the first `resume`. An overflow is reported under `name`.
    pub(crate) fn new(stack: Stack, name: Arc<str>, body: impl FnOnce() + 'static) -> Coroutine {
        overflow::install_handler(for_each_running);
        let top = stack.mapping().usable().end;
        let control = NonNull::from(Box::leak(Box::new(ControlBlock {
            resumer: UnsafeCell::default(),
            own: UnsafeCell::default(),
            outer: Cell::new(ptr::null()),
            finished: Cell::new(false),
            body: Cell::new(Some(Box::new(body))),
            panic: Cell::new(None),
            check: OverflowCheck::new(stack.mapping(), &name),
            _stack: stack,
        })));
        // SAFETY: nothing else knows the block yet, and it is at its final address (C1, A3).
        unsafe {
            let control = control.as_ref();
            control.own.get().write(arch::prepare(top, control.resumer.get(), enter));
        }
        Coroutine { control }
    }

    /// Runs the body until it suspends or returns.
    ///
    /// # Panics
    ///
    /// With the body's own panic, which finishes the coroutine; and if it had already finished.
    #[inline(always)]
    #[track_caller]
    pub(crate) fn resume(&mut self) -> Resumed {
        let control = self.control();
        assert!(!control.finished.get(), "a finished coroutine was resumed");
        control.outer.set(INNERMOST.get());
        // The overflow handler must never find a stale link (C2).
        compiler_fence(Ordering::Release);
        INNERMOST.set(control);
        // SAFETY: it is neither finished nor running (C2), so `own` is fresh or was stored by
        // `suspend` on this kernel thread (C1, A1). It owns its stack (A2).
        unsafe { arch::switch(control.resumer.get(), control.own.get()) };
        INNERMOST.set(control.outer.get());
        if control.finished.get() { control.outcome() } else { Resumed::Suspended }
    }

    #[inline(always)]
    fn control(&self) -> &ControlBlock {
        // SAFETY: the block lives at least as long as `self` (C1, C4).
        unsafe { self.control.as_ref() }
    }
}

impl Drop for Coroutine {
    fn drop(&mut self) {
        let unstarted_body = self.control().body.take();
        if unstarted_body.is_some() || self.control().finished.get() {
            // SAFETY: no frame on the stack is live (C4), and the block is on no list (C2).
            drop(unsafe { Box::from_raw(self.control.as_ptr()) });
        }
    }
}

/// Leaves the innermost running coroutine, and returns when that is resumed.
///
/// The standard library counts panics by kernel thread. So while a coroutine is suspended in the
/// middle of unwinding, `std::thread::panicking` is true for all that runs on its kernel thread.
///
/// # Panics
///
/// Outside a coroutine.
#[inline(always)]
#[track_caller]
pub(crate) fn suspend() {
    // SAFETY: a listed block is alive (C2).
    let control = unsafe { INNERMOST.get().as_ref() };
    let control = control.expect("`suspend` was called outside a coroutine");
    // SAFETY: we run on this coroutine's stack, and its resumer waits in the switch that stored
    // these registers (C3, A1, A2).
    unsafe { arch::switch(control.own.get(), control.resumer.get()) };
}

/// Shows `visit` the overflow check of each stack in use on this kernel thread. Async-signal-safe.
fn for_each_running(visit: &dyn Fn(&OverflowCheck)) {
    let mut next = INNERMOST.get();
    // SAFETY: a listed block is alive (C2).
    while let Some(control) = unsafe { next.as_ref() } {
        visit(&control.check);
        next = control.outer.get();
    }
}

impl ControlBlock {
    #[cold]
    fn outcome(&self) -> Resumed {
        match self.panic.take() {
            Some(panic) => resume_unwind(panic),
            None => Resumed::Finished,
        }
    }
}

extern "C" fn enter() -> ! {
    // SAFETY: only `resume` leads here, and it has just listed this block (C2).
    let control = unsafe { &*INNERMOST.get() };
    let body = control.body.take().expect("a coroutine starts once");
    // Unwind safety is the resumer's concern, as the panic goes on there.
    control.panic.set(catch_unwind(AssertUnwindSafe(body)).err());
    control.finished.set(true);
    // Nothing with a destructor is left in this frame, so the stack may now be reused (C4).
    suspend();
    unreachable!("`resume` refuses a finished coroutine")
}

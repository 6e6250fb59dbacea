//! What this kernel thread is doing for a runtime.
//!
//! C1. A pointer in `RUNTIME` or `INBOX` was made from a reference that a call further up this
//!     stack still holds. That call restores the earlier value before it returns or unwinds.
//! C2. A reference made from such a pointer is only lent to a closure, which cannot keep it.

#![allow(unsafe_code)]

use std::any::Any;
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Arc;
use std::thread::LocalKey;

use sched_policies::ThreadId;

use super::Shared;
use super::waker::Tag;

/// One step of a thread on a processor.
#[derive(Clone, Copy)]
pub(crate) struct Turn {
    pub(crate) thread: ThreadId,
    pub(crate) processor: usize,
    pub(crate) tag: Tag,
    /// A timeout has expired and is polling its future for the last time.
    pub(crate) is_expiring: bool,
}

thread_local! {
    static RUNTIME: Cell<Option<NonNull<Arc<Shared>>>> = const { Cell::new(None) };
    static PROCESSOR_OF: Cell<Option<Tag>> = const { Cell::new(None) };
    static TURN: Cell<Option<Turn>> = const { Cell::new(None) };
    static INBOX: Cell<Option<NonNull<dyn Any>>> = const { Cell::new(None) };
}

/// Runs `work` with `shared` as the current runtime, outside any of its threads.
pub(crate) fn enter<R>(shared: &Arc<Shared>, work: impl FnOnce() -> R) -> R {
    scoped(&RUNTIME, Some(NonNull::from(shared)), || scoped(&TURN, None, work))
}

/// Runs `work` as a processor of `shared`.
pub(crate) fn serve<R>(shared: &Arc<Shared>, work: impl FnOnce() -> R) -> R {
    scoped(&PROCESSOR_OF, Some(shared.tag), || enter(shared, work))
}

#[inline]
pub(crate) fn with_runtime<R>(work: impl FnOnce(Option<&Arc<Shared>>) -> R) -> R {
    // SAFETY: C1 keeps it alive for this call, and C2 keeps it from outliving it.
    work(RUNTIME.get().map(|shared| unsafe { shared.as_ref() }))
}

#[inline]
pub(crate) fn is_processor_of(tag: Tag) -> bool {
    PROCESSOR_OF.get() == Some(tag)
}

#[inline]
pub(crate) fn take_turn<R>(turn: Turn, work: impl FnOnce() -> R) -> R {
    scoped(&TURN, Some(turn), work)
}

#[inline]
pub(crate) fn turn() -> Option<Turn> {
    TURN.get()
}

/// Lends a thread's inbox to the future that `work` polls.
#[inline]
pub(crate) fn lend_inbox<R>(inbox: &dyn Any, work: impl FnOnce() -> R) -> R {
    scoped(&INBOX, Some(NonNull::from(inbox)), work)
}

#[inline]
pub(crate) fn with_inbox<R>(work: impl FnOnce(Option<&dyn Any>) -> R) -> R {
    // SAFETY: C1 keeps it alive for this call, and C2 keeps it from outliving it.
    work(INBOX.get().map(|inbox| unsafe { inbox.as_ref() }))
}

#[inline]
fn scoped<T: Copy, R>(key: &'static LocalKey<Cell<T>>, value: T, work: impl FnOnce() -> R) -> R {
    struct Restore<T: Copy + 'static>(&'static LocalKey<Cell<T>>, T);

    impl<T: Copy> Drop for Restore<T> {
        #[inline]
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }

    let _restore = Restore(key, key.replace(value));
    work()
}

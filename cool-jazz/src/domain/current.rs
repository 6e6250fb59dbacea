//! What this kernel thread is doing for a runtime.
//!
//! C1. A pointer in `RUNTIME`, `INBOX` or `ACTIVATION` was made from a reference that a call
//!     further up this stack still holds. That call restores the earlier value before it returns
//!     or unwinds. A section never suspends inside such a call, and one that is suspended inside
//!     a closure of C2 runs to its end before its home leaves these scopes, or never runs again.
//! C2. A reference made from such a pointer is only lent to a closure, which cannot keep it.

#![allow(unsafe_code)]

use std::any::Any;
use std::cell::Cell;
use std::ptr::NonNull;
use std::sync::Arc;
use std::thread::LocalKey;

use sched_policies::ThreadId;

use super::Shared;
use super::address::ThreadAddress;
use super::real::{ActivationContext, RealDriver};
use crate::cpu::ActivationState;
use crate::report;

thread_local! {
    static RUNTIME: Cell<Option<NonNull<Arc<Shared>>>> = const { Cell::new(None) };
    static ACTIVATION: Cell<Option<NonNull<ActivationContext>>> = const { Cell::new(None) };
    static CURRENT_THREAD: Cell<Option<ThreadAddress>> = const { Cell::new(None) };
    static INBOX: Cell<Option<NonNull<dyn Any>>> = const { Cell::new(None) };
    static SECTION: Cell<Option<RunningSection>> = const { Cell::new(None) };
    static HAS_MORE: Cell<bool> = const { Cell::new(false) };
    static IS_EXPIRING: Cell<bool> = const { Cell::new(false) };
}

/// The section whose stack this kernel thread is on.
#[derive(Clone, Copy)]
pub(crate) struct RunningSection {
    /// `None` while it is being run to its end outside any step.
    pub(crate) address: Option<ThreadAddress>,
    pub(crate) shares_home: bool,
}

/// Runs `work` with `shared` as the current runtime, outside any of its threads.
pub(crate) fn enter<R>(shared: &Arc<Shared>, work: impl FnOnce() -> R) -> R {
    let is_real = !shared.is_simulated() || ACTIVATION.get().is_some();
    scoped(&RUNTIME, Some(NonNull::from(shared)), || {
        scoped(&report::IS_QUEUED, is_real, || outside_thread(work))
    })
}

#[inline]
pub(crate) fn with_runtime<R>(work: impl FnOnce(Option<&Arc<Shared>>) -> R) -> R {
    // SAFETY: C1 keeps it alive for this call, and C2 keeps it from outliving it.
    work(RUNTIME.get().map(|shared| unsafe { shared.as_ref() }))
}

/// Runs `work` with the thread whose step this is, and its runtime. `None` outside a step.
#[inline]
pub(crate) fn with_thread<R>(work: impl FnOnce(&Arc<Shared>, ThreadId) -> R) -> Option<R> {
    with_runtime(|here| Some(work(here?, here?.current_thread()?)))
}

/// Runs `work` as the activation `me`.
pub(crate) fn serve<R>(me: &ActivationContext, work: impl FnOnce() -> R) -> R {
    scoped(&ACTIVATION, Some(NonNull::from(me)), || enter(&me.shared, work))
}

#[inline]
pub(crate) fn with_activation<R>(work: impl FnOnce(Option<&ActivationContext>) -> R) -> R {
    // SAFETY: C1 keeps it alive for this call, and C2 keeps it from outliving it.
    work(ACTIVATION.get().map(|me| unsafe { me.as_ref() }))
}

/// The processor of `driver` that the calling kernel thread owns.
#[inline]
pub(super) fn processor(driver: &RealDriver) -> Option<usize> {
    with_activation(|me| {
        match me.filter(|me| std::ptr::eq(me.real_driver(), driver))?.activation.state() {
            ActivationState::Owns(p) => Some(p),
            _ => None,
        }
    })
}

/// Tells this activation from every other, and is 0 on any other kernel thread.
#[inline(always)]
pub(crate) fn activation_number() -> usize {
    ACTIVATION.get().map_or(0, |me| me.addr().get())
}

/// A hint that the running thread has another message, so that it is worth asking for in this step.
#[inline(always)]
pub(crate) fn has_more() -> bool {
    HAS_MORE.get()
}

#[inline(always)]
pub(crate) fn set_has_more(has_more: bool) {
    HAS_MORE.set(has_more);
}

/// Runs `work` as a step of `thread`.
#[inline]
pub(crate) fn enter_thread<R>(thread: ThreadAddress, work: impl FnOnce() -> R) -> R {
    scoped(&CURRENT_THREAD, Some(thread), work)
}

/// Runs `work` as if it were part of no thread's step.
pub(crate) fn outside_thread<R>(work: impl FnOnce() -> R) -> R {
    scoped(&CURRENT_THREAD, None, work)
}

/// The thread whose step this is.
#[inline]
pub(crate) fn thread() -> Option<ThreadAddress> {
    CURRENT_THREAD.get()
}

/// Runs `work`, which resumes `section`.
#[inline(always)]
pub(crate) fn enter_section<R>(section: RunningSection, work: impl FnOnce() -> R) -> R {
    scoped(&SECTION, Some(section), work)
}

#[inline]
pub(crate) fn section() -> Option<RunningSection> {
    SECTION.get()
}

/// Whether the caller is a section itself, and not a runtime or a thread nested inside one.
#[inline]
pub(crate) fn is_in_section() -> bool {
    SECTION.get().is_some_and(|section| section.address == thread())
}

/// Runs `work` as the last poll of a future whose timeout has expired.
pub(crate) fn expiring<R>(work: impl FnOnce() -> R) -> R {
    scoped(&IS_EXPIRING, true, work)
}

/// Returns what it was.
#[inline]
pub(crate) fn set_expiring(is_expiring: bool) -> bool {
    IS_EXPIRING.replace(is_expiring)
}

#[inline]
pub(crate) fn is_expiring() -> bool {
    IS_EXPIRING.get()
}

/// Lends a thread's inbox to the future that `work` polls.
#[inline]
pub(crate) fn enter_inbox<R>(inbox: &dyn Any, work: impl FnOnce() -> R) -> R {
    scoped(&INBOX, Some(NonNull::from(inbox)), work)
}

#[inline]
pub(crate) fn with_inbox<R>(work: impl FnOnce(Option<&dyn Any>) -> R) -> R {
    // SAFETY: C1 keeps it alive for this call, and C2 keeps it from outliving it.
    work(INBOX.get().map(|inbox| unsafe { inbox.as_ref() }))
}

/// Runs `work` with `value` in `key`.
#[inline(always)]
pub(crate) fn scoped<T: Copy, R>(
    key: &'static LocalKey<Cell<T>>,
    value: T,
    work: impl FnOnce() -> R,
) -> R {
    struct Restore<T: Copy + 'static>(&'static LocalKey<Cell<T>>, T);

    impl<T: Copy> Drop for Restore<T> {
        #[inline(always)]
        fn drop(&mut self) {
            self.0.set(self.1);
        }
    }

    let _restore = Restore(key, key.replace(value));
    work()
}

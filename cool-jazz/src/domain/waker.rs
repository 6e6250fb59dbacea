//! The waker of a thread.
//!
//! Its data is no pointer but a number, the thread's [`ThreadAddress`]. So making, cloning and dropping
//! one is free, and a waker owns nothing that could be freed under it. Waking looks the runtime up
//! and tells its scheduler, which keeps the thread's state under its lock and ignores stale ids.
//! It never polls or drops a task.
//!
//! W1. No function of the vtable dereferences the data, and each may be called from any kernel
//!     thread at any time.

#![allow(unsafe_code)]

use std::task::{RawWaker, RawWakerVTable, Waker};

use super::address::ThreadAddress;
use super::{current, runtimes};

static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, wake, wake, |_| ());

impl ThreadAddress {
    /// The thread that `waker` wakes, if it is one of ours.
    #[inline]
    pub(crate) fn of(waker: &Waker) -> Option<ThreadAddress> {
        let is_ours = std::ptr::eq(waker.vtable(), &VTABLE);
        ThreadAddress::numbered(waker.data().addr()).filter(|_| is_ours)
    }

    #[inline]
    pub(crate) fn waker(self) -> Waker {
        // SAFETY: W1.
        unsafe { Waker::from_raw(clone(std::ptr::without_provenance(self.number()))) }
    }
}

#[inline]
fn clone(data: *const ()) -> RawWaker {
    RawWaker::new(data, &VTABLE)
}

fn wake(data: *const ()) {
    let Some(address) = ThreadAddress::numbered(data.addr()) else { return };
    current::with_runtime(|here| match here.filter(|here| here.tag.get() == address.tag()) {
        Some(shared) => shared.lock().wake(address.thread()),
        None => runtimes::find(address.tag())
            .into_iter()
            .for_each(|it| it.lock().wake(address.thread())),
    });
}

#[cfg(test)]
mod tests {
    use sched_policies::ThreadId;

    use super::*;
    use crate::domain::address::Tag;
    use crate::scheduler::{MAX_GENERATION, MAX_THREADS};

    #[test]
    fn the_largest_and_the_smallest_ids_survive_packing() {
        let largest = ThreadId::new(MAX_THREADS as u32 - 1, MAX_GENERATION);
        for (tag, thread) in [(Tag::MAX, largest), (Tag::MIN, ThreadId::new(0, 0))] {
            let address =
                ThreadAddress::of(&ThreadAddress::new(tag, thread).waker().clone()).unwrap();
            assert_eq!(address.within(tag), Some(thread));
            assert_eq!(address.within(Tag::new(2).unwrap()), None);
        }
        assert!(ThreadAddress::of(Waker::noop()).is_none());
    }
}

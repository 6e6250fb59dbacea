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

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::task::{RawWaker, RawWakerVTable, Waker};

use parking_lot::RwLock;

use super::address::{Tag, ThreadAddress};
use super::{Shared, current};
use crate::critical;
use crate::error::StartError;

static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, wake, wake, |_| ());
static RUNTIMES: RwLock<Runtimes> = RwLock::new(Runtimes { by_tag: BTreeMap::new(), last_tag: 0 });

struct Runtimes {
    by_tag: BTreeMap<u16, Weak<Shared>>,
    /// Tags go round, so that an old waker seldom causes even a spurious wake.
    last_tag: u16,
}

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

/// Builds a runtime's shared part with a tag that no living runtime has.
pub(super) fn register(
    build: impl FnOnce(Tag, Weak<Shared>) -> Shared,
) -> Result<Arc<Shared>, StartError> {
    critical::run(|| {
        let mut runtimes = RUNTIMES.write();
        runtimes.by_tag.retain(|_, runtime| runtime.strong_count() > 0);
        let tags = (1..=u16::MAX).filter_map(|step| Tag::new(runtimes.last_tag.wrapping_add(step)));
        let tag = { tags }.find(|tag| !runtimes.by_tag.contains_key(&tag.get()));
        let tag =
            tag.ok_or_else(|| StartError::invalid("a process holds at most 65,535 runtimes"))?;
        let shared = Arc::new_cyclic(|own| build(tag, own.clone()));
        runtimes.by_tag.insert(tag.get(), Arc::downgrade(&shared));
        runtimes.last_tag = tag.get();
        Ok(shared)
    })
}

#[inline]
fn clone(data: *const ()) -> RawWaker {
    RawWaker::new(data, &VTABLE)
}

fn wake(data: *const ()) {
    let Some(address) = ThreadAddress::numbered(data.addr()) else { return };
    current::with_runtime(|here| match here.filter(|here| here.tag.get() == address.tag()) {
        Some(shared) => shared.lock().wake(address.thread()),
        None => {
            let shared = critical::run(|| RUNTIMES.read().by_tag.get(&address.tag())?.upgrade());
            shared.inspect(|shared| shared.lock().wake(address.thread()));
        }
    });
}

#[cfg(test)]
mod tests {
    use sched_policies::ThreadId;

    use super::*;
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

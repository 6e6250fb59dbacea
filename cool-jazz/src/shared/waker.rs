//! The waker of a thread.
//!
//! Its data is no pointer but a number: the runtime's tag and the thread's id. So making, cloning
//! and dropping one is free, and a waker owns nothing that could be freed under it. Waking looks
//! the runtime up and tells its scheduler, which keeps the thread's state under its lock and
//! ignores stale ids. It never polls or drops a task.
//!
//! W1. No function of the vtable dereferences the data, and each may be called from any kernel
//!     thread at any time.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::task::{RawWaker, RawWakerVTable, Waker};

use parking_lot::RwLock;
use sched_policies::ThreadId;

use super::{Shared, current};
use crate::error::StartError;
use crate::scheduler::{MAX_GENERATION, MAX_THREADS};

pub(crate) type Tag = u16;

const INDEX_BITS: u32 = MAX_THREADS.ilog2();
const TAG_SHIFT: u32 = INDEX_BITS + MAX_GENERATION.count_ones();
const _: () = assert!(TAG_SHIFT + Tag::BITS <= usize::BITS);

static VTABLE: RawWakerVTable = RawWakerVTable::new(clone, wake, wake, |_| ());
static RUNTIMES: RwLock<Runtimes> = RwLock::new(Runtimes { by_tag: BTreeMap::new(), last_tag: 0 });

struct Runtimes {
    by_tag: BTreeMap<Tag, Weak<Shared>>,
    /// Tags go round, so that an old waker seldom causes even a spurious wake.
    last_tag: Tag,
}

#[inline]
pub(crate) fn new(tag: Tag, thread: ThreadId) -> Waker {
    let generation = thread.generation() as usize;
    let number = usize::from(tag) << TAG_SHIFT | generation << INDEX_BITS | thread.index();
    // SAFETY: W1.
    unsafe { Waker::from_raw(clone(std::ptr::without_provenance(number))) }
}

/// The thread that `waker` wakes, if it belongs to the runtime with `tag`.
#[inline]
pub(crate) fn thread_of(waker: &Waker, tag: Tag) -> Option<ThreadId> {
    let (own_tag, thread) = unpack(waker.data());
    (std::ptr::eq(waker.vtable(), &VTABLE) && own_tag == tag).then_some(thread)
}

/// Builds a runtime's shared part with a tag that no living runtime has.
pub(super) fn register(build: impl FnOnce(Tag) -> Shared) -> Result<Arc<Shared>, StartError> {
    let mut runtimes = RUNTIMES.write();
    runtimes.by_tag.retain(|_, runtime| runtime.strong_count() > 0);
    let mut tags = (1..=Tag::MAX).map(|step| runtimes.last_tag.wrapping_add(step));
    let tag = tags.find(|tag| !runtimes.by_tag.contains_key(tag));
    let tag = tag.ok_or_else(|| StartError::invalid("a process holds at most 65,536 runtimes"))?;
    let shared = Arc::new(build(tag));
    runtimes.by_tag.insert(tag, Arc::downgrade(&shared));
    runtimes.last_tag = tag;
    Ok(shared)
}

#[inline]
fn unpack(data: *const ()) -> (Tag, ThreadId) {
    let number = data.addr();
    let generation = (number >> INDEX_BITS) as u32 & MAX_GENERATION;
    ((number >> TAG_SHIFT) as Tag, ThreadId::new((number % MAX_THREADS) as u32, generation))
}

#[inline]
fn clone(data: *const ()) -> RawWaker {
    RawWaker::new(data, &VTABLE)
}

fn wake(data: *const ()) {
    let (tag, thread) = unpack(data);
    current::with_runtime(|here| match here {
        Some(shared) if shared.tag == tag => shared.lock().wake(thread),
        _ => {
            let shared = RUNTIMES.read().by_tag.get(&tag).and_then(Weak::upgrade);
            shared.inspect(|shared| shared.lock().wake(thread));
        }
    });
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_ids_survive_packing() {
        let thread = ThreadId::new(MAX_THREADS as u32 - 1, MAX_GENERATION);
        assert_eq!(thread_of(&new(Tag::MAX, thread).clone(), Tag::MAX), Some(thread));
        assert_eq!(thread_of(&new(7, ThreadId::new(1, 0)), 7), Some(ThreadId::new(1, 0)));
        assert_eq!(thread_of(&new(7, thread), 8), None);
        assert_eq!(thread_of(Waker::noop(), 0), None);
    }
}

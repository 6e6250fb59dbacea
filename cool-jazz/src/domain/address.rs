//! Naming a thread of any runtime by one number.

use std::num::{NonZeroU16, NonZeroUsize};

use sched_policies::ThreadId;

use crate::scheduler::{MAX_GENERATION, MAX_THREADS};

/// Tells a runtime from the other living ones.
pub(crate) type Tag = NonZeroU16;

const INDEX_BITS: u32 = MAX_THREADS.ilog2();
const TAG_SHIFT: u32 = INDEX_BITS + MAX_GENERATION.count_ones();
const _: () = assert!(TAG_SHIFT + Tag::BITS <= usize::BITS);

/// A runtime's tag and a thread's id, in one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ThreadAddress(NonZeroUsize);

impl ThreadAddress {
    #[inline]
    pub(crate) fn new(tag: Tag, thread: ThreadId) -> ThreadAddress {
        let id = (thread.generation() as usize) << INDEX_BITS | thread.index();
        let number = usize::from(tag.get()) << TAG_SHIFT | id;
        ThreadAddress(NonZeroUsize::new(number).unwrap_or(NonZeroUsize::MAX))
    }

    /// `None` for 0, which is no address's [number](ThreadAddress::number).
    #[inline]
    pub(crate) fn numbered(number: usize) -> Option<ThreadAddress> {
        NonZeroUsize::new(number).map(ThreadAddress)
    }

    #[inline]
    pub(crate) fn number(self) -> usize {
        self.0.get()
    }

    #[inline]
    pub(crate) fn thread(self) -> ThreadId {
        let generation = (self.0.get() >> INDEX_BITS) as u32 & MAX_GENERATION;
        ThreadId::new((self.0.get() % MAX_THREADS) as u32, generation)
    }

    /// The thread, if it belongs to the runtime with `tag`.
    #[inline]
    pub(crate) fn within(self, tag: Tag) -> Option<ThreadId> {
        (self.tag() == tag.get()).then(|| self.thread())
    }

    #[inline]
    pub(super) fn tag(self) -> u16 {
        (self.0.get() >> TAG_SHIFT) as u16
    }
}

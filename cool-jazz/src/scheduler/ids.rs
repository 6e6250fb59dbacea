//! The ids by which one table refers to the records of another, without knowing their types.

use std::num::NonZeroU32;

use cool_jazz_collections::Id;

pub(crate) type EnvelopeId = Id<kind::Envelope>;
pub(crate) type InputId = Id<kind::Input>;
pub(crate) type WaitId = Id<kind::Wait>;
pub(crate) type NodeId = Id<kind::Node>;
pub(crate) type LinkId = Id<kind::Link>;
pub(crate) type WaitListsId = Id<kind::WaitLists>;
pub(crate) type LockId = Id<kind::Lock>;
pub(crate) type LockWaiterId = Id<kind::LockWaiter>;
pub(crate) type TickerId = Id<kind::Ticker>;

/// Where a message lies in its store.
pub(crate) type Slot = Id<kind::Message>;
pub(crate) type StoreId = u32;

/// Names an activation or a home. The scheduler only remembers it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ActivationId(NonZeroU32);

impl ActivationId {
    pub(crate) fn new(index: usize) -> ActivationId {
        ActivationId(NonZeroU32::MIN.saturating_add(index as u32))
    }

    #[inline]
    pub(crate) fn index(self) -> usize {
        self.0.get() as usize - 1
    }
}

/// A waker packs a thread's id into 48 bits.
pub(crate) const MAX_THREADS: usize = 1 << 28;

pub(crate) const MAX_GENERATION: u32 = (1 << 20) - 1;

pub(super) mod kind {
    pub(crate) enum Envelope {}
    pub(crate) enum Input {}
    pub(crate) enum Wait {}
    pub(crate) enum Node {}
    pub(crate) enum Edge {}
    pub(crate) enum Link {}
    pub(crate) enum WaitLists {}
    pub(crate) enum Lock {}
    pub(crate) enum LockWaiter {}
    pub(crate) enum Ticker {}
    pub(crate) enum Message {}
}

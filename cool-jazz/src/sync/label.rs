//! What a raw semaphore stands for, and what reports call it.

use std::panic::Location;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SemaphoreKind {
    Mutex,
    RwLock,
    Semaphore,
    /// It keeps a permit only for somebody who already waits, and has no holders.
    Signal(&'static str),
}

#[derive(Clone, Copy)]
pub(super) struct SemaphoreLabel {
    pub(super) kind: SemaphoreKind,
    pub(super) name: Option<&'static str>,
    pub(super) made_at: &'static Location<'static>,
}

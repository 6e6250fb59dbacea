//! Envelopes that jump the queue, and envelopes that are taken out of it.

use std::any::Any;
use std::sync::Arc;

use crate::mailbox_rules::Undelivered;

/// Tells whether the `Option<M>` that it is given is to be flushed.
pub(crate) type FlushFilter = Arc<dyn Fn(&dyn Any) -> bool + Send + Sync>;

/// A flush that has yet to be applied to senders who were waiting at the time.
pub(super) struct PendingFlush {
    pub(super) filter: FlushFilter,
    pub(super) serial: u64,
    pub(super) senders: usize,
}

/// What has befallen the message that a selective receive is looking at.
#[derive(Default)]
pub(super) struct Examined {
    pub(super) missed_flushes: Vec<FlushFilter>,
    pub(super) dropped_for: Option<Undelivered>,
}

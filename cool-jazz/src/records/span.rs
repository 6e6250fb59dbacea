use std::sync::atomic::AtomicBool;

use tracing::Span;

/// The `tracing` span that a message is handled in.
pub(crate) struct MessageSpan {
    pub(crate) span: Span,
    pub(crate) hops: u8,
    /// It is the message's own, and its receiver has yet to fill in the fields.
    pub(crate) is_blank: AtomicBool,
}

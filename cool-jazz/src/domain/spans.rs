//! Carries a `tracing` span with each message, and enters it around its handler's steps.
//!
//! Spans are made, entered and dropped only outside the scheduler's lock.

use std::cell::Cell;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use sched_policies::ThreadId;
use tracing::Span;
use tracing::field::Empty;
use tracing::span::EnteredSpan;

use super::Shared;
use crate::error::contain;
use crate::records::MessageSpan;

/// A span keeps all of its ancestors alive, so threads that answer each other must start afresh.
const MAX_HOPS: u8 = 64;

thread_local! {
    /// The span of the message that this kernel thread is handling, and its hops.
    static ENTERED: Cell<Option<(EnteredSpan, u8)>> = const { Cell::new(None) };
}

impl Shared {
    /// The span for a message that is sent to this runtime now: its own, if the subscriber wants
    /// that, or else the sender's.
    #[inline]
    pub(crate) fn capture_span(&self) -> Option<Arc<MessageSpan>> {
        self.tracer.follows_spans().then(new_span).flatten()
    }
}

#[cold]
fn new_span() -> Option<Arc<MessageSpan>> {
    let entered = replace(None);
    let hops = entered.as_ref().map_or(0, |(_, hops)| (hops + 1) % MAX_HOPS);
    let is_cut = entered.is_some() && hops == 0;
    replace(entered);
    // Only the subscriber knows a span's ancestors, so a new root is cut like any other.
    let parent = if is_cut { Span::none() } else { Span::current() };
    let own = tracing::debug_span!(
        target: "cool_jazz::message",
        parent: &parent,
        "message",
        thread = Empty,
        label = Empty,
    );
    let is_own = !own.is_disabled();
    let span = if is_own { own } else { parent };
    (!span.is_disabled()).then(|| Arc::new(MessageSpan { span, hops, is_blank: is_own.into() }))
}

/// Runs a step of `thread`, which must not unwind, in the span of the current message.
#[inline(never)]
pub(crate) fn in_span<R>(shared: &Shared, thread: ThreadId, step: impl FnOnce() -> R) -> R {
    // A simulation can run inside a handler.
    let outer = replace(None);
    switch_span(shared, thread);
    let result = step();
    contain(|| drop(replace(outer)));
    result
}

/// Leaves the span of the last message, and enters that of the one that `thread` is handling.
#[cold]
pub(crate) fn switch_span(shared: &Shared, thread: ThreadId) {
    let locked = shared.lock();
    let label = locked.current_constraint(thread).and_then(|it| it.shared_label());
    let (next, name) = (locked.current_span(thread), locked.name_of(thread));
    drop(locked);
    contain(|| {
        drop(replace(None));
        let Some(message_span) = next else { return };
        if message_span.is_blank.swap(false, Relaxed) {
            message_span.span.record("thread", name.as_deref()).record("label", label.as_deref());
        }
        replace(Some((message_span.span.clone().entered(), message_span.hops)));
    });
}

/// Polls a task in the `span` that it was spawned from.
pub(crate) fn within_span<F: Future + Unpin>(
    span: Arc<MessageSpan>,
    mut future: F,
) -> impl Future<Output = F::Output> {
    // The step leaves the span, however it ends.
    poll_fn(move |cx| {
        drop(replace(Some((span.span.clone().entered(), span.hops))));
        Pin::new(&mut future).poll(cx)
    })
}

fn replace(entered: Option<(EnteredSpan, u8)>) -> Option<(EnteredSpan, u8)> {
    // A thread-local's destructor may send.
    ENTERED.try_with(|cell| cell.replace(entered)).ok().flatten()
}

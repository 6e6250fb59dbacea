use std::any::Any;
use std::sync::Arc;

use parking_lot::ReentrantMutexGuard;

use super::inner::PortInner;
use crate::domain::Shared;
use crate::error::contain;
use crate::mailbox::Undelivered;
use crate::preemption::{self, Hold};
use crate::scheduler::{DeferredList, EnvelopeId, FlushFilter, InputId, UndeliveredHook};

/// The predicate is user code, so the scheduler lends the messages out for it to see.
pub(super) fn flush<M: Send + 'static>(
    inner: &PortInner<M>,
    unwanted: impl Fn(&M) -> bool + Send + Sync + 'static,
) -> usize {
    let filter: FlushFilter = Arc::new(move |message: &dyn Any| {
        message.downcast_ref::<Option<M>>().and_then(Option::as_ref).is_some_and(&unwanted)
    });
    let shared = &*inner.shared;
    let hold = preemption::hold();
    let exclusion = Some((shared.flushing.lock(), hold));
    let mut locked = shared.lock();
    let (messages, hook) =
        (locked.begin_flush::<M>(inner.input, &filter), locked.hook_at(inner.input));
    drop(locked);
    let mut batch = FlushBatch {
        shared,
        input: inner.input,
        exclusion,
        messages,
        is_flushed: Vec::new(),
        hook,
    };
    for (_, message) in &batch.messages {
        batch.is_flushed.push(filter(message));
    }
    batch.is_flushed.iter().filter(|&&it| it).count()
}

/// Gives the messages back, even if the predicate panics.
struct FlushBatch<'a, M: 'static> {
    shared: &'a Shared,
    input: InputId,
    /// Keeps other flushes out. It ends before any hook or destructor runs.
    exclusion: Option<(ReentrantMutexGuard<'a, ()>, Hold)>,
    messages: Vec<(EnvelopeId, Option<M>)>,
    is_flushed: Vec<bool>,
    hook: Option<UndeliveredHook>,
}

impl<M: 'static> Drop for FlushBatch<'_, M> {
    fn drop(&mut self) {
        let mut locked = self.shared.lock();
        for (index, (envelope, message)) in self.messages.iter_mut().enumerate() {
            locked.return_flushed(*envelope, message, self.is_flushed.get(index) == Some(&true));
        }
        locked.end_flush(self.input);
        let mut deferred = DeferredList::new();
        locked.swap_deferred(&mut deferred);
        drop((locked, self.exclusion.take()));
        self.shared.run_deferred(&mut deferred);
        // Those that are still here were dropped for another reason meanwhile.
        for (_, message) in self.messages.iter_mut().filter(|(_, message)| message.is_some()) {
            self.hook.as_ref().inspect(|hook| contain(|| hook(message, Undelivered::Flushed)));
        }
    }
}

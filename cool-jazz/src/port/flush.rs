//! The part of a flush that runs its predicate, and so is outside the scheduler's lock.

use std::any::Any;
use std::cell::Cell;
use std::marker::PhantomData;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use super::inner::PortInner;
use crate::critical::CriticalLock;
use crate::domain::{ReentrantLock, Shared};
use crate::error::contain;
use crate::mailbox::Undelivered;
use crate::preemption;
use crate::scheduler::{AnyFilter, Batch, FlushFilter, FlushLock, Testing};

thread_local! {
    /// This kernel thread holds the lock of some mailbox's flushes.
    static IS_TESTING: Cell<bool> = const { Cell::new(false) };
}

struct Filter<M, F> {
    unwanted: F,
    removed: AtomicUsize,
    has_panicked: AtomicBool,
    panic: CriticalLock<Option<Box<dyn Any + Send>>>,
    message: PhantomData<fn(&M)>,
}

pub(super) fn flush<M: Send + 'static>(
    inner: &PortInner<M>,
    unwanted: impl Fn(&M) -> bool + Send + Sync + 'static,
) -> usize {
    let filter = Arc::new(Filter {
        unwanted,
        removed: AtomicUsize::new(0),
        has_panicked: AtomicBool::new(false),
        panic: CriticalLock::new(None),
        message: PhantomData,
    });
    let erased: FlushFilter = filter.clone();
    let spare: FlushLock = Arc::new(ReentrantLock::new());
    let begun = inner.shared.lock().begin_flush(inner.input, &erased, &spare);
    let Some((testing, lock)) = begun else { return 0 };
    while test_piece::<M>(&inner.shared, testing, &lock) {}
    if let Some(panic) = filter.panic.with(Option::take) {
        resume_unwind(panic);
    }
    filter.removed.load(SeqCst)
}

/// Tests a few messages, and drops those that are unwanted. False if none was left.
///
/// The receiver may be waiting for one of them, so preemption is off until they are back. A flush that
/// finds nothing left has waited its turn here, and so knows what the others have removed for it.
#[cold]
pub(crate) fn test_piece<M: 'static>(shared: &Shared, testing: Testing, lock: &FlushLock) -> bool {
    // A predicate that flushes could wait for itself, or for another that waits for it.
    if IS_TESTING.get() && shared.lock().detach_flush_if_busy(testing) {
        return false;
    }
    let reentrant = lock.downcast_ref::<ReentrantLock>().expect("`flush` has made the lock");
    let mut batch = Batch::<M>::new(testing);
    let (hold, exclusion) = (preemption::hold(), reentrant.lock());
    let was_testing = IS_TESTING.replace(true);
    let has_piece = shared.lock().lend_to_flush(testing, lock, &mut batch);
    let Some(filter) = batch.filter().filter(|_| has_piece) else {
        IS_TESTING.set(was_testing);
        drop((exclusion, hold));
        return false;
    };
    for tested in &mut batch.messages {
        tested.why = filter.test(&tested.message).then_some(Undelivered::Flushed);
    }
    IS_TESTING.set(was_testing);
    let mut locked = shared.lock();
    locked.take_back_batch(&mut batch);
    // The unlock may run user code, which must not hold up another flush.
    drop((exclusion, locked, hold));
    for mut tested in batch.messages {
        let hook = batch.hook.as_ref().zip(tested.why);
        contain(move || hook.into_iter().for_each(|(hook, why)| hook(&mut tested.message, why)));
    }
    true
}

impl<M: 'static, F: Fn(&M) -> bool + Send + Sync> AnyFilter for Filter<M, F> {
    fn is_unwanted(&self, message: &dyn Any) -> bool {
        message.downcast_ref::<Option<M>>().and_then(Option::as_ref).is_some_and(&self.unwanted)
    }

    fn test(&self, message: &dyn Any) -> bool {
        let test = || !self.has_panicked.load(SeqCst) && self.is_unwanted(message);
        catch_unwind(AssertUnwindSafe(test)).unwrap_or_else(|panic| {
            self.has_panicked.store(true, SeqCst);
            self.panic.with(|first| first.replace(panic));
            false
        })
    }

    fn count_removed(&self, removed: usize) {
        self.removed.fetch_add(removed, SeqCst);
    }
}

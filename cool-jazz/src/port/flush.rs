use std::any::Any;
use std::sync::Arc;

use parking_lot::ReentrantMutexGuard;

use super::inlet::Inlet;
use crate::error::contain;
use crate::mailbox::Undelivered;
use crate::preemption::{self, Hold};
use crate::scheduler::{Filter, Hook, InputId, LetterId};
use crate::shared::Shared;

/// The predicate is user code, so the scheduler lends the messages out for it to see.
pub(super) fn flush<M: Send + 'static>(
    inlet: &Inlet<M>,
    unwanted: impl Fn(&M) -> bool + Send + Sync + 'static,
) -> usize {
    let filter: Filter = Arc::new(move |message: &dyn Any| {
        message.downcast_ref::<Option<M>>().and_then(Option::as_ref).is_some_and(&unwanted)
    });
    let shared = &*inlet.shared;
    let hold = preemption::hold();
    let turn = Some((shared.flushing.lock(), hold));
    let mut locked = shared.lock();
    let (messages, hook) =
        (locked.begin_flush::<M>(inlet.input, &filter), locked.hook_at(inlet.input));
    drop(locked);
    let mut loan = Loan { shared, input: inlet.input, turn, messages, verdicts: Vec::new(), hook };
    for (_, message) in &loan.messages {
        loan.verdicts.push(filter(message));
    }
    loan.verdicts.iter().filter(|&&is_unwanted| is_unwanted).count()
}

/// Gives the messages back, even if the predicate panics.
struct Loan<'a, M: 'static> {
    shared: &'a Shared,
    input: InputId,
    /// Keeps other flushes out. It ends before any hook or destructor runs.
    turn: Option<(ReentrantMutexGuard<'a, ()>, Hold)>,
    messages: Vec<(LetterId, Option<M>)>,
    verdicts: Vec<bool>,
    hook: Option<Hook>,
}

impl<M: 'static> Drop for Loan<'_, M> {
    fn drop(&mut self) {
        let mut locked = self.shared.lock();
        for (index, (letter, message)) in self.messages.iter_mut().enumerate() {
            locked.return_flushed(*letter, message, self.verdicts.get(index) == Some(&true));
        }
        locked.end_flush(self.input);
        let mut owed = Vec::new();
        locked.swap_owed(&mut owed);
        drop((locked, self.turn.take()));
        self.shared.settle(&mut owed);
        // Those that are still here were dropped for another reason meanwhile.
        for (_, message) in self.messages.iter_mut().filter(|(_, message)| message.is_some()) {
            self.hook.as_ref().inspect(|hook| contain(|| hook(message, Undelivered::Flushed)));
        }
    }
}

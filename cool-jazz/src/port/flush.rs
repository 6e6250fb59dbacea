use std::any::Any;
use std::sync::Arc;

use super::inlet::Inlet;
use crate::error::contain;
use crate::mailbox::Undelivered;
use crate::preemption;
use crate::scheduler::{Filter, Hook, LetterId};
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
    let (_hold, _alone) = (preemption::hold(), shared.flushing.lock());
    let mut locked = shared.lock();
    let (messages, hook) =
        (locked.begin_flush::<M>(inlet.input, &filter), locked.hook_at(inlet.input));
    drop(locked);
    let mut loan = Loan { shared, messages, verdicts: Vec::new(), hook };
    for (_, message) in &loan.messages {
        loan.verdicts.push(filter(message));
    }
    loan.verdicts.iter().filter(|&&is_unwanted| is_unwanted).count()
}

/// Gives the messages back, even if the predicate panics.
struct Loan<'a, M: 'static> {
    shared: &'a Shared,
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
        drop(locked);
        // Those that are still here were dropped for another reason meanwhile.
        for (_, message) in self.messages.iter_mut().filter(|(_, message)| message.is_some()) {
            self.hook.as_ref().inspect(|hook| contain(|| hook(message, Undelivered::Flushed)));
        }
    }
}

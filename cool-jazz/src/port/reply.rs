use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::domain::Shared;
use crate::scheduler::{ReplyState, WaitId};

/// Answers one [call](crate::Port::call). It can be kept, or passed on to another thread.
///
/// Dropping it fails the call with [`CallError::Unanswered`](super::CallError::Unanswered).
pub struct Reply<R> {
    /// `None` once it has been used. Only `take` locks it.
    to: Mutex<Option<ReplyTarget<R>>>,
}

enum ReplyTarget<R> {
    Call(Arc<Shared>, WaitId),
    Function(Box<dyn FnOnce(Option<R>) + Send>),
}

impl<R: Send + 'static> Reply<R> {
    /// A reply that belongs to no call, for passing answers on to a socket or a channel. `answered`
    /// is called once, by whoever gives the answer, or with `None` by whoever drops the reply. It
    /// should neither wait nor panic.
    ///
    /// ```
    /// let (sender, answers) = std::sync::mpsc::channel();
    /// let reply = cool_jazz::Reply::from_fn(move |answer| sender.send(answer).unwrap());
    /// reply.send(42);
    /// assert_eq!(answers.recv(), Ok(Some(42)));
    /// ```
    pub fn from_fn(answered: impl FnOnce(Option<R>) + Send + 'static) -> Reply<R> {
        Reply { to: Mutex::new(Some(ReplyTarget::Function(Box::new(answered)))) }
    }

    /// Gives the answer. It needs no room and never waits. If the caller has gone, it is dropped.
    #[inline]
    pub fn send(self, answer: R) {
        // Nothing is left to drop.
        match std::mem::ManuallyDrop::new(self).to.get_mut().take() {
            Some(ReplyTarget::Call(shared, wait)) => shared.locking(|scheduler| {
                let answer = scheduler.store_reply(answer);
                scheduler.reply(wait, answer);
            }),
            Some(ReplyTarget::Function(answered)) => answered(Some(answer)),
            None => {}
        }
    }

    /// Moves the reply out from behind a shared reference, which is all that a serializer has.
    /// What is left answers nobody, and dropping it fails no call.
    #[must_use = "dropping a reply fails its call"]
    pub fn take(&self) -> Reply<R> {
        Reply { to: Mutex::new(self.to.lock().take()) }
    }

    #[inline]
    pub(super) fn to_call(shared: Arc<Shared>, wait: WaitId) -> Reply<R> {
        Reply { to: Mutex::new(Some(ReplyTarget::Call(shared, wait))) }
    }
}

impl<R> Drop for Reply<R> {
    #[inline]
    fn drop(&mut self) {
        match self.to.get_mut().take() {
            Some(ReplyTarget::Call(shared, wait)) => shared.lock().reply(wait, ReplyState::Dropped),
            Some(ReplyTarget::Function(answered)) => answered(None),
            None => {}
        }
    }
}

impl<R> fmt::Debug for Reply<R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Reply")
    }
}

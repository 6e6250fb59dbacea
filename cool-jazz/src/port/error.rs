use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use crate::exit_state::{Exit, ReplyDropped};

/// A message was not accepted. It is in here, to be had back.
///
/// If the port is closed because its thread has failed, the error's source is that thread's [`Exit`].
pub struct SendError<M> {
    refusal: SendErrorKind,
    pub(super) failure: Option<Arc<Exit>>,
    /// The lock only makes the error `Sync`, so that `?` works with any message.
    message: Mutex<M>,
}

/// It takes a whole word. Padding would be copied by overlapping moves, which stalled every send.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[repr(usize)]
pub(super) enum SendErrorKind {
    Full,
    Closed,
    NotAdmitted,
    SelfCall,
}

impl<M> SendError<M> {
    pub(super) fn new(refusal: SendErrorKind, message: M) -> SendError<M> {
        SendError { refusal, failure: None, message: Mutex::new(message) }
    }

    /// Whether there was no room, and either the send or the mailbox's rule did not allow waiting.
    pub fn is_full(&self) -> bool {
        self.refusal == SendErrorKind::Full
    }

    /// Whether the port is closed, or its thread has ended.
    pub fn is_closed(&self) -> bool {
        self.refusal == SendErrorKind::Closed
    }

    /// Whether the admission test refused the message.
    pub fn is_not_admitted(&self) -> bool {
        self.refusal == SendErrorKind::NotAdmitted
    }

    /// Whether it was a [call](crate::Port::call) from a thread to itself, which it could never answer.
    pub fn is_self_call(&self) -> bool {
        self.refusal == SendErrorKind::SelfCall
    }

    /// The message.
    pub fn into_message(self) -> M {
        self.message.into_inner()
    }
}

impl<M> fmt::Debug for SendError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("SendError").field(&self.refusal).finish()
    }
}

impl<M> fmt::Display for SendError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self.refusal {
            SendErrorKind::Full => "the mailbox is full",
            SendErrorKind::Closed => "the port is closed",
            SendErrorKind::NotAdmitted => "the admission test refused the message",
            SendErrorKind::SelfCall => {
                "a thread has called itself, and would wait for its own reply"
            }
        })
    }
}

impl<M> std::error::Error for SendError<M> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        Some(self.failure.as_deref()?)
    }
}

/// A [call](crate::Port::call) got no answer.
#[non_exhaustive]
pub enum CallError<M> {
    /// The request was not accepted.
    Unsent(SendError<M>),
    /// The request was accepted, but its [`Reply`](crate::Reply) was dropped: by the handler, with
    /// the message, or because the thread ended.
    Unanswered,
}

impl<M> fmt::Debug for CallError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            CallError::Unsent(error) => f.debug_tuple("Unsent").field(error).finish(),
            CallError::Unanswered => f.write_str("Unanswered"),
        }
    }
}

impl<M> fmt::Display for CallError<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            CallError::Unsent(error) => error.fmt(f),
            CallError::Unanswered => f.write_str("the call was dropped without an answer"),
        }
    }
}

impl<M> std::error::Error for CallError<M> {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            CallError::Unsent(error) => error.source(),
            CallError::Unanswered => Some(&ReplyDropped),
        }
    }
}

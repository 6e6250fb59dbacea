//! The rules of a [mailbox](crate::mailbox) that the scheduler applies.

/// What a send does when there is no room.
///
/// The dropping rules never drop a barrier, a saved message or one whose release time is to come.
/// If the mailbox holds only such messages, the new one is dropped, unless it is a barrier, which
/// waits. Drops are traced, and counted by [`Port::dropped`](crate::Port::dropped).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Overflow {
    /// The sender waits. Room goes to the most urgent sender or message first, and among equals to
    /// the one that has waited longest. An urgent send evicts nothing.
    #[default]
    Wait,
    /// The send fails at once, and gives the message back.
    Refuse,
    /// The message that has been queued longest is dropped.
    DropOldest,
    /// The least urgent message is dropped, which may be the new one. Among equals the newest is.
    DropLeastUrgent,
}

/// What becomes of a message once its deadline has passed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Late {
    /// It keeps its urgency, as in textbook EDF, so a deadline of "now" means "at once".
    #[default]
    Keep,
    /// It is ranked as if it had no deadline, whether it is queued or in hand.
    Demote,
    /// It is dropped and counted, unless it is in hand, a barrier or a tick.
    Expire,
    /// If it is in hand, the thread is [terminated](crate::thread::Control::terminate). Otherwise it
    /// expires.
    Terminate,
}

/// Why a message that was accepted is not handled; see
/// [`ThreadBuilder::on_undelivered`](crate::thread::ThreadBuilder::on_undelivered).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Undelivered {
    /// The [overflow rule](Overflow) dropped it.
    Overflow,
    /// Its deadline passed.
    Expired,
    /// A [flush](crate::Port::flush) removed it.
    Flushed,
    /// The thread ended first.
    Ended,
}

impl Undelivered {
    pub(crate) fn text(self) -> &'static str {
        match self {
            Undelivered::Overflow => "overflow",
            Undelivered::Expired => "expired",
            Undelivered::Flushed => "flushed",
            Undelivered::Ended => "ended",
        }
    }
}

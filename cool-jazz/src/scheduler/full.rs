//! A mailbox that is full of messages that its thread has set aside. Its senders wait for the
//! thread, and that for them.

use sched_policies::Time;

/// What is known of a mailbox that may come to that.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum FullMailbox {
    Busy,
    StuckSince(Time),
    Reported,
}

//! A wait cycle, as it is reported. It is put together under the lock, and formatted after.

use std::fmt;
use std::sync::Arc;

use cool_jazz_collections::Array;

use super::wait_graph::WaitKind;
use crate::error::describe;

#[derive(Default)]
pub(crate) struct Cycle {
    /// Each waits for the one before it, and the first for the last.
    waiters: Array<(Member, WaitKind)>,
    threads: usize,
    can_break: bool,
    is_in_doubt: bool,
}

pub(super) enum Member {
    Thread(Option<Arc<str>>),
    Lock(Arc<str>),
    Ended,
}

impl Cycle {
    /// Adds the one that waits for the last added. With `can_break`, it may go on all the same.
    pub(super) fn add(&mut self, waiter: Member, kind: WaitKind, can_break: bool) {
        self.threads += usize::from(matches!(waiter, Member::Thread(_)));
        self.can_break |= can_break;
        self.waiters.push((waiter, kind));
    }

    pub(super) fn is_empty(&self) -> bool {
        self.waiters.is_empty()
    }

    /// A wait on it may be over.
    pub(super) fn doubt(&mut self) {
        (self.can_break, self.is_in_doubt) = (true, true);
    }

    /// A thread that waits only for itself usually has something else to do.
    pub(super) fn is_worth_reporting(&self) -> bool {
        !self.is_in_doubt && (self.is_stuck() || self.threads > 1)
    }

    /// Whether, as far as the scheduler knows, no thread on it has anything else to wait for.
    pub(super) fn is_stuck(&self) -> bool {
        !self.can_break
    }
}

impl fmt::Display for Cycle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let len = self.waiters.len();
        let nth = |index: usize| &self.waiters[len - 1 - index % len];
        let start = (0..len).find(|&index| matches!(nth(index).0, Member::Thread(_))).unwrap_or(0);
        write!(f, "a wait cycle: {}", nth(start).0)?;
        for index in start..start + len {
            let which = if index == start { "" } else { ", which" };
            let relation = match nth(index) {
                (Member::Lock(_), _) => "is held by",
                (_, WaitKind::Call) => "waits for a reply from",
                (_, WaitKind::Room) => "waits for room at",
                (_, WaitKind::Join) => "waits for the end of",
                _ => "waits for",
            };
            write!(f, "{which} {relation} {}", nth(index + 1).0)?;
        }
        Ok(())
    }
}

impl fmt::Display for Member {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Member::Thread(name) => f.write_str(&describe(name.as_deref())),
            Member::Lock(name) => f.write_str(name),
            Member::Ended => f.write_str("a thread that has ended"),
        }
    }
}

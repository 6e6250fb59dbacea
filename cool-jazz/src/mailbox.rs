//! The rules of a mailbox: what happens when it is full, to late messages, and in which order it
//! delivers. They are chosen on a [`ThreadBuilder`](crate::thread::ThreadBuilder).

use std::any::Any;
use std::marker::PhantomData;
use std::time::Duration;

use sched_policies::{Constraint, Time, Urgency};

use crate::error::StartError;
pub use crate::mailbox_rules::{Late, Overflow, Undelivered};
pub use crate::scheduler::Ticket;
use crate::scheduler::{AnyQueue, InputConfig};

/// What an admission test knows, besides the message.
#[derive(Debug)]
pub struct Arrival<'a> {
    pub(crate) constraint: &'a Constraint,
    pub(crate) now: Time,
    pub(crate) pending: usize,
    pub(crate) backlog: Duration,
}

impl Arrival<'_> {
    /// The message's constraint, with what it has inherited.
    pub fn constraint(&self) -> &Constraint {
        self.constraint
    }

    /// The time on the receiving runtime's clock.
    pub fn now(&self) -> Time {
        self.now
    }

    /// How many messages wait at this input, those yet to be released included.
    pub fn pending(&self) -> usize {
        self.pending
    }

    /// The sum of their expected [costs](Constraint::cost).
    pub fn backlog(&self) -> Duration {
        self.backlog
    }
}

/// A delivery order of your own. It sorts tickets, while the mailbox keeps the messages.
///
/// It is never shown a barrier or what comes after one, until the barrier has been delivered. Its
/// methods run under the scheduler's lock, so they must be quick and must not call into the
/// runtime. If one panics or offers a wrong ticket, that is reported and the mailbox falls back to
/// arrival order.
///
/// ```
/// use std::collections::BTreeSet;
/// use cool_jazz::mailbox::{Entry, Queue, Ticket};
///
/// #[derive(Default)]
/// struct NewestFirst(BTreeSet<Ticket>);
///
/// impl<M> Queue<M> for NewestFirst {
///     fn push(&mut self, entry: Entry<'_, M>) {
///         self.0.insert(entry.ticket());
///     }
///
///     fn peek(&self) -> Option<Ticket> {
///         self.0.last().copied()
///     }
///
///     fn remove(&mut self, ticket: Ticket) {
///         self.0.remove(&ticket);
///     }
/// }
/// ```
pub trait Queue<M>: Send + 'static {
    /// A message can now be delivered. One that was removed may come again, as after a selective
    /// receive has passed it over.
    fn push(&mut self, entry: Entry<'_, M>);

    /// The ticket of the message to deliver next. It is asked only while the queue holds one.
    fn peek(&self) -> Option<Ticket>;

    /// The message of `ticket`, which the queue holds, has been delivered or dropped.
    fn remove(&mut self, ticket: Ticket);
}

/// A message, as a [`Queue`] sees it.
#[derive(Debug)]
pub struct Entry<'a, M> {
    ticket: Ticket,
    message: Option<&'a M>,
    constraint: &'a Constraint,
    urgency: Urgency,
}

impl<'a, M> Entry<'a, M> {
    /// What stands for the message in the queue.
    pub fn ticket(&self) -> Ticket {
        self.ticket
    }

    /// The message. A tick has none yet, as it is made on delivery, and one is missing while a
    /// [flush](crate::Port::flush) looks at it.
    pub fn message(&self) -> Option<&'a M> {
        self.message
    }

    /// Its constraint.
    pub fn constraint(&self) -> &'a Constraint {
        self.constraint
    }

    /// The urgency that the policy gave it.
    pub fn urgency(&self) -> Urgency {
        self.urgency
    }
}

pub(crate) fn erase_queue<M: 'static>(queue: impl Queue<M>) -> Box<dyn AnyQueue> {
    Box::new(Typed(queue, PhantomData))
}

struct Typed<Q, M>(Q, PhantomData<fn(&M)>);

impl<M: 'static, Q: Queue<M>> AnyQueue for Typed<Q, M> {
    fn push(&mut self, ticket: Ticket, message: Option<&dyn Any>, rank: (&Constraint, Urgency)) {
        let message = message.and_then(|any| any.downcast_ref::<Option<M>>()?.as_ref());
        self.0.push(Entry { ticket, message, constraint: rank.0, urgency: rank.1 });
    }

    fn peek(&self) -> Option<Ticket> {
        self.0.peek()
    }

    fn remove(&mut self, ticket: Ticket) {
        self.0.remove(ticket);
    }
}

impl InputConfig {
    pub(crate) const DEFAULT: InputConfig =
        InputConfig { capacity: 64, overflow: Overflow::Wait, tracks_backlog: false };

    pub(crate) fn set_capacity(&mut self, capacity: usize) {
        // A saved message can take room beyond the capacity, which must not overflow the count.
        self.capacity = capacity.min(u32::MAX as usize / 2) as u32;
    }

    pub(crate) fn checked(self) -> Result<InputConfig, StartError> {
        match self.capacity {
            0 => Err(StartError::invalid("a capacity must be at least 1")),
            _ => Ok(self),
        }
    }
}

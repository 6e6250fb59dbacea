//! Delivery in an order other than arrival.
//!
//! The order only ever holds the envelopes before the first barrier, so nothing can cross one.

use std::any::Any;
use std::hash::{Hash, Hasher};

use cool_jazz_collections::{Place, RankedQueue};
use sched_policies::{Constraint, Urgency};

use super::envelope::Envelope;
use super::ids::EnvelopeId;

/// Stands for one message in a [`Queue`](crate::mailbox::Queue). Earlier arrivals sort first.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ticket {
    pub(super) serial: u64,
    pub(super) envelope: EnvelopeId,
}

impl Ord for Ticket {
    fn cmp(&self, other: &Ticket) -> std::cmp::Ordering {
        self.serial.cmp(&other.serial)
    }
}

impl PartialOrd for Ticket {
    fn partial_cmp(&self, other: &Ticket) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Ticket {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.serial.hash(state);
    }
}

/// A user's queue, for any type of message. `message` is an `Option<M>`, and absent for a tick.
pub(crate) trait AnyQueue: Send {
    fn push(&mut self, ticket: Ticket, message: Option<&dyn Any>, rank: (&Constraint, Urgency));
    fn peek(&self) -> Option<Ticket>;
    fn remove(&mut self, ticket: Ticket);
}

pub(crate) struct DeliveryOrder {
    /// The envelopes in the order: by urgency, or by arrival when `custom` sorts them, so that
    /// there is something to fall back on should it fail.
    pub(super) members: RankedQueue<((u64, u64), u64), EnvelopeId>,
    is_by_urgency: bool,
    pub(super) custom: Option<Box<dyn AnyQueue>>,
}

impl DeliveryOrder {
    pub(crate) fn by_urgency() -> DeliveryOrder {
        DeliveryOrder { members: RankedQueue::default(), is_by_urgency: true, custom: None }
    }

    pub(crate) fn custom(queue: Box<dyn AnyQueue>) -> DeliveryOrder {
        DeliveryOrder { members: RankedQueue::default(), is_by_urgency: false, custom: Some(queue) }
    }

    pub(super) fn insert(&mut self, id: EnvelopeId, envelope: &Envelope) -> Place {
        let rank = if self.is_by_urgency { envelope.urgency.sort_key() } else { (0, 0) };
        self.members.insert((rank, envelope.serial), id)
    }
}

//! An exported port, whatever its type of message.

use std::sync::Arc;

use cool_jazz::Port;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;

use super::courier::Lane;
use super::throttle::Debt;
use crate::terms::Terms;
use crate::wire::frame::{Calls, Frame};
use crate::{payload, reply};

/// What comes with the bytes of a message.
pub(super) struct Envelope {
    pub(super) lane: Arc<Lane>,
    pub(super) size: usize,
    pub(super) calls: Calls,
    pub(super) terms: Terms,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Fate {
    Delivered,
    /// It could not be decoded, or was not admitted. Its calls have failed.
    Dropped,
    /// The port is full or closed. The message has not been decoded.
    NoRoom,
}

pub(super) struct Export<P: ?Sized = dyn AnyPort> {
    pub(super) debt: Debt,
    pub(super) port: P,
}

pub(super) trait AnyPort: Send + Sync {
    fn type_name(&self) -> String;

    fn is_closed(&self) -> bool;

    fn dropped(&self) -> u64;

    fn deliver_now(&self, envelope: &Envelope, bytes: &[u8]) -> Fate;

    /// Waits for room, if the port's rule is to.
    fn deliver<'a>(&'a self, envelope: &'a Envelope, bytes: &'a [u8]) -> BoxFuture<'a, Fate>;
}

impl<M: DeserializeOwned + Send + 'static> AnyPort for Port<M> {
    fn type_name(&self) -> String {
        payload::type_name::<M>()
    }

    fn is_closed(&self) -> bool {
        Port::is_closed(self)
    }

    fn dropped(&self) -> u64 {
        Port::dropped(self)
    }

    fn deliver_now(&self, envelope: &Envelope, bytes: &[u8]) -> Fate {
        match envelope.terms.reserve(self).try_now() {
            Ok(permit) => envelope.open(bytes, permit),
            Err(_) => Fate::NoRoom,
        }
    }

    fn deliver<'a>(&'a self, envelope: &'a Envelope, bytes: &'a [u8]) -> BoxFuture<'a, Fate> {
        Box::pin(async move {
            match envelope.terms.reserve(self).await {
                Ok(permit) => envelope.open(bytes, permit),
                Err(_) => Fate::NoRoom,
            }
        })
    }
}

impl Envelope {
    /// Credits the message, and fails its calls if it was never decoded. Returns whether the credit
    /// is worth a flush.
    pub(super) fn settle(&self, fate: Fate) -> bool {
        let Lane { wire, channel, .. } = &*self.lane;
        let is_due = wire.credit(*channel, self.size, fate != Fate::Delivered);
        if fate == Fate::NoRoom {
            self.calls.ids().for_each(|call| wire.push(&Frame::Unanswered { call, reason: None }));
        }
        is_due
    }

    fn open<M>(&self, bytes: &[u8], permit: cool_jazz::port::Permit<'_, M>) -> Fate
    where
        M: DeserializeOwned + Send + 'static,
    {
        let Lane { shared, link, wire, channel, .. } = &*self.lane;
        let message = match reply::decode(bytes, wire, *channel, self.calls, self.terms.rank) {
            Ok(message) => message,
            Err(error) => {
                shared.report(wire.peer(), &error);
                return Fate::Dropped;
            }
        };
        let delivery = shared.peers.begin_delivery(*link, wire);
        if delivery.is_some() && permit.send(message).is_ok() {
            Fate::Delivered
        } else {
            Fate::Dropped
        }
    }
}

//! An exported port, whatever its type of message.

use std::sync::Arc;

use cool_jazz::Port;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;

use crate::error::Error;
use crate::terms::Terms;
use crate::wire::Wire;
use crate::wire::frame::{Calls, Frame};
use crate::{payload, reply};

/// What comes with the bytes of a message.
pub(super) struct Envelope {
    pub(super) wire: Arc<Wire>,
    pub(super) channel: u64,
    pub(super) calls: Calls,
    pub(super) terms: Terms,
}

#[derive(PartialEq)]
pub(super) enum Fate {
    Delivered,
    /// Its replies have been dropped with it.
    NotAdmitted,
    /// The port is full or closed. The message has not been decoded.
    NoRoom,
}

pub(super) trait Export: Send + Sync {
    fn type_name(&self) -> String;

    fn is_closed(&self) -> bool;

    fn deliver_now(&self, envelope: &Envelope, bytes: &[u8]) -> Result<Fate, Error>;

    /// Waits for room, if the port's rule is to.
    fn deliver<'a>(
        &'a self,
        envelope: &'a Envelope,
        bytes: &'a [u8],
    ) -> BoxFuture<'a, Result<Fate, Error>>;
}

impl<M: DeserializeOwned + Send + 'static> Export for Port<M> {
    fn type_name(&self) -> String {
        payload::type_name::<M>()
    }

    fn is_closed(&self) -> bool {
        Port::is_closed(self)
    }

    fn deliver_now(&self, envelope: &Envelope, bytes: &[u8]) -> Result<Fate, Error> {
        match envelope.terms.reserve(self).try_now() {
            Ok(permit) => envelope.open(bytes, permit),
            Err(_) => Ok(Fate::NoRoom),
        }
    }

    fn deliver<'a>(
        &'a self,
        envelope: &'a Envelope,
        bytes: &'a [u8],
    ) -> BoxFuture<'a, Result<Fate, Error>> {
        Box::pin(async move {
            match envelope.terms.reserve(self).await {
                Ok(permit) => envelope.open(bytes, permit),
                Err(_) => Ok(Fate::NoRoom),
            }
        })
    }
}

impl Envelope {
    /// Credits a message of `size` that was never decoded as dropped, and fails its calls.
    pub(super) fn turn_away(&self, size: usize) {
        self.wire.credit(self.channel, size, true);
        self.calls.ids().for_each(|call| self.wire.push(&Frame::Unanswered { call, reason: None }));
    }

    fn open<M>(&self, bytes: &[u8], permit: cool_jazz::port::Permit<'_, M>) -> Result<Fate, Error>
    where
        M: DeserializeOwned + Send + 'static,
    {
        let message = reply::decode(bytes, &self.wire, self.channel, self.calls, self.terms.rank)?;
        // The link may be back by now, and an old message must not come after its new ones.
        let is_sent = !self.wire.is_ended() && permit.send(message).is_ok();
        Ok(if is_sent { Fate::Delivered } else { Fate::NotAdmitted })
    }
}

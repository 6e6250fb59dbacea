//! An exported port, whatever its type of message.

use std::sync::Arc;

use cool_jazz::Port;
use futures::future::BoxFuture;
use serde::de::DeserializeOwned;

use super::channel_context::ChannelContext;
use super::rate_limiter::RateLimiter;
use crate::frame::{Calls, Frame};
use crate::options::SendOptions;
use crate::{payload, reply};

/// What comes with the bytes of a message.
pub(super) struct Envelope {
    pub(super) context: Arc<ChannelContext>,
    pub(super) size: usize,
    pub(super) calls: Calls,
    pub(super) options: SendOptions,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum DeliveryResult {
    Delivered,
    /// It could not be decoded, or was not admitted. Its calls have failed.
    Dropped,
    /// The port is full or closed. The message has not been decoded.
    Rejected,
}

pub(super) struct Export<P: ?Sized = dyn AnyPort> {
    pub(super) rate_limiter: RateLimiter,
    pub(super) port: P,
}

pub(super) trait AnyPort: Send + Sync {
    fn type_name(&self) -> String;

    fn is_closed(&self) -> bool;

    fn dropped(&self) -> u64;

    fn deliver_now(&self, envelope: &Envelope, bytes: &[u8]) -> DeliveryResult;

    /// Waits for room, if the port's rule is to.
    fn deliver<'a>(
        &'a self,
        envelope: &'a Envelope,
        bytes: &'a [u8],
    ) -> BoxFuture<'a, DeliveryResult>;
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

    fn deliver_now(&self, envelope: &Envelope, bytes: &[u8]) -> DeliveryResult {
        match envelope.options.reserve(self).try_now() {
            Ok(permit) => envelope.decode_and_send(bytes, permit),
            Err(_) => DeliveryResult::Rejected,
        }
    }

    fn deliver<'a>(
        &'a self,
        envelope: &'a Envelope,
        bytes: &'a [u8],
    ) -> BoxFuture<'a, DeliveryResult> {
        Box::pin(async move {
            match envelope.options.reserve(self).await {
                Ok(permit) => envelope.decode_and_send(bytes, permit),
                Err(_) => DeliveryResult::Rejected,
            }
        })
    }
}

impl Envelope {
    /// Credits the message, and fails its calls if it was never decoded. Returns whether the credit
    /// is worth a flush.
    pub(super) fn complete(&self, result: DeliveryResult) -> bool {
        let ChannelContext { session, channel, .. } = &*self.context;
        let is_due =
            session.return_credit(*channel, self.size, result != DeliveryResult::Delivered);
        if result == DeliveryResult::Rejected {
            self.calls
                .ids()
                .for_each(|call| session.push(&Frame::Unanswered { call, reason: None }));
        }
        is_due
    }

    fn decode_and_send<M>(
        &self,
        bytes: &[u8],
        permit: cool_jazz::port::Permit<'_, M>,
    ) -> DeliveryResult
    where
        M: DeserializeOwned + Send + 'static,
    {
        let ChannelContext { shared, link, session, channel, .. } = &*self.context;
        let message =
            match reply::decode(bytes, session, *channel, self.calls, self.options.urgency) {
                Ok(message) => message,
                Err(error) => {
                    shared.report(session.peer(), &error);
                    return DeliveryResult::Dropped;
                }
            };
        let delivery = shared.peers.begin_delivery(*link, session);
        if delivery.is_some() && permit.send(message).is_ok() {
            DeliveryResult::Delivered
        } else {
            DeliveryResult::Dropped
        }
    }
}

//! Lets a [`Reply`] travel in a message: mark it `#[serde(with = "cool_jazz_remote::reply")]`.
//!
//! ```
//! #[derive(serde::Serialize, serde::Deserialize)]
//! enum Counter {
//!     Add(u32),
//!     Get(#[serde(with = "cool_jazz_remote::reply")] cool_jazz::Reply<u32>),
//! }
//! ```
//!
//! The reply stays with the sender's link, and the receiver gets one that leads back to it. The type
//! still works with local ports. A message can hold up to 64 replies, and an answer none.

use std::cell::RefCell;
use std::sync::Arc;
use std::thread::LocalKey;

use cool_jazz::Reply;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de, ser};

use crate::error::Error;
use crate::frame::{Calls, Frame};
use crate::options::Urgency;
use crate::payload;
use crate::session::Session;

// Serde hands its hooks no context. Neither encoding nor decoding awaits, and a preempted handler
// keeps its kernel thread.
thread_local! {
    static OUTGOING: RefCell<Option<Vec<Box<dyn Caller>>>> = const { RefCell::new(None) };
    static INCOMING: RefCell<Option<IncomingCalls>> = const { RefCell::new(None) };
}

const OUT_OF_PLACE: &str = "a reply can travel only in a message to a remote port";

/// Takes the reply out of a message that a link is sending, and writes its number.
///
/// # Errors
/// Anywhere else, in which case the reply is left as it was.
pub fn serialize<R, S>(reply: &Reply<R>, serializer: S) -> Result<S::Ok, S::Error>
where
    R: DeserializeOwned + Send + 'static,
    S: Serializer,
{
    let index = OUTGOING.with_borrow_mut(|callers| {
        let callers = callers.as_mut().ok_or(OUT_OF_PLACE)?;
        if callers.len() == usize::from(Calls::MAX) {
            return Err("a message can hold at most 64 replies");
        }
        callers.push(Box::new(reply.take()));
        Ok(callers.len() as u8 - 1)
    });
    serializer.serialize_u8(index.map_err(ser::Error::custom)?)
}

/// Makes a reply that answers over the connection on which a server got the message.
///
/// # Errors
/// Anywhere else, or if the message holds no such reply.
pub fn deserialize<'de, R, D>(deserializer: D) -> Result<Reply<R>, D::Error>
where
    R: Serialize + Send + 'static,
    D: Deserializer<'de>,
{
    let index = u8::deserialize(deserializer)?;
    let responder = INCOMING.with_borrow_mut(|incoming| {
        let incoming = incoming.as_mut().ok_or(OUT_OF_PLACE)?;
        let call = incoming.calls.ids().nth(index.into());
        let call = call.filter(|_| incoming.claimed & 1 << index == 0);
        let call = call.ok_or("the message holds no such reply")?;
        incoming.claimed |= 1 << index;
        let IncomingCalls { channel, urgency, .. } = *incoming;
        Ok::<_, &str>(Responder { session: incoming.session.clone(), channel, call, urgency })
    });
    let responder = responder.map_err(de::Error::custom)?;
    Ok(Reply::from_fn(move |answer| responder.answer(answer)))
}

/// Whoever waits at a link for an answer. Dropping it fails the call.
pub(crate) trait Caller: Send {
    /// On an error the caller still waits, so that the cause can be recorded first.
    fn answer(&mut self, bytes: &[u8]) -> Result<(), Error>;
}

impl<R: DeserializeOwned + Send + 'static> Caller for Reply<R> {
    fn answer(&mut self, bytes: &[u8]) -> Result<(), Error> {
        let answer = payload::decode(bytes)?;
        self.take().send(answer);
        Ok(())
    }
}

/// Encodes `message`, and gives the replies that were taken from it, even on an error.
pub(crate) fn encode<M: Serialize>(
    message: &M,
    bytes: &mut Vec<u8>,
) -> (Result<(), Error>, Vec<Box<dyn Caller>>) {
    with_context(&OUTGOING, Vec::new(), || payload::encode(message, bytes))
}

/// Decodes a message that came over `session` with `calls`. Those that it has no reply for are failed,
/// after the link has been told of any error.
pub(crate) fn decode<M: DeserializeOwned>(
    bytes: &[u8],
    session: &Arc<Session>,
    channel: u64,
    calls: Calls,
    urgency: Urgency,
) -> Result<M, Error> {
    let incoming = IncomingCalls { session: session.clone(), channel, calls, urgency, claimed: 0 };
    let (message, incoming) = with_context(&INCOMING, incoming, || payload::decode(bytes));
    if let Err(error) = &message {
        session.push(&Frame::Undecodable { channel, reason: error.reason() });
    }
    for (_, call) in calls.ids().enumerate().filter(|(index, _)| incoming.claimed & 1 << index == 0)
    {
        session.send(&Frame::Unanswered { call, reason: None });
    }
    message
}

/// The calls of the message that is being decoded.
struct IncomingCalls {
    session: Arc<Session>,
    channel: u64,
    calls: Calls,
    urgency: Urgency,
    /// A bit for each call that has a reply.
    claimed: u64,
}

struct Responder {
    session: Arc<Session>,
    channel: u64,
    call: u64,
    urgency: Urgency,
}

impl Responder {
    fn answer<R: Serialize>(self, answer: Option<R>) {
        let error = match answer.map(|answer| self.encode(&answer)) {
            Some(Ok(bytes)) => {
                return self.session.answer(self.channel, self.call, self.urgency, bytes);
            }
            Some(Err(error)) => {
                tracing::warn!(peer = self.session.peer(), %error, "an answer was dropped");
                Some(error)
            }
            None if self.unclaim() => return,
            None => None,
        };
        let reason = error.as_ref().map(Error::reason);
        self.session.send(&Frame::Unanswered { call: self.call, reason });
    }

    fn encode<R: Serialize>(&self, answer: &R) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::with_capacity(128);
        payload::encode(answer, &mut bytes)?;
        self.session.check_size("an answer", bytes.len()).map(|()| bytes)
    }

    /// Gives the call back if its message is still being decoded, as an untagged enum tries several
    /// variants.
    fn unclaim(&self) -> bool {
        let unclaim = |incoming: &RefCell<Option<IncomingCalls>>| {
            let mut incoming = incoming.borrow_mut();
            let incoming =
                incoming.as_mut().filter(|it| Arc::ptr_eq(&it.session, &self.session))?;
            incoming.claimed &= !(1 << incoming.calls.ids().position(|call| call == self.call)?);
            Some(())
        };
        INCOMING.try_with(unclaim).is_ok_and(|found| found.is_some())
    }
}

/// Runs `code` with `context` in `slot`, and gives the context back.
fn with_context<C, T>(
    slot: &'static LocalKey<RefCell<Option<C>>>,
    context: C,
    code: impl FnOnce() -> T,
) -> (T, C) {
    struct Restore<C: 'static>(&'static LocalKey<RefCell<Option<C>>>, Option<C>);

    impl<C> Drop for Restore<C> {
        fn drop(&mut self) {
            self.0.replace(self.1.take());
        }
    }

    let _restore = Restore(slot, slot.replace(Some(context)));
    (code(), slot.take().expect("a nested use restores the context"))
}

//! One proven connection, as both ends use it.
//!
//! Whoever has something to say writes it at once, at their own urgency. A [reader](reader) task
//! reads, and writes only what others could not.

pub(crate) mod frame;
pub(crate) mod handshake;
mod inbox;
mod ledger;
mod outbox;
pub(crate) mod reader;
mod stream;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use cool_jazz::time;

use self::frame::{Calls, Frame, Limits, PART};
pub(crate) use self::inbox::Parts;
use self::outbox::{Outbox, Parcel};
use self::stream::Stream;
use crate::budget::{Account, Budget};
use crate::error::Error;
use crate::lock::Lock;
use crate::terms::{Rank, Terms};
use crate::transport::Connection;
use crate::waiters::Waiters;

/// A link starts a message only while its channel has fewer uncredited ones than this,
pub(crate) const CREDIT_MESSAGES: u32 = 32;
/// and they hold fewer bytes than this.
pub(crate) const CREDIT_BYTES: u64 = 1 << 20;
/// A reader reports once it has read a part's worth, so a window must be larger than that.
pub(crate) const LEAST_WINDOW: usize = 2 * PART;

pub(crate) struct Wire {
    peer: String,
    peer_limits: Limits,
    account: Arc<Account>,
    /// `None` once the connection has ended, as is `stream`.
    outbox: Lock<Option<Outbox>>,
    /// Only the reader waits for this lock, so a transport may wake threads under it.
    stream: Lock<Option<Stream>>,
    reader: OnceLock<Waker>,
    is_finishing: AtomicBool,
    ending: OnceLock<Ending>,
    /// Woken once the reader has gone.
    watchers: Waiters,
}

/// Why a connection ends. The first cause counts.
#[derive(Clone)]
pub(crate) enum Ending {
    /// This end is done with it.
    Dismissed,
    /// The peer is.
    Left,
    Failed(Error),
}

impl Wire {
    fn new(
        connection: Connection,
        window: usize,
        peer_limits: Limits,
        budget: &Arc<Budget>,
    ) -> Arc<Wire> {
        Arc::new_cyclic(|wire| {
            let account = budget.open(wire);
            Wire {
                peer: connection.peer().to_owned(),
                peer_limits,
                outbox: Lock::new(Some(Outbox::new(window, account.charge(0)))),
                account,
                stream: Lock::new(Some(Stream::new(connection))),
                reader: OnceLock::new(),
                is_finishing: AtomicBool::new(false),
                ending: OnceLock::new(),
                watchers: Waiters::default(),
            }
        })
    }

    pub(crate) fn account(&self) -> &Arc<Account> {
        &self.account
    }

    /// How much the peer is willing to hold for us.
    pub(crate) fn peer_memory(&self) -> u64 {
        self.peer_limits.memory
    }

    pub(crate) fn peer(&self) -> &str {
        &self.peer
    }

    pub(crate) fn check_size(&self, what: &str, size: usize) -> Result<(), Error> {
        let limit = self.peer_limits.message as usize;
        if size <= limit { Ok(()) } else { Err(Error::too_large(what, size, limit)) }
    }

    /// Adds a frame for the next flush. It wakes nobody, and so can be done under another lock.
    pub(crate) fn push(&self, frame: &Frame<'_>) {
        self.with_outbox(|outbox| outbox.push(frame));
    }

    pub(crate) fn send(&self, frame: &Frame<'_>) {
        self.push(frame);
        self.flush();
    }

    /// Adds a `Ping` that is marked with the time.
    pub(crate) fn ping(&self) {
        self.push(&Frame::Ping { mark: time::now().as_nanos() });
    }

    /// Tells the server how urgent the messages are that wait for a channel's credit.
    pub(crate) fn send_blocked(&self, channel: u64, rank: Rank) {
        let terms = Terms::from(rank);
        self.with_outbox(|it| it.push(&Frame::Blocked { channel, stamp: terms.stamp(it.transit) }));
        self.flush();
    }

    /// Sets how much is taken off each deadline for the way.
    pub(crate) fn set_transit(&self, transit: Duration) {
        self.with_outbox(|outbox| outbox.transit = transit);
    }

    /// Adds a message for the next flush. If it returns true, `bytes` is taken, and the channel's
    /// next message must wait for [`Wire::poll_sent`].
    pub(crate) fn post(
        &self,
        channel: u64,
        calls: Calls,
        terms: Terms,
        bytes: &mut Vec<u8>,
    ) -> bool {
        let parcel = Parcel::Message { channel, calls, terms };
        self.with_outbox(|outbox| outbox.add(parcel, bytes)) == Some(true)
    }

    pub(crate) fn poll_sent(&self, channel: u64, cx: &Context<'_>) -> Poll<()> {
        match self.with_outbox(|outbox| outbox.watch(channel, cx.waker())) {
            Some(true) => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    pub(crate) fn answer(&self, channel: u64, call: u64, rank: Rank, mut bytes: Vec<u8>) {
        self.with_outbox(|outbox| outbox.add(Parcel::Answer { channel, call, rank }, &mut bytes));
        self.flush();
    }

    /// Notes a message of `bytes` that has come. It must be credited, and each of its calls answered.
    pub(crate) fn debit(&self, channel: u64, bytes: usize, calls: Calls) -> Result<(), Error> {
        self.with_outbox(|outbox| outbox.debit(channel, bytes, calls)).unwrap_or(Ok(()))
    }

    /// Credits a message of `bytes`. Returns whether that is worth a flush.
    pub(crate) fn credit(&self, channel: u64, bytes: usize, is_dropped: bool) -> bool {
        let credit = |outbox: &mut Outbox| {
            outbox.ledger.owe(channel, bytes, is_dropped).then(|| outbox.pay())
        };
        self.with_outbox(credit).flatten().is_some()
    }

    /// Withholds a channel's credit. Returns whether it was flowing.
    pub(crate) fn defer_credit(&self, channel: u64) -> bool {
        self.with_outbox(|outbox| outbox.ledger.defer(channel, true)) == Some(true)
    }

    pub(crate) fn resume_credit(&self, channel: u64) {
        self.with_outbox(|outbox| {
            outbox.ledger.defer(channel, false);
            outbox.pay();
        });
        self.flush();
    }

    /// Whether a message or an answer waits for the line.
    pub(crate) fn is_sending(&self) -> bool {
        self.with_outbox(|outbox| outbox.has_transfers()) == Some(true)
    }

    /// Whether a message of the peer's waits for a mailbox.
    pub(crate) fn is_delivering(&self) -> bool {
        self.with_outbox(|outbox| outbox.ledger.is_drained()) == Some(false)
    }

    /// Whether a call of the peer's has no answer yet.
    pub(crate) fn is_answering(&self) -> bool {
        self.with_outbox(|outbox| outbox.has_calls()) == Some(true)
    }

    /// Writes one batch without waiting, and leaves the rest to the reader.
    pub(crate) fn flush(&self) {
        self.account.enforce();
        // A reader that has yet to start will flush when it does.
        let Some(reader) = self.reader.get() else { return };
        let mut done = Vec::new();
        let is_unfinished = self.stream.try_lock().is_none_or(|mut stream| {
            let Some(stream) = stream.as_mut() else { return false };
            let written = self.write(stream, &mut Context::from_waker(reader), &mut done);
            written == Poll::Ready(true) || stream.write_error.is_some()
        });
        done.into_iter().for_each(Waker::wake);
        // A reader that is finishing may have waited for just this write.
        if is_unfinished || self.is_finishing() {
            reader.wake_by_ref();
        }
    }

    /// Has the reader say goodbye and end.
    pub(crate) fn end(&self, ending: Ending) {
        let _ = self.ending.set(ending);
        self.wake_reader();
    }

    /// Has the reader end once its role has finished what is under way.
    pub(crate) fn finish(&self) {
        self.is_finishing.store(true, Ordering::Relaxed);
        self.wake_reader();
    }

    pub(crate) fn is_finishing(&self) -> bool {
        self.is_finishing.load(Ordering::Relaxed)
    }

    fn wake_reader(&self) {
        // The lock orders this with a reader that is starting.
        drop(self.outbox.lock());
        self.reader.get().inspect(|reader| reader.wake_by_ref());
    }

    pub(crate) fn is_ended(&self) -> bool {
        self.ending.get().is_some()
    }

    /// Waits until the reader has hung up.
    pub(crate) async fn closed(&self) {
        self.watchers.until(|| self.outbox.lock().is_none().then_some(())).await;
    }

    fn with_outbox<T>(&self, action: impl FnOnce(&mut Outbox) -> T) -> Option<T> {
        self.outbox.lock().as_mut().map(|outbox| {
            let result = action(outbox);
            outbox.update_charge();
            result
        })
    }

    /// Writes one batch, and tells whether there may be more.
    fn write(
        &self,
        stream: &mut Stream,
        cx: &mut Context<'_>,
        done: &mut Vec<Waker>,
    ) -> Poll<bool> {
        let has_more = !stream.batch.is_empty()
            || self.with_outbox(|outbox| outbox.take(&mut stream.batch, done)) == Some(true);
        if stream.write_error.is_none() {
            stream.write_error = ready!(stream.poll_drain(cx)).err();
        }
        Poll::Ready(has_more && stream.write_error.is_none())
    }
}

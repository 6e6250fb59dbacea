//! One proven connection, as both ends use it.
//!
//! Whoever has something to say writes it at once, at their own urgency. A [reader](reader) task
//! reads, and writes only what others could not.

pub(crate) mod frame;
pub(crate) mod handshake;
mod inbox;
mod outbox;
pub(crate) mod reader;
#[cfg(test)]
mod tests;

use std::io;
use std::pin::Pin;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Waker, ready};

use futures::{AsyncRead, AsyncWrite};

use self::frame::{Calls, Frame, PART};
pub(crate) use self::inbox::Parts;
use self::outbox::{Outbox, Parcel};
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
    peer_max_message: usize,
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

struct Stream {
    connection: Connection,
    batch: Vec<u8>,
    written: usize,
    is_flushed: bool,
    /// The reader reads on first, as the peer may have said why it went.
    write_error: Option<io::Error>,
}

impl Wire {
    fn new(connection: Connection, window: usize, peer_max_message: u32) -> Wire {
        let peer = connection.peer().to_owned();
        let stream = Stream {
            connection,
            batch: Vec::new(),
            written: 0,
            is_flushed: true,
            write_error: None,
        };
        Wire {
            peer,
            peer_max_message: peer_max_message as usize,
            outbox: Lock::new(Some(Outbox::new(window))),
            stream: Lock::new(Some(stream)),
            reader: OnceLock::new(),
            is_finishing: AtomicBool::new(false),
            ending: OnceLock::new(),
            watchers: Waiters::default(),
        }
    }

    pub(crate) fn peer(&self) -> &str {
        &self.peer
    }

    pub(crate) fn check_size(&self, what: &str, size: usize) -> Result<(), Error> {
        let limit = self.peer_max_message;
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

    /// Credits a message of `bytes`. Returns whether that is worth a flush.
    pub(crate) fn credit(&self, channel: u64, bytes: usize, is_dropped: bool) -> bool {
        self.with_outbox(|outbox| outbox.owe(channel, bytes, is_dropped)) == Some(true)
    }

    /// Writes one batch without waiting, and leaves the rest to the reader.
    pub(crate) fn flush(&self) {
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

    /// Has the reader end once what is queued has been written, or the patience has run out.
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
        self.outbox.lock().as_mut().map(action)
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

impl Stream {
    fn poll_drain(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let rest @ [_, ..] = &self.batch[self.written..] {
            match ready!(Pin::new(&mut self.connection).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => (self.written, self.is_flushed) = (self.written + count, false),
            }
        }
        self.batch.clear();
        self.written = 0;
        if !self.is_flushed {
            ready!(Pin::new(&mut self.connection).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    fn poll_read(&mut self, cx: &mut Context<'_>, room: &mut [u8]) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.connection).poll_read(cx, room) {
            Poll::Pending => self.write_error.take().map_or(Poll::Pending, |it| Err(it).into()),
            read => read,
        }
    }
}

//! A session is one authenticated connection, as both ends use it.
//!
//! Whoever has something to say writes it at once, at their own urgency. A [reader](reader) task
//! reads, and writes only what others could not.

mod buffered_io;
mod flow_control;
pub(crate) mod handshake;
mod read_buffer;
pub(crate) mod reader;
mod send_queue;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use cool_jazz::time;

use self::buffered_io::BufferedIo;
pub(crate) use self::read_buffer::Assembler;
use self::send_queue::{Outgoing, SendQueue};
use crate::budget::{Account, Budget, Holder};
use crate::error::Error;
use crate::frame::{Calls, Frame, Limits};
use crate::lock::Lock;
use crate::options::{SendOptions, Urgency};
use crate::transport::Connection;
use crate::waiters::Waiters;

/// A link starts a message only while its channel has fewer uncredited ones than this,
pub(crate) const CREDIT_MESSAGES: u32 = 32;
/// and they hold fewer bytes than this.
pub(crate) const CREDIT_BYTES: u64 = 1 << 20;

pub(crate) struct Session {
    peer: String,
    peer_limits: Limits,
    account: Arc<Account>,
    /// `None` once the connection has ended, as is `io`.
    send_queue: Lock<Option<SendQueue>>,
    /// Only the reader waits for this lock, so a transport may wake threads under it.
    io: Lock<Option<BufferedIo>>,
    reader: OnceLock<Waker>,
    is_draining: AtomicBool,
    end_reason: OnceLock<EndReason>,
    /// Woken once the reader has gone.
    close_waiters: Waiters,
}

/// Why a connection ends. The first cause counts.
#[derive(Clone)]
pub(crate) enum EndReason {
    /// This end is done with it.
    Local,
    /// The peer is.
    Remote,
    Failed(Error),
}

impl Session {
    fn new(
        connection: Connection,
        window: usize,
        peer_limits: Limits,
        budget: &Arc<Budget>,
    ) -> Arc<Session> {
        Arc::new_cyclic(|session: &Weak<Session>| {
            let account = budget.open(session.clone());
            Session {
                peer: connection.peer().to_owned(),
                peer_limits,
                send_queue: Lock::new(Some(SendQueue::new(window, account.charge(0)))),
                account,
                io: Lock::new(Some(BufferedIo::new(connection))),
                reader: OnceLock::new(),
                is_draining: AtomicBool::new(false),
                end_reason: OnceLock::new(),
                close_waiters: Waiters::default(),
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
        self.with_send_queue(|send_queue| send_queue.push(frame));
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
    pub(crate) fn send_blocked(&self, channel: u64, urgency: Urgency) {
        let options = SendOptions::from(urgency);
        self.with_send_queue(|it| {
            it.push(&Frame::Blocked { channel, constraint: options.to_wire(it.one_way_delay) })
        });
        self.flush();
    }

    /// Sets how much is taken off each deadline for the network.
    pub(crate) fn set_one_way_delay(&self, one_way_delay: Duration) {
        self.with_send_queue(|send_queue| send_queue.one_way_delay = one_way_delay);
    }

    /// Adds a message for the next flush. If it returns true, `bytes` is taken, and the channel's
    /// next message must wait for [`Session::poll_sent`].
    pub(crate) fn queue_message(
        &self,
        channel: u64,
        calls: Calls,
        options: SendOptions,
        bytes: &mut Vec<u8>,
    ) -> bool {
        let outgoing = Outgoing::Message { channel, calls, options };
        self.with_send_queue(|send_queue| send_queue.add(outgoing, bytes)) == Some(true)
    }

    pub(crate) fn poll_sent(&self, channel: u64, cx: &Context<'_>) -> Poll<()> {
        match self.with_send_queue(|send_queue| send_queue.watch(channel, cx.waker())) {
            Some(true) => Poll::Pending,
            _ => Poll::Ready(()),
        }
    }

    pub(crate) fn answer(&self, channel: u64, call: u64, urgency: Urgency, mut bytes: Vec<u8>) {
        self.with_send_queue(|send_queue| {
            send_queue.add(Outgoing::Answer { channel, call, urgency }, &mut bytes)
        });
        self.flush();
    }

    /// Records a message of `bytes` that has come. It must be credited, and each of its calls
    /// answered.
    pub(crate) fn consume_credit(
        &self,
        channel: u64,
        bytes: usize,
        calls: Calls,
    ) -> Result<(), Error> {
        self.with_send_queue(|send_queue| send_queue.on_received(channel, bytes, calls))
            .unwrap_or(Ok(()))
    }

    /// Credits a message of `bytes`. Returns whether that is worth a flush.
    pub(crate) fn return_credit(&self, channel: u64, bytes: usize, is_dropped: bool) -> bool {
        let credit = |send_queue: &mut SendQueue| {
            send_queue
                .flow_control
                .on_consumed(channel, bytes, is_dropped)
                .then(|| send_queue.write_credit())
        };
        self.with_send_queue(credit).flatten().is_some()
    }

    /// Withholds a channel's credit. Returns whether it was flowing.
    pub(crate) fn pause_credit(&self, channel: u64) -> bool {
        self.with_send_queue(|send_queue| send_queue.flow_control.set_paused(channel, true))
            == Some(true)
    }

    pub(crate) fn resume_credit(&self, channel: u64) {
        self.with_send_queue(|send_queue| {
            send_queue.flow_control.set_paused(channel, false);
            send_queue.write_credit();
        });
        self.flush();
    }

    /// Whether a message or an answer waits to be written.
    pub(crate) fn is_sending(&self) -> bool {
        self.with_send_queue(|send_queue| send_queue.has_transfers()) == Some(true)
    }

    /// Whether a message of the peer's waits for a mailbox.
    pub(crate) fn is_delivering(&self) -> bool {
        self.with_send_queue(|send_queue| send_queue.flow_control.is_all_consumed()) == Some(false)
    }

    /// Whether a call of the peer's has no answer yet.
    pub(crate) fn is_answering(&self) -> bool {
        self.with_send_queue(|send_queue| send_queue.has_calls()) == Some(true)
    }

    /// Writes one batch without waiting, and leaves the rest to the reader.
    pub(crate) fn flush(&self) {
        self.account.enforce();
        // A reader that has yet to start will flush when it does.
        let Some(reader) = self.reader.get() else { return };
        let mut done = Vec::new();
        let is_unfinished = self.io.try_lock().is_none_or(|mut io| {
            let Some(io) = io.as_mut() else { return false };
            let written = self.write(io, &mut Context::from_waker(reader), &mut done);
            written == Poll::Ready(true) || io.write_error.is_some()
        });
        done.into_iter().for_each(Waker::wake);
        // A reader that is draining may have waited for just this write.
        if is_unfinished || self.is_draining() {
            reader.wake_by_ref();
        }
    }

    /// Has the reader say goodbye and end.
    pub(crate) fn end(&self, end_reason: EndReason) {
        self.set_end_reason(end_reason);
        self.wake_reader();
    }

    /// The first reason stands.
    fn set_end_reason(&self, end_reason: EndReason) {
        let _ = self.end_reason.set(end_reason);
        self.account.close();
    }

    /// Has the reader end once its role has finished what is under way.
    pub(crate) fn drain(&self) {
        self.is_draining.store(true, Ordering::Relaxed);
        self.wake_reader();
    }

    pub(crate) fn is_draining(&self) -> bool {
        self.is_draining.load(Ordering::Relaxed)
    }

    fn wake_reader(&self) {
        // The lock orders this with a reader that is starting.
        drop(self.send_queue.lock());
        self.reader.get().inspect(|reader| reader.wake_by_ref());
    }

    pub(crate) fn is_ended(&self) -> bool {
        self.end_reason.get().is_some()
    }

    /// Waits until the reader has disconnected.
    pub(crate) async fn closed(&self) {
        self.close_waiters.until(|| self.send_queue.lock().is_none().then_some(())).await;
    }

    fn with_send_queue<T>(&self, action: impl FnOnce(&mut SendQueue) -> T) -> Option<T> {
        self.send_queue.lock().as_mut().map(|send_queue| {
            let result = action(send_queue);
            send_queue.update_charge();
            result
        })
    }

    /// Writes one batch, and tells whether there may be more.
    fn write(
        &self,
        io: &mut BufferedIo,
        cx: &mut Context<'_>,
        done: &mut Vec<Waker>,
    ) -> Poll<bool> {
        let has_more = !io.batch.is_empty()
            || self.with_send_queue(|send_queue| send_queue.take(&mut io.batch, done))
                == Some(true);
        if io.write_error.is_none() {
            io.write_error = ready!(io.poll_write_batch(cx)).err();
        }
        Poll::Ready(has_more && io.write_error.is_none())
    }
}

impl Holder for Session {
    fn evict(&self, error: Error) {
        if !self.is_ended() {
            self.end(EndReason::Failed(error));
        }
    }
}

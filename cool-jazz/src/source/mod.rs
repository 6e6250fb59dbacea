//! Sources turn events into messages: datagrams, connections, signals, or the items of any stream.
//!
//! A source is a task, so it reads at the urgency that it is started with. Each message inherits
//! that task's constraint, and takes whatever options you compute from its event. While the mailbox
//! is full, the source holds one event and reads no more.
//!
//! ```
//! use std::time::Duration;
//! use cool_jazz::net::UdpSocket;
//! use cool_jazz::{Flow, Runtime, source};
//!
//! # fn main() -> cool_jazz::Result<()> {
//! let runtime = Runtime::builder().build()?;
//! let decode = runtime.thread("decode").spawn_fn(Vec::new(), async |seen, packet, _| {
//!     *seen = packet;
//!     Ok(Flow::Stop)
//! })?;
//!
//! let socket = runtime.block_on(UdpSocket::bind("127.0.0.1:0"))?;
//! let address = socket.local_addr()?;
//! let task = runtime.task("receive").priority(1);
//! let receive = source::datagrams(socket).start(task, decode.port(), |(packet, _from), port| {
//!     // The first byte says how many milliseconds are left. An empty packet is skipped.
//!     let left = Duration::from_millis(u64::from(*packet.first()?));
//!     Some(port.send(packet).deadline(left))
//! })?;
//!
//! std::net::UdpSocket::bind("127.0.0.1:0")?.send_to(&[20, 7], address)?;
//! assert_eq!(decode.join().blocking()?, [20, 7]);
//! receive.stop().blocking()??;
//! # Ok(())
//! # }
//! ```

mod events;

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::{fmt, io};

use futures::future::{AbortHandle, Either, abortable, select};
use futures::stream::BoxStream;
use futures::{FutureExt, Stream, StreamExt};

pub use self::events::{connections, datagrams, signals, unix_connections, unix_datagrams};
use crate::port::{SendError, Sending};
use crate::task::TaskBuilder;
use crate::{JoinHandle, Port, StartError};

/// Events of type `E` that are not being read yet.
#[must_use = "nothing is read until `start` is called"]
pub struct Source<E>(
    /// `None` stands for an event that could not be read whole.
    BoxStream<'static, io::Result<Option<E>>>,
);

/// The items of `stream`. The source ends when that does.
pub fn stream<S: Stream<Item: Send> + Send + 'static>(stream: S) -> Source<S::Item> {
    Source(stream.map(|item| Ok(Some(item))).boxed())
}

impl<E: Send + 'static> Source<E> {
    /// Starts reading, as `task`. For each event `send` begins a send to `port`, with its options,
    /// or gives `None` to skip it.
    ///
    /// The source keeps `port`, and so its thread, until it ends: when it is stopped, the port is
    /// closed, there are no more events, or reading fails for good.
    ///
    /// # Errors
    /// If the task cannot be [spawned](TaskBuilder::spawn).
    pub fn start<M, F>(
        self,
        task: TaskBuilder,
        port: Port<M>,
        send: F,
    ) -> Result<SourceHandle, StartError>
    where
        M: Send + 'static,
        F: for<'a> FnMut(E, &'a Port<M>) -> Option<Sending<'a, M>> + Send + 'static,
    {
        let refused = Arc::new(AtomicU64::new(0));
        let count = refused.clone();
        let (feeding, stop) = abortable(async move {
            match select(pin!(self.feed(&port, send, &count)), port.closed()).await {
                Either::Left((outcome, _)) => outcome,
                Either::Right(_) => Ok(()),
            }
        });
        let end = task.spawn(async {
            let outcome = feeding.await.unwrap_or(Ok(()));
            // Nobody may be left to join.
            outcome.inspect_err(|error| tracing::warn!(%error, "a source has failed"))
        })?;
        Ok(SourceHandle { end, stop, refused })
    }

    async fn feed<M: Send + 'static>(
        mut self,
        port: &Port<M>,
        mut send: impl for<'a> FnMut(E, &'a Port<M>) -> Option<Sending<'a, M>>,
        refused: &AtomicU64,
    ) -> io::Result<()> {
        // A stop is seen only between polls, and events may be ready for ever.
        for count in 1u64.. {
            let Some(event) = self.0.next().await.transpose()? else { break };
            if event.is_none() {
                refused.fetch_add(1, Relaxed);
            }
            if let Some(sending) = event.and_then(|event| send(event, port))
                && let Err(error) =
                    (PendingEvent { sending: Some(sending), refused }).deliver().await
                && error.is_closed()
            {
                break;
            }
            if count.is_multiple_of(BATCH_SIZE) {
                crate::yield_now().await;
            }
        }
        Ok(())
    }
}

/// An event that has been read. If the source ends while it waits, it goes in without room.
struct PendingEvent<'a, M: Send + 'static> {
    sending: Option<Sending<'a, M>>,
    refused: &'a AtomicU64,
}

impl<M: Send + 'static> PendingEvent<'_, M> {
    async fn deliver(mut self) -> Result<(), SendError<M>> {
        let outcome = self.sending.as_mut().expect("it is delivered once").await;
        self.sending = None;
        outcome.inspect_err(|_| _ = self.refused.fetch_add(1, Relaxed))
    }
}

impl<M: Send + 'static> Drop for PendingEvent<'_, M> {
    fn drop(&mut self) {
        let Some(mut sending) = self.sending.take() else { return };
        // It may have yielded before its admission test, which a forced send would skip.
        let is_delivered = !std::thread::panicking()
            && (&mut sending).now_or_never().unwrap_or_else(|| sending.forced().try_now()).is_ok();
        self.refused.fetch_add(u64::from(!is_delivered), Relaxed);
    }
}

/// How many events a source reads before its equals get a turn.
const BATCH_SIZE: u64 = 64;

impl<E> fmt::Debug for Source<E> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Source")
    }
}

/// A source that has been started. Dropping the handle lets it run on.
#[derive(Debug)]
pub struct SourceHandle {
    end: JoinHandle<io::Result<()>>,
    stop: AbortHandle,
    refused: Arc<AtomicU64>,
}

impl SourceHandle {
    /// Tells it to stop, and [joins](SourceHandle::join) it. An event that waits for room is
    /// delivered all the same, as one more than the mailbox holds.
    pub fn stop(self) -> JoinHandle<io::Result<()>> {
        self.stop.abort();
        self.end
    }

    /// A future for its end, with the error that caused that, if any. By then it has dropped its
    /// socket and its port.
    pub fn join(self) -> JoinHandle<io::Result<()>> {
        self.end
    }

    /// How many events it has dropped because the mailbox
    /// [refuses when full](crate::mailbox::Overflow::Refuse), did not admit them or had closed, or
    /// because they were [too long](unix_datagrams).
    pub fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }
}

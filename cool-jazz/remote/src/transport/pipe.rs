//! A connection within this process.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};

use futures::{AsyncRead, AsyncWrite};

use crate::lock::Lock;

/// How many bytes it holds in each direction.
const CAPACITY: usize = 64 << 10;

/// One end. Dropping it closes both directions.
pub(super) struct End {
    pub(super) incoming: Arc<Pipe>,
    pub(super) outgoing: Arc<Pipe>,
}

/// One direction.
#[derive(Default)]
pub(super) struct Pipe(Lock<Flow>);

#[derive(Default)]
struct Flow {
    bytes: VecDeque<u8>,
    is_closed: bool,
    /// What is given, once, in place of the end of the stream or of a broken pipe.
    error: Option<io::Error>,
    /// The reader if it is empty, and the writer if it is full.
    waiter: Option<Waker>,
}

impl End {
    pub(super) fn pair() -> (End, End) {
        let [up, down] = <[Arc<Pipe>; 2]>::default();
        (End { incoming: down.clone(), outgoing: up.clone() }, End { incoming: up, outgoing: down })
    }
}

impl Pipe {
    /// Closes it, and loses the bytes in it.
    pub(super) fn cut(&self) {
        self.close(|flow| flow.bytes.clear());
    }

    /// Closes it with an error, which follows the bytes in it.
    #[cfg(feature = "nats")]
    pub(super) fn fail(&self, error: io::Error) {
        self.close(|flow| flow.error = Some(error));
    }

    fn close(&self, change: impl FnOnce(&mut Flow)) {
        let _ = self.poll(Waker::noop(), |flow| {
            flow.is_closed = true;
            change(flow);
            Some(())
        });
    }

    /// Waits if `attempt` gives nothing, and otherwise wakes the other end.
    fn poll<T>(&self, waker: &Waker, attempt: impl FnOnce(&mut Flow) -> Option<T>) -> Poll<T> {
        let mut flow = self.0.lock();
        let Some(outcome) = attempt(&mut flow) else {
            flow.waiter = Some(waker.clone());
            return Poll::Pending;
        };
        let waiter = flow.waiter.take();
        drop(flow);
        waiter.into_iter().for_each(Waker::wake);
        Poll::Ready(outcome)
    }
}

impl AsyncRead for End {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        room: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.incoming.poll(cx.waker(), |flow| match flow.bytes.is_empty() {
            true => flow.is_closed.then(|| flow.error.take().map_or(Ok(0), Err)),
            false => Some(flow.bytes.read(room)),
        })
    }
}

impl AsyncWrite for End {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.outgoing.poll(cx.waker(), |flow| match CAPACITY - flow.bytes.len() {
            _ if flow.is_closed => {
                Some(Err(flow.error.take().unwrap_or(io::ErrorKind::BrokenPipe.into())))
            }
            0 => None,
            room => Some(flow.bytes.write(&bytes[..room.min(bytes.len())])),
        })
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_close(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.outgoing.close(|_| ());
        Poll::Ready(Ok(()))
    }
}

impl Drop for End {
    fn drop(&mut self) {
        self.outgoing.close(|_| ());
        self.incoming.close(|_| ());
    }
}

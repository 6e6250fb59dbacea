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
pub(super) struct DuplexPipe {
    pub(super) incoming: Arc<Pipe>,
    pub(super) outgoing: Arc<Pipe>,
}

/// One direction.
#[derive(Default)]
pub(super) struct Pipe(Lock<PipeState>);

#[derive(Default)]
struct PipeState {
    bytes: VecDeque<u8>,
    is_closed: bool,
    /// What is given, once, in place of the end of the stream or of a broken pipe.
    error: Option<io::Error>,
    /// The reader if it is empty, and the writer if it is full.
    waiter: Option<Waker>,
}

impl DuplexPipe {
    pub(super) fn pair() -> (DuplexPipe, DuplexPipe) {
        let [up, down] = <[Arc<Pipe>; 2]>::default();
        (
            DuplexPipe { incoming: down.clone(), outgoing: up.clone() },
            DuplexPipe { incoming: up, outgoing: down },
        )
    }
}

impl Pipe {
    /// Closes it, and loses the bytes in it.
    pub(super) fn cut(&self) {
        self.close(|state| state.bytes.clear());
    }

    /// Closes it with an error, which follows the bytes in it.
    #[cfg(feature = "nats")]
    pub(super) fn fail(&self, error: io::Error) {
        self.close(|state| state.error = Some(error));
    }

    fn close(&self, change: impl FnOnce(&mut PipeState)) {
        let _ = self.poll(Waker::noop(), |state| {
            state.is_closed = true;
            change(state);
            Some(())
        });
    }

    /// Waits if `attempt` gives nothing, and otherwise wakes the other end.
    fn poll<T>(&self, waker: &Waker, attempt: impl FnOnce(&mut PipeState) -> Option<T>) -> Poll<T> {
        let mut state = self.0.lock();
        let Some(outcome) = attempt(&mut state) else {
            state.waiter = Some(waker.clone());
            return Poll::Pending;
        };
        let waiter = state.waiter.take();
        drop(state);
        waiter.into_iter().for_each(Waker::wake);
        Poll::Ready(outcome)
    }
}

impl AsyncRead for DuplexPipe {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        self.incoming.poll(cx.waker(), |state| match state.bytes.is_empty() {
            true => state.is_closed.then(|| state.error.take().map_or(Ok(0), Err)),
            false => Some(state.bytes.read(buf)),
        })
    }
}

impl AsyncWrite for DuplexPipe {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.outgoing.poll(cx.waker(), |state| match CAPACITY - state.bytes.len() {
            _ if state.is_closed => {
                Some(Err(state.error.take().unwrap_or(io::ErrorKind::BrokenPipe.into())))
            }
            0 => None,
            free => Some(state.bytes.write(&bytes[..free.min(bytes.len())])),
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

impl Drop for DuplexPipe {
    fn drop(&mut self) {
        self.outgoing.close(|_| ());
        self.incoming.close(|_| ());
    }
}

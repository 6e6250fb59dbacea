//! A connection, and the batch that is being written to it.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use futures::{AsyncRead, AsyncWrite, AsyncWriteExt, FutureExt};

use super::send_queue::BATCH;
use crate::transport::Connection;

pub(super) struct BufferedIo {
    connection: Connection,
    pub(super) batch: Vec<u8>,
    written: usize,
    is_flushed: bool,
    /// The reader reads on first, as the peer may have said why it went.
    pub(super) write_error: Option<io::Error>,
}

impl BufferedIo {
    pub(super) fn new(connection: Connection) -> BufferedIo {
        BufferedIo {
            connection,
            batch: Vec::new(),
            written: 0,
            is_flushed: true,
            write_error: None,
        }
    }

    pub(super) fn poll_write_batch(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while let rest @ [_, ..] = &self.batch[self.written..] {
            match ready!(Pin::new(&mut self.connection).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => (self.written, self.is_flushed) = (self.written + count, false),
            }
        }
        self.batch.clear();
        self.batch.shrink_to(4 * BATCH);
        self.written = 0;
        if !self.is_flushed {
            ready!(Pin::new(&mut self.connection).poll_flush(cx))?;
            self.is_flushed = true;
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn poll_read(
        &mut self,
        cx: &mut Context<'_>,
        buf: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        match Pin::new(&mut self.connection).poll_read(cx, buf) {
            Poll::Pending => self.write_error.take().map_or(Poll::Pending, |it| Err(it).into()),
            read => read,
        }
    }

    /// Writes the batch and disconnects, as far as that takes no waiting.
    pub(super) fn close_now(mut self) {
        self.close().now_or_never();
    }

    /// Writes the batch, and reads until the peer disconnects. To close a socket while more comes
    /// would reset it, and lose the batch.
    pub(super) async fn linger(mut self) -> io::Result<u64> {
        self.close().await?;
        futures::io::copy(self.connection, &mut futures::io::sink()).await
    }

    async fn close(&mut self) -> io::Result<()> {
        poll_fn(|cx| self.poll_write_batch(cx)).await?;
        self.connection.close().await
    }
}

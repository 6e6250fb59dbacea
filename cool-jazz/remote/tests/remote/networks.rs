//! Transports of the tests' own: a slow network that can also fail silently, and one with latency.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use cool_jazz::time::{self, Sleep};
use cool_jazz_remote::transport::{Connection, Listener, Memory, Transport};
use futures::{AsyncRead, AsyncWrite, FutureExt, TryStreamExt};

/// It carries a thousand bytes a millisecond each way.
#[derive(Clone, Default)]
pub(crate) struct SlowNetwork {
    memory: Memory,
    is_dead: Arc<AtomicBool>,
}

impl SlowNetwork {
    pub(crate) fn set_dead(&self, is_dead: bool) {
        self.is_dead.store(is_dead, Ordering::Relaxed);
    }

    fn shape(&self, inner: Connection) -> Connection {
        Connection::new(SlowStream { inner, is_dead: self.is_dead.clone(), busy: None }, "line")
    }
}

impl Transport for SlowNetwork {
    async fn connect(&self) -> io::Result<Connection> {
        Ok(self.shape(self.memory.connect().await?))
    }

    async fn listen(&self) -> io::Result<Listener> {
        let this = self.clone();
        Ok(Listener::new(self.memory.listen().await?.map_ok(move |it| this.shape(it)), "line"))
    }
}

struct SlowStream {
    inner: Connection,
    is_dead: Arc<AtomicBool>,
    busy: Option<Sleep>,
}

impl AsyncRead for SlowStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        room: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        if self.is_dead.load(Ordering::Relaxed) {
            return Poll::Pending;
        }
        if let Some(busy) = &mut self.busy {
            ready!(busy.poll_unpin(cx));
            self.busy = None;
        }
        let most = room.len().min(1000);
        let count = ready!(Pin::new(&mut self.inner).poll_read(cx, &mut room[..most]))?;
        self.busy = Some(time::sleep(Duration::from_micros(count as u64)));
        Poll::Ready(Ok(count))
    }
}

impl AsyncWrite for SlowStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}

/// It delays every byte. What is on the way when its writer disconnects is lost, as in a process
/// that exits.
#[derive(Clone, Default)]
pub(crate) struct DelayedNetwork {
    memory: Memory,
    millis: Arc<AtomicU64>,
}

impl DelayedNetwork {
    pub(crate) fn set_delay(&self, millis: u64) {
        self.millis.store(millis, Ordering::Relaxed);
    }

    fn delay(&self, inner: Connection) -> Connection {
        let (millis, in_transit) = (self.millis.clone(), VecDeque::new());
        Connection::new(DelayedStream { inner, millis, in_transit }, "far")
    }
}

impl Transport for DelayedNetwork {
    async fn connect(&self) -> io::Result<Connection> {
        Ok(self.delay(self.memory.connect().await?))
    }

    async fn listen(&self) -> io::Result<Listener> {
        let this = self.clone();
        Ok(Listener::new(self.memory.listen().await?.map_ok(move |it| this.delay(it)), "far"))
    }
}

struct DelayedStream {
    inner: Connection,
    millis: Arc<AtomicU64>,
    in_transit: VecDeque<(Sleep, VecDeque<u8>)>,
}

impl AsyncRead for DelayedStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        room: &mut [u8],
    ) -> Poll<io::Result<usize>> {
        while let Poll::Ready(count) = Pin::new(&mut self.inner).poll_read(cx, room)? {
            if count == 0 {
                return Poll::Ready(Ok(0));
            }
            let delay = Duration::from_millis(self.millis.load(Ordering::Relaxed));
            self.in_transit.push_back((time::sleep(delay), room[..count].to_vec().into()));
        }
        let Some((arrival, bytes)) = self.in_transit.front_mut() else { return Poll::Pending };
        ready!(arrival.poll_unpin(cx));
        let count = bytes.read(room);
        if bytes.is_empty() {
            self.in_transit.pop_front();
        }
        Poll::Ready(count)
    }
}

impl AsyncWrite for DelayedStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.inner).poll_write(cx, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_flush(cx)
    }

    fn poll_close(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_close(cx)
    }
}

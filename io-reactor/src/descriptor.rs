use std::fmt;
use std::future::poll_fn;
use std::io::{self, IoSlice, IoSliceMut, PipeReader, PipeWriter, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::{AsyncRead, AsyncWrite};

use crate::mode::Mode;
use crate::readiness::{Direction, IoHandle};

/// Makes any descriptor that epoll supports awaitable: a pipe, a terminal, a device, an eventfd.
///
/// It is [`AsyncRead`] and [`AsyncWrite`] if `T` is [`Read`] and [`Write`], and so is `&Async<T>`
/// if `&T` is. It belongs to no runtime, and any number of tasks may wait for it at once.
/// `T` must keep the same descriptor for as long as it is wrapped.
///
/// A regular file is always ready, so its calls block.
///
/// ```
/// use std::process::{Command, Stdio};
/// use cool_jazz_io_reactor::Async;
/// use futures::AsyncReadExt;
///
/// let mut child = Command::new("echo").arg("hello").stdout(Stdio::piped()).spawn()?;
/// let mut output = Async::new(child.stdout.take().unwrap())?;
/// let mut text = String::new();
/// futures::executor::block_on(output.read_to_string(&mut text))?;
/// assert_eq!(text, "hello\n");
/// # child.wait()?;
/// # Ok::<(), std::io::Error>(())
/// ```
#[doc(alias = "AsyncFd")]
pub struct Async<T> {
    /// These two come first, so that they are done with the descriptor before it is closed.
    pub(crate) io: IoHandle,
    mode: Mode,
    inner: T,
}

/// A new pipe: the end to read and the end to write. Dropping the latter ends the stream.
///
/// # Errors
/// If the process cannot open two more descriptors.
pub fn pipe() -> io::Result<(Async<PipeReader>, Async<PipeWriter>)> {
    let (reader, writer) = io::pipe()?;
    Ok((Async::new(reader)?, Async::new(writer)?))
}

impl<T: AsFd> Async<T> {
    /// Wraps `inner`, and makes it non-blocking.
    ///
    /// | If it is | It is non-blocking |
    /// |---|---|
    /// | Standard input, output or error, or the same terminal, pipe or socket | Only during this wrapper's own calls, so `println!` and the shell are not affected |
    /// | A listener, or any other socket | From now on |
    /// | Anything else | Until the last wrapper of it and its duplicates is dropped or unwrapped |
    ///
    /// A child that another thread starts during a call on descriptor 0, 1 or 2 itself inherits it
    /// non-blocking. A program that starts children meanwhile should wrap a duplicate.
    ///
    /// # Errors
    /// If the kernel refuses the mode, or a standard stream cannot be duplicated.
    pub fn new(inner: T) -> io::Result<Async<T>> {
        Ok(Async::with_mode(Mode::new(inner.as_fd().as_raw_fd())?, inner))
    }

    pub(crate) fn of_nonblocking(inner: T) -> Async<T> {
        Async::with_mode(Mode::Kept, inner)
    }

    fn with_mode(mode: Mode, inner: T) -> Async<T> {
        let polled = mode.polled_fd().unwrap_or(inner.as_fd().as_raw_fd());
        Async { io: IoHandle::new(polled), mode, inner }
    }
}

impl<T> Async<T> {
    /// The wrapped object.
    pub fn get_ref(&self) -> &T {
        &self.inner
    }

    /// Gives the object back, in the mode that it came with. A socket [stays](Async::new)
    /// non-blocking.
    pub fn into_inner(self) -> T {
        self.inner
    }

    /// Calls `read` until it gives anything but `WouldBlock`, and in between waits for the
    /// descriptor to become readable. `read` must give that error only when the kernel does.
    ///
    /// # Errors
    /// Those of `read`, and if the descriptor cannot be polled.
    ///
    /// # Cancel safety
    /// It waits only after a call that did nothing, so dropping it loses nothing.
    pub async fn read_with<R>(&self, read: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.retry(Direction::Read, read).await
    }

    /// As [`read_with`](Async::read_with), but it waits for the descriptor to become writable.
    ///
    /// # Errors
    /// Those of `write`, and if the descriptor cannot be polled.
    pub async fn write_with<R>(&self, write: impl FnMut(&T) -> io::Result<R>) -> io::Result<R> {
        self.retry(Direction::Write, write).await
    }

    fn retry<R>(
        &self,
        direction: Direction,
        mut operation: impl FnMut(&T) -> io::Result<R>,
    ) -> impl Future<Output = io::Result<R>> {
        let mut key = self.io.key(direction);
        poll_fn(move |cx| {
            let operation = || self.mode.apply(|| operation(&self.inner));
            self.io.poll(direction, (cx.waker(), Some(&mut key)), operation)
        })
    }

    #[inline]
    pub(crate) fn poll_shared<R>(
        &self,
        direction: Direction,
        cx: &Context<'_>,
        mut operation: impl FnMut(&T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        let operation = || self.mode.apply(|| operation(&self.inner));
        self.io.poll(direction, (cx.waker(), None), operation)
    }

    fn poll_owned<R>(
        &mut self,
        direction: Direction,
        cx: &Context<'_>,
        mut operation: impl FnMut(&mut T) -> io::Result<R>,
    ) -> Poll<io::Result<R>> {
        let operation = || self.mode.apply(|| operation(&mut self.inner));
        self.io.poll(direction, (cx.waker(), None), operation)
    }
}

/// The methods of `AsyncRead` and of `AsyncWrite`, given the method that polls an operation.
macro_rules! methods {
    (read by $poll:ident) => {
        fn poll_read(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            buffer: &mut [u8],
        ) -> Poll<io::Result<usize>> {
            self.get_mut().$poll(Direction::Read, cx, |mut it| Read::read(&mut it, buffer))
        }

        fn poll_read_vectored(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            buffers: &mut [IoSliceMut<'_>],
        ) -> Poll<io::Result<usize>> {
            self.get_mut()
                .$poll(Direction::Read, cx, |mut it| Read::read_vectored(&mut it, buffers))
        }
    };
    (write by $poll:ident) => {
        fn poll_write(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            bytes: &[u8],
        ) -> Poll<io::Result<usize>> {
            self.get_mut().$poll(Direction::Write, cx, |mut it| Write::write(&mut it, bytes))
        }

        fn poll_write_vectored(
            self: Pin<&mut Self>,
            cx: &mut Context<'_>,
            parts: &[IoSlice<'_>],
        ) -> Poll<io::Result<usize>> {
            self.get_mut()
                .$poll(Direction::Write, cx, |mut it| Write::write_vectored(&mut it, parts))
        }

        fn poll_flush(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            self.io.try_next_write();
            self.get_mut().$poll(Direction::Write, cx, |mut it| Write::flush(&mut it))
        }

        /// Only flushes. The descriptor is closed by dropping it.
        fn poll_close(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
            self.poll_flush(cx)
        }
    };
}

impl<T: Read> AsyncRead for Async<T> {
    methods!(read by poll_owned);
}

impl<T> AsyncRead for &Async<T>
where
    for<'a> &'a T: Read,
{
    methods!(read by poll_shared);
}

impl<T: Write> AsyncWrite for Async<T> {
    methods!(write by poll_owned);
}

impl<T> AsyncWrite for &Async<T>
where
    for<'a> &'a T: Write,
{
    methods!(write by poll_shared);
}

/// The wrapped object is never pinned.
impl<T> Unpin for Async<T> {}

impl<T: AsFd> AsFd for Async<T> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.inner.as_fd()
    }
}

impl<T: AsFd> AsRawFd for Async<T> {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}

impl<T: fmt::Debug> fmt::Debug for Async<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Async").field(&self.inner).finish()
    }
}

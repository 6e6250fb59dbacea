//! Blocking `Read` and `Write` over mailboxes and async sources.

use std::fmt;
use std::io::{self, Read, Write};
use std::pin::Pin;

use futures::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::wait;
use crate::domain::current;
use crate::port::Port;
use crate::thread::Context;

/// A blocking [`Read`] that [waits](wait) for an async source, or for a
/// [mailbox](super::Section::reader).
pub struct Reader(Box<dyn Read + Send + Sync>);

impl Reader {
    /// Reads from `source`.
    pub fn new(source: impl AsyncRead + Send + 'static) -> Reader {
        Reader(Box::new(Exclusive::new(BlockOn(Box::pin(source)))))
    }

    pub(super) fn of_mailbox<M: AsRef<[u8]> + Send + 'static>(cx: Context<M>) -> Reader {
        Reader(Box::new(Exclusive::new(MailboxReader { cx, message: None, read: 0 })))
    }
}

impl Read for Reader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer)
    }
}

impl fmt::Debug for Reader {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Reader")
    }
}

/// A blocking [`Write`] that [waits](wait) for an async sink, or for room in a mailbox.
pub struct Writer(Box<dyn Write + Send + Sync>);

impl Writer {
    /// Writes to `sink`.
    pub fn new(sink: impl AsyncWrite + Send + 'static) -> Writer {
        Writer(Box::new(Exclusive::new(BlockOn(Box::pin(sink)))))
    }

    /// Sends each write as one message. A closed port is a broken pipe.
    pub fn to_port<M: From<Vec<u8>> + Send + 'static>(port: Port<M>) -> Writer {
        Writer(Box::new(PortWriter(port)))
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl fmt::Debug for Writer {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Writer")
    }
}

/// Makes a source `Sync`, as some decoders demand. It is never locked.
struct Exclusive<T>(parking_lot::Mutex<T>);

impl<T> Exclusive<T> {
    fn new(inner: T) -> Exclusive<T> {
        Exclusive(inner.into())
    }
}

impl<T: Read> Read for Exclusive<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.get_mut().read(buffer)
    }
}

impl<T: Write> Write for Exclusive<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.get_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.get_mut().flush()
    }
}

struct BlockOn<T>(Pin<Box<T>>);

impl<T: AsyncRead> Read for BlockOn<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        wait(self.0.read(buffer))?
    }
}

impl<T: AsyncWrite> Write for BlockOn<T> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        wait(self.0.write(bytes))?
    }

    fn flush(&mut self) -> io::Result<()> {
        wait(self.0.flush())?
    }
}

struct MailboxReader<M> {
    cx: Context<M>,
    message: Option<M>,
    read: usize,
}

impl<M: AsRef<[u8]> + Send + 'static> Read for MailboxReader<M> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while !buffer.is_empty() {
            let unread =
                self.message.as_ref().and_then(|message| message.as_ref().get(self.read..));
            if let Some(mut unread) = unread.filter(|unread| !unread.is_empty()) {
                return Read::read(&mut unread, buffer).inspect(|count| self.read += count);
            }
            if self.cx.shared.current_thread() != Some(self.cx.thread) {
                // Told to stop, it runs outside any step, and that is the error to give.
                if current::is_in_section() {
                    wait(std::future::ready(()))?;
                }
                return Err(io::Error::other("a mailbox can only be read by its own section"));
            }
            (self.message, self.read) = (super::body::receive(&mut self.cx)?, 0);
            if self.message.is_none() {
                return self.cx.upstream_failure().map_or(Ok(0), |it| Err(io::Error::other(it)));
            }
        }
        Ok(0)
    }
}

struct PortWriter<M>(Port<M>);

impl<M: From<Vec<u8>> + Send + 'static> Write for PortWriter<M> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if !bytes.is_empty() {
            wait(self.0.send(bytes.to_vec().into()))?.map_err(|error| match error.is_closed() {
                true => io::Error::new(io::ErrorKind::BrokenPipe, error),
                false => io::Error::other(error),
            })?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

//! Bytes that have been read, on their way to being frames and whole messages.

use std::borrow::Cow;

use super::Session;
use crate::budget::Charge;
use crate::error::Error;
use crate::frame::{Frame, HEADER, MAX_BODY};

/// An idle or unauthenticated connection holds no more.
const INITIAL_SIZE: usize = 1 << 10;
const MAX_SIZE: usize = 4 * (HEADER + MAX_BODY);

#[derive(Default)]
pub(crate) struct ReadBuffer {
    buffer: Vec<u8>,
    start: usize,
    end: usize,
}

impl ReadBuffer {
    /// The part to read into. It is not empty, provided that every whole frame has been taken.
    pub(super) fn unfilled(&mut self) -> &mut [u8] {
        let was_filled = self.end == self.buffer.len();
        self.buffer.copy_within(self.start..self.end, 0);
        (self.start, self.end) = (0, self.end - self.start);
        if was_filled {
            self.buffer.resize((4 * self.buffer.len()).clamp(INITIAL_SIZE, MAX_SIZE), 0);
        }
        &mut self.buffer[self.end..]
    }

    /// Records a read into the unfilled part.
    ///
    /// # Errors
    /// If it was the end of the stream.
    pub(super) fn advance(&mut self, count: usize) -> Result<(), Error> {
        self.end += count;
        match (count, self.end - self.start) {
            (1.., _) => Ok(()),
            (0, 0) => Err(Error::connection("the peer closed the connection")),
            (0, left) => Err(Error::protocol(format_args!(
                "a frame is truncated: the connection ended after {left} bytes of it"
            ))),
        }
    }

    pub(super) fn next_frame(&mut self) -> Result<Option<Frame<'_>>, Error> {
        let Some((frame, size)) = Frame::parse(&self.buffer[self.start..self.end])? else {
            return Ok(None);
        };
        self.start += size;
        Ok(Some(frame))
    }
}

/// The parts of one message or answer so far.
pub(crate) struct Assembler {
    bytes: Vec<u8>,
    charge: Charge,
}

impl Assembler {
    pub(crate) fn new(session: &Session) -> Assembler {
        Assembler { bytes: Vec::new(), charge: session.account().charge(0) }
    }

    pub(crate) fn add(&mut self, bytes: &[u8], limit: u32) -> Result<(), Error> {
        self.check(bytes, limit)?;
        self.bytes.extend_from_slice(bytes);
        self.charge.set(self.bytes.len());
        Ok(())
    }

    /// The whole, which is borrowed if it came in one frame.
    pub(crate) fn finish<'a>(
        &mut self,
        last: &'a [u8],
        limit: u32,
    ) -> Result<Cow<'a, [u8]>, Error> {
        if self.bytes.is_empty() {
            return self.check(last, limit).map(|()| Cow::Borrowed(last));
        }
        self.add(last, limit)?;
        self.charge.set(0);
        Ok(Cow::Owned(std::mem::take(&mut self.bytes)))
    }

    fn check(&self, more: &[u8], limit: u32) -> Result<(), Error> {
        match self.bytes.len() + more.len() {
            size if size <= limit as usize => Ok(()),
            size => Err(Error::too_large("a message", size, limit as usize)),
        }
    }
}

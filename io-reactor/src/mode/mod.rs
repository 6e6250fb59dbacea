//! Making a wrapped descriptor non-blocking without harm to its other users.
//!
//! The mode belongs to the open file description, which duplicates share, even in other processes.

mod changed;
mod standard;

use std::io;
use std::os::fd::RawFd;

use self::changed::Changed;
use self::standard::Standard;
use crate::platform::constants;
use crate::platform::descriptor::{file_id, set_nonblocking};
use crate::platform::socket::is_listening;

/// It must be dropped before the descriptor is closed.
pub(crate) enum Mode {
    /// It is non-blocking, and stays so.
    Kept,
    /// It is non-blocking until this is dropped.
    Changed(#[expect(dead_code)] Box<Changed>),
    /// It leads to standard input, output or error, and is non-blocking only during a call.
    Standard(Box<Standard>),
}

impl Mode {
    pub(crate) fn new(fd: RawFd) -> io::Result<Mode> {
        let file = file_id(fd)?;
        let is_socket = file.kind == constants::S_IFSOCK;
        // Nobody prints to a listener, and processes that share one would undo each other's mode.
        if !(is_socket && is_listening(fd))
            && let Some(standard) = Standard::new(fd, file)?
        {
            return Ok(Mode::Standard(Box::new(standard)));
        }
        if is_socket {
            // A server may have passed it on to its successor, which must not find it blocking.
            return set_nonblocking(fd, true).map(|()| Mode::Kept);
        }
        Ok(Changed::new(fd, file)?.map_or(Mode::Kept, |it| Mode::Changed(Box::new(it))))
    }

    /// The descriptor to poll in place of the wrapped one.
    pub(crate) fn polled_fd(&self) -> Option<RawFd> {
        if let Mode::Standard(standard) = self { Some(standard.polled()) } else { None }
    }

    /// Runs `call` with the descriptor non-blocking.
    #[inline]
    pub(crate) fn apply<R>(&self, call: impl FnOnce() -> io::Result<R>) -> io::Result<R> {
        if let Mode::Standard(standard) = self { standard.apply(call) } else { call() }
    }
}

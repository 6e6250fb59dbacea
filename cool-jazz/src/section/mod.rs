//! Sections: threads whose body is synchronous code, on a stack of its own.
//!
//! A section waits without returning, so a library that wants a blocking [`Read`](std::io::Read)
//! can be fed from a mailbox. It is scheduled and preempted like any thread, and takes no processor
//! while it waits.
//!
//! ```
//! use std::io::{BufRead, BufReader};
//!
//! # fn main() -> cool_jazz::Result<()> {
//! # let runtime = cool_jazz::Runtime::builder().build()?;
//! let lines = runtime.thread::<Vec<u8>>("lines").spawn_section(|s| {
//!     Ok(BufReader::new(s.reader()).lines().collect::<Result<Vec<_>, _>>()?)
//! })?;
//! lines.port().send(b"one\ntw".to_vec()).blocking()?;
//! lines.port().send(b"o\n".to_vec()).blocking()?;
//! assert_eq!(lines.join().blocking()?, ["one", "two"]);
//! # Ok(())
//! # }
//! ```
//!
//! A suspended stack never moves, so a section stays on one kernel thread, its *home*. By default
//! it has that to itself; a [`Home::pool`] shares a few among many.
//!
//! Nothing is unwound by force. A section is *told to stop* when it is terminated, when its runtime shuts
//! down, or when the future of [`section`] is dropped. From then on its waits fail with [`Stopped`].

mod body;
mod home;
mod io;
mod start;

use std::fmt;

pub use self::io::{Reader, Writer};
pub use self::start::section;
pub use crate::blocking::Stopped;
use crate::thread::Context;
pub use crate::thread::home::Home;

/// A section's view of its own thread, whose mailbox holds messages of type `M`.
///
/// To send or call, use the [blocking forms](fn@crate::blocking#blocking-forms), as in
/// `port.send(message).blocking()`.
#[doc(alias = "coroutine", alias = "fiber")]
pub struct Section<M> {
    cx: Context<M>,
}

impl<M: Send + 'static> Section<M> {
    /// Suspends the section until `future` is ready; see [`wait`].
    ///
    /// # Errors
    /// If the section has been told to stop.
    #[track_caller]
    pub fn wait<F: IntoFuture>(&self, future: F) -> Result<F::Output, Stopped> {
        wait(future)
    }

    /// Finishes the message in hand, and waits for the next. `None` once the mailbox is closed and
    /// drained.
    ///
    /// # Errors
    /// If the section has been told to stop.
    #[track_caller]
    pub fn receive(&mut self) -> Result<Option<M>, Stopped> {
        body::receive(&mut self.cx)
    }

    /// What a handler would get as `cx`. Its futures can be given to the function [`wait`].
    pub fn context(&mut self) -> &mut Context<M> {
        &mut self.cx
    }

    /// Reads the mailbox's messages as one stream of bytes, which ends when it has drained. After an
    /// [upstream failure](Context::upstream_failure) it ends with that as an error.
    ///
    /// The reader is owned and `Send`, because decoders keep theirs. Used anywhere but in this
    /// section, it fails.
    pub fn reader(&self) -> Reader
    where
        M: AsRef<[u8]>,
    {
        Reader::of_mailbox(self.cx.duplicate())
    }
}

impl<M> fmt::Debug for Section<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Section").field(&self.cx).finish()
    }
}

/// Waits for `future` from synchronous code: in a section by suspending it, and elsewhere as the
/// [blocking forms](fn@crate::blocking#blocking-forms) do.
///
/// # Errors
/// If the section has been told to stop. Also while a panic unwinds a section on a pool, if the
/// future is not ready: the others at its home would see themselves as panicking.
///
/// # Panics
/// Inside a simulation, except in a section.
#[track_caller]
pub fn wait<F: IntoFuture>(future: F) -> Result<F::Output, Stopped> {
    crate::blocking::wait_for(future.into_future())
}

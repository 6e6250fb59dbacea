//! Non-blocking calls on a standard stream, which `println!` and the shell expect to block.
//!
//! A terminal or a pipe is opened a second time, and that opening takes the descriptor's place for
//! the length of each call. So the shared mode never changes, however the process ends. What cannot
//! be opened again, such as a socket, has its mode changed for the length of each call instead.
//! Either way, the call holds the lock of any output stream that would notice.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::sync::{Mutex, PoisonError};

use crate::platform::constants::{STDERR_FILENO, STDIN_FILENO, STDOUT_FILENO};

use crate::platform::constants;
use crate::platform::descriptor::{self as platform, FileId};

/// Keeps apart the calls that hold no lock of an output stream.
static OTHER_CALLS: Mutex<()> = Mutex::new(());

pub(crate) struct Standard {
    fd: RawFd,
    closes_on_exec: bool,
    original: OwnedFd,
    reopened: Option<OwnedFd>,
    /// Whether standard output, and standard error, are non-blocking during a call.
    affects: [bool; 2],
}

impl Standard {
    /// `None` unless `file`, which `fd` leads to, is that of a standard stream.
    pub(super) fn new(fd: RawFd, file: FileId) -> io::Result<Option<Standard>> {
        let is_same_file = |stream| platform::file_id(stream).is_ok_and(|it| it == file);
        if ![STDIN_FILENO, STDOUT_FILENO, STDERR_FILENO].into_iter().any(is_same_file) {
            return Ok(None);
        }
        let outputs = [STDOUT_FILENO, STDERR_FILENO];
        let is_fd = outputs.map(|output| output == fd);
        // Another wrapper of `fd` may be in a call.
        let original = exclusively(is_fd, || platform::duplicate(fd))?;
        let reopened = platform::reopen(original.as_raw_fd(), file);
        let affects = if reopened.is_some() { is_fd } else { outputs.map(is_same_file) };
        let closes_on_exec = platform::closes_on_exec(fd)?;
        Ok(Some(Standard { fd, closes_on_exec, original, reopened, affects }))
    }

    /// The wrapped descriptor will not do, as epoll knows each by its opening too.
    pub(super) fn polled(&self) -> RawFd {
        self.original.as_raw_fd()
    }

    #[cold]
    pub(super) fn apply<R>(&self, call: impl FnOnce() -> io::Result<R>) -> io::Result<R> {
        exclusively(self.affects, || {
            match &self.reopened {
                Some(reopened) => platform::replace(self.fd, reopened, self.closes_on_exec)?,
                None if platform::status_flags(self.fd)? & constants::O_NONBLOCK != 0 => {
                    return call();
                }
                None => platform::set_nonblocking(self.fd, true)?,
            }
            let _restore = RestoreMode(self);
            call()
        })
    }
}

struct RestoreMode<'a>(&'a Standard);

impl Drop for RestoreMode<'_> {
    fn drop(&mut self) {
        let Standard { fd, original, closes_on_exec, reopened, .. } = self.0;
        // The same kind of call has just succeeded.
        let _ = match reopened {
            Some(_) => platform::replace(*fd, original, *closes_on_exec),
            None => platform::set_nonblocking(*fd, false),
        };
    }
}

fn exclusively<R>([stdout, stderr]: [bool; 2], work: impl FnOnce() -> R) -> R {
    let _stdout = stdout.then(|| io::stdout().lock());
    let _stderr = stderr.then(|| io::stderr().lock());
    let _others =
        (!stdout && !stderr).then(|| OTHER_CALLS.lock().unwrap_or_else(PoisonError::into_inner));
    work()
}

//! The Linux calls that neither mio nor the standard library offers.
//!
//! Y1. Every pointer passed to the kernel is to a live value of the type and size that the call
//!     expects, or is null where the call allows that.
//! Y2. The C structures used here are plain data, for which all zeroes are a valid value.
//! Y3. A descriptor that the kernel has just returned has no other owner.

#![allow(unsafe_code)]

pub(crate) mod clock;
pub(crate) mod constants;
pub(crate) mod descriptor;
pub(crate) mod signal;
pub(crate) mod socket;

use std::io;
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::ptr;
use std::time::Duration;

use libc::{POLLIN, c_int, epoll_event, pollfd};

/// Unlike mio's poll, this can be called by several kernel threads at once. The kernel gives an
/// event to the one that began to wait last.
pub(crate) fn epoll_wait<'a>(
    epoll: &mio::Poll,
    events: &'a mut [MaybeUninit<epoll_event>],
    may_sleep: bool,
) -> io::Result<&'a [epoll_event]> {
    let (buffer, room) = (events.as_mut_ptr().cast::<epoll_event>(), events.len() as c_int);
    let timeout = if may_sleep { -1 } else { 0 };
    // SAFETY: Y1.
    let count = check(unsafe { libc::epoll_wait(epoll.as_raw_fd(), buffer, room, timeout) })?;
    // SAFETY: Y1; the kernel has filled in that many.
    Ok(unsafe { std::slice::from_raw_parts(buffer, count as usize) })
}

/// Adds `fd` to `epoll` or changes its entry, so that it counts as long as it is readable, or never.
/// mio offers only edges, and no empty interest.
pub(crate) fn watch_level(
    epoll: &mio::Poll,
    operation: c_int,
    fd: RawFd,
    is_enabled: bool,
) -> io::Result<()> {
    let mut event =
        epoll_event { events: if is_enabled { libc::EPOLLIN as u32 } else { 0 }, u64: 0 };
    // SAFETY: Y1.
    check(unsafe { libc::epoll_ctl(epoll.as_raw_fd(), operation, fd, &mut event) }).map(drop)
}

/// Sleeps until one of `fds` is readable, and tells which are, unless `timeout` comes first.
pub(crate) fn await_readable<const N: usize>(
    fds: [Option<RawFd>; N],
    timeout: Option<Duration>,
) -> io::Result<[bool; N]> {
    // The kernel skips a negative descriptor.
    let entry = |fd: Option<RawFd>| pollfd { fd: fd.unwrap_or(-1), events: POLLIN, revents: 0 };
    let mut entries = fds.map(entry);
    let timeout = timeout.map(|it| libc::timespec {
        tv_sec: it.as_secs().try_into().unwrap_or(i64::MAX),
        tv_nsec: it.subsec_nanos().into(),
    });
    let timeout = timeout.as_ref().map_or(ptr::null(), ptr::from_ref);
    // SAFETY: Y1.
    check(unsafe { libc::ppoll(entries.as_mut_ptr(), N as libc::nfds_t, timeout, ptr::null()) })?;
    Ok(entries.map(|entry| entry.revents != 0))
}

fn check(result: c_int) -> io::Result<c_int> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}

//! Calls on sockets.

use std::io::{self, IoSlice};
use std::os::fd::RawFd;

use libc::{MSG_NOSIGNAL, c_int};

use super::check;

/// Lets as many connections queue as the system allows. One that finds no room waits a second.
pub(crate) fn lengthen_backlog(listener: RawFd) -> io::Result<()> {
    // SAFETY: Y1; the call takes no pointer.
    check(unsafe { libc::listen(listener, c_int::MAX) }).map(drop)
}

pub(crate) fn is_listening(socket: RawFd) -> bool {
    option(socket, libc::SO_ACCEPTCONN).is_ok_and(|[value]| value != 0)
}

/// Whether what a Unix socket has sent, and its peers have not read, leaves it no room for more.
pub(crate) fn is_send_buffer_full(socket: RawFd) -> io::Result<bool> {
    let mut used: c_int = 0;
    // SAFETY: Y1.
    check(unsafe { libc::ioctl(socket, libc::TIOCOUTQ, &mut used) })?;
    option(socket, libc::SO_SNDBUF).map(|[room]| used >= room)
}

/// Unlike `write`, it never raises `SIGPIPE`, which only a Rust program's `main` ignores.
#[inline]
pub(crate) fn send(socket: RawFd, bytes: &[u8]) -> io::Result<usize> {
    // SAFETY: Y1.
    let sent = unsafe { libc::send(socket, bytes.as_ptr().cast(), bytes.len(), MSG_NOSIGNAL) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

/// As [`send`], in place of `writev`.
pub(crate) fn send_vectored(socket: RawFd, parts: &[IoSlice<'_>]) -> io::Result<usize> {
    // SAFETY: Y2.
    let mut message: libc::msghdr = unsafe { std::mem::zeroed() };
    message.msg_iov = parts.as_ptr().cast_mut().cast();
    message.msg_iovlen = parts.len().min(libc::UIO_MAXIOV as usize) as _;
    // SAFETY: Y1; an `IoSlice` has the layout of an `iovec`, and the kernel only reads them.
    let sent = unsafe { libc::sendmsg(socket, &message, MSG_NOSIGNAL) };
    usize::try_from(sent).map_err(|_| io::Error::last_os_error())
}

/// How many datagrams the kernel has dropped in place of queueing them.
pub(crate) fn drops(socket: RawFd) -> io::Result<u32> {
    const PLACE: usize = libc::SK_MEMINFO_DROPS as usize;
    option::<{ PLACE + 1 }>(socket, libc::SO_MEMINFO).map(|figures| figures[PLACE] as u32)
}

fn option<const N: usize>(socket: RawFd, name: c_int) -> io::Result<[c_int; N]> {
    let (mut values, mut size) = ([0; N], size_of::<[c_int; N]>() as libc::socklen_t);
    let place = values.as_mut_ptr().cast();
    // SAFETY: Y1.
    check(unsafe { libc::getsockopt(socket, libc::SOL_SOCKET, name, place, &mut size) })?;
    Ok(values)
}

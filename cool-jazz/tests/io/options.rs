//! Socket options that the standard library does not offer.
//!
//! O1. Every pointer passed is to a live value of the stated size.

#![allow(unsafe_code)]

use std::os::fd::AsRawFd;

/// Leaves room for one connection in the backlog of `listener`.
pub(crate) fn shorten_backlog(listener: &impl AsRawFd) {
    // SAFETY: O1; the call takes no pointer.
    assert_eq!(unsafe { libc::listen(listener.as_raw_fd(), 0) }, 0);
}

/// Makes the send buffer of `socket` as long as the system allows.
pub(crate) fn widen_send_buffer(socket: &impl AsRawFd) {
    let (fd, length) = (socket.as_raw_fd(), std::ptr::from_ref(&i32::MAX).cast());
    // SAFETY: O1.
    assert_eq!(unsafe { libc::setsockopt(fd, libc::SOL_SOCKET, libc::SO_SNDBUF, length, 4) }, 0);
}

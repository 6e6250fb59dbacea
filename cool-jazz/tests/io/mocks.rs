//! A stand-in for a function of the C library, which the linker prefers to the real one.
//!
//! M1. It has the signature of the function that it replaces, and the same demands on its caller.

#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};

/// The descriptor whose next `recvfrom` fails with `EACCES`.
pub(crate) static DENIED_ONCE: AtomicI32 = AtomicI32::new(-1);

#[unsafe(no_mangle)]
unsafe extern "C" fn recvfrom(
    fd: c_int,
    buffer: *mut c_void,
    room: usize,
    flags: c_int,
    from: *mut libc::sockaddr,
    from_length: *mut libc::socklen_t,
) -> isize {
    // SAFETY: M1, and the C library gives the address of this kernel thread's own `errno`.
    unsafe {
        if DENIED_ONCE.compare_exchange(fd, -1, SeqCst, SeqCst).is_ok() {
            *libc::__errno_location() = libc::EACCES;
            return -1;
        }
        libc::syscall(libc::SYS_recvfrom, fd, buffer, room, flags, from, from_length) as isize
    }
}

//! Stand-ins for functions of the C library, which the linker prefers to the real ones.
//!
//! M1. Each has the signature of the function that it replaces, and the same demands on its caller.

#![allow(unsafe_code)]

use std::collections::BTreeMap;
use std::ffi::{CStr, c_char, c_int, c_void};
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::{AtomicI32, Ordering::SeqCst};
use std::sync::{Condvar, Mutex};

/// The descriptor whose next `recvfrom` fails with `EACCES`.
pub(crate) static DENIED_ONCE: AtomicI32 = AtomicI32::new(-1);
/// The descriptor whose next `recvfrom` claims to have filled the whole buffer.
pub(crate) static FILLED_ONCE: AtomicI32 = AtomicI32::new(-1);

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
        let length = libc::syscall(libc::SYS_recvfrom, fd, buffer, room, flags, from, from_length);
        let is_filled = FILLED_ONCE.compare_exchange(fd, -1, SeqCst, SeqCst).is_ok();
        if is_filled { room as isize } else { length as isize }
    }
}

/// By listener: the error of its `accept4`, and how often that has been given.
static FAILING_ACCEPTS: Mutex<BTreeMap<RawFd, (c_int, u32)>> = Mutex::new(BTreeMap::new());

/// While it lives, each `accept4` on one listener fails.
pub(crate) struct FailingAccepts(RawFd);

impl FailingAccepts {
    pub(crate) fn new(listener: &impl AsRawFd, error: c_int) -> FailingAccepts {
        FAILING_ACCEPTS.lock().unwrap().insert(listener.as_raw_fd(), (error, 0));
        FailingAccepts(listener.as_raw_fd())
    }

    pub(crate) fn count(&self) -> u32 {
        FAILING_ACCEPTS.lock().unwrap()[&self.0].1
    }
}

impl Drop for FailingAccepts {
    fn drop(&mut self) {
        FAILING_ACCEPTS.lock().unwrap().remove(&self.0);
    }
}

#[unsafe(no_mangle)]
unsafe extern "C" fn accept4(
    fd: c_int,
    from: *mut libc::sockaddr,
    from_length: *mut libc::socklen_t,
    flags: c_int,
) -> c_int {
    let error = FAILING_ACCEPTS.lock().unwrap().get_mut(&fd).map(|(error, count)| {
        *count += 1;
        *error
    });
    // SAFETY: M1, and the C library gives the address of this kernel thread's own `errno`.
    unsafe {
        if let Some(error) = error {
            *libc::__errno_location() = error;
            return -1;
        }
        libc::syscall(libc::SYS_accept4, fd, from, from_length, flags) as c_int
    }
}

/// The names whose look-ups are held up, and how many of each have begun.
static SLOW_NAMES: Mutex<BTreeMap<String, u32>> = Mutex::new(BTreeMap::new());
static ANSWERED: Condvar = Condvar::new();

/// While it lives, look-ups of one name under `.test` get no answer.
pub(crate) struct SlowName(&'static str);

impl SlowName {
    pub(crate) fn new(name: &'static str) -> SlowName {
        SLOW_NAMES.lock().unwrap().insert(name.into(), 0);
        SlowName(name)
    }

    pub(crate) fn lookups(&self) -> u32 {
        SLOW_NAMES.lock().unwrap()[self.0]
    }
}

impl Drop for SlowName {
    fn drop(&mut self) {
        SLOW_NAMES.lock().unwrap().remove(self.0);
        ANSWERED.notify_all();
    }
}

/// Each name under `.test` stands for 127.0.0.1, and no other is known. No name server is asked.
#[unsafe(no_mangle)]
unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    hints: *const libc::addrinfo,
    found: *mut *mut libc::addrinfo,
) -> c_int {
    type Real = unsafe extern "C" fn(
        *const c_char,
        *const c_char,
        *const libc::addrinfo,
        *mut *mut libc::addrinfo,
    ) -> c_int;
    // SAFETY: M1; the standard library always passes a name.
    let name = unsafe { CStr::from_ptr(name) }.to_str().unwrap();
    if name != "localhost" && !name.ends_with(".test") {
        return libc::EAI_NONAME;
    }
    let mut slow = SLOW_NAMES.lock().unwrap();
    slow.get_mut(name).into_iter().for_each(|count| *count += 1);
    drop(ANSWERED.wait_while(slow, |slow| slow.contains_key(name)));
    // SAFETY: M1; the next symbol of this name is the C library's.
    unsafe {
        let real = libc::dlsym(libc::RTLD_NEXT, c"getaddrinfo".as_ptr());
        let real = std::mem::transmute::<*mut c_void, Real>(real);
        real(c"127.0.0.1".as_ptr(), service, hints, found)
    }
}

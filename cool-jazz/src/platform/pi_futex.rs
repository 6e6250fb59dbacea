//! A futex whose holder inherits the kernel priority of those who wait for it.
//!
//! As futex(2) requires, the word is 0 while it is free, and otherwise the holder's id. The kernel
//! adds a bit while somebody waits, and then only the kernel can release it.

#![allow(unsafe_code)]

use std::cell::Cell;
use std::io;
use std::sync::Once;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use super::{check, kernel_thread};

thread_local! {
    /// The caller's id, or 0 until that is first needed.
    static TID: Cell<u32> = const { Cell::new(0) };
}

pub(crate) struct PiFutex(AtomicU32);

impl PiFutex {
    /// `None` if the kernel, or a sandbox, does not offer them.
    pub(crate) fn new() -> Option<PiFutex> {
        static FORGET_AT_FORK: Once = Once::new();
        extern "C" fn forget_tid() {
            TID.set(0);
        }
        FORGET_AT_FORK.call_once(|| {
            // SAFETY: L1; the handler only sets a constant thread-local, which a forked child may do.
            unsafe { libc::pthread_atfork(None, None, Some(forget_tid)) };
        });
        let futex = PiFutex(AtomicU32::new(0));
        futex.call(libc::FUTEX_LOCK_PI).and_then(|()| futex.call(libc::FUTEX_UNLOCK_PI)).ok()?;
        Some(futex)
    }

    pub(super) fn try_lock(&self) -> bool {
        self.0.load(Relaxed) == 0 && self.0.compare_exchange(0, tid(), Acquire, Relaxed).is_ok()
    }

    /// Sleeps until it has the futex. Meanwhile the holder runs at the caller's priority, if that is
    /// higher than its own.
    pub(super) fn lock(&self) {
        while let Err(error) = self.call(libc::FUTEX_LOCK_PI) {
            // The first means that the last holder is just ending.
            let may_pass =
                matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EINTR | libc::ENOMEM));
            assert!(may_pass, "cannot take the scheduler's lock: {error}");
        }
        // Pairs with `unlock`, for a hand-over that the kernel has made.
        self.0.load(Acquire);
    }

    /// The caller must be the kernel thread that holds it.
    pub(super) fn unlock(&self) {
        if self.0.compare_exchange(tid(), 0, Release, Relaxed).is_err() {
            self.0.fetch_or(0, Release);
            self.call(libc::FUTEX_UNLOCK_PI).expect("a lock is released by its holder");
        }
    }

    fn call(&self, operation: libc::c_int) -> io::Result<()> {
        let (operation, no_timeout) =
            (operation | libc::FUTEX_PRIVATE_FLAG, std::ptr::null::<libc::timespec>());
        // SAFETY: L1.
        check(unsafe { libc::syscall(libc::SYS_futex, self.0.as_ptr(), operation, 0, no_timeout) })
    }
}

fn tid() -> u32 {
    if TID.get() == 0 {
        TID.set(kernel_thread::tid() as u32);
    }
    TID.get()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bit that the kernel adds.
    const WAITERS: u32 = 1 << 31;

    #[test]
    fn the_kernel_knows_the_holder_and_hands_it_to_the_waiter() {
        // An emulator may have none.
        let Some(futex) = PiFutex::new() else { return };
        assert!(futex.try_lock() && !futex.try_lock());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                futex.lock();
                assert_eq!(futex.0.load(Relaxed) & !WAITERS, kernel_thread::tid() as u32);
                futex.unlock();
            });
            while futex.0.load(Relaxed) != WAITERS | kernel_thread::tid() as u32 {
                std::thread::yield_now();
            }
            futex.unlock();
        });
        assert_eq!(futex.0.load(Relaxed), 0);
    }
}

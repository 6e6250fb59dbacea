//! A lock that the kernel thread which holds it may take again.

use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;

use crate::platform::{FutexGuard, FutexLock};

thread_local! {
    /// Its address names the kernel thread.
    static ME: u8 = const { 0 };
}

/// Not parking_lot's, whose table is shared with locks that a parked handler may be inside.
pub(crate) struct ReentrantLock {
    lock: FutexLock<()>,
    /// Only the holder can find itself here, so it needs no ordering.
    holder: AtomicUsize,
}

pub(crate) struct ReentrantGuard<'a> {
    holder: &'a AtomicUsize,
    outermost: Option<FutexGuard<'a, ()>>,
}

impl ReentrantLock {
    pub(crate) fn new() -> ReentrantLock {
        ReentrantLock { lock: FutexLock::new(()), holder: AtomicUsize::new(0) }
    }

    pub(crate) fn lock(&self) -> ReentrantGuard<'_> {
        let me = ME.with(|me| std::ptr::from_ref(me).addr());
        let outermost = (self.holder.load(Relaxed) != me).then(|| self.lock.lock());
        self.holder.store(me, Relaxed);
        ReentrantGuard { holder: &self.holder, outermost }
    }
}

impl Drop for ReentrantGuard<'_> {
    fn drop(&mut self) {
        if self.outermost.is_some() {
            self.holder.store(0, Relaxed);
        }
    }
}

//! Waiting for a condition. A wait that is given up leaves nothing behind.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::atomic::{AtomicU64, Ordering};
use std::task::{Poll, Waker};

use crate::lock::Lock;

#[derive(Default)]
pub(crate) struct Waiters {
    wakers: Lock<BTreeMap<u64, Waker>>,
    next_key: AtomicU64,
}

struct Registration<'a> {
    waiters: &'a Waiters,
    key: u64,
}

impl Waiters {
    /// Waits until `outcome` has one. It is asked again after each [wake](Waiters::wake).
    pub(crate) async fn until<T>(&self, mut outcome: impl FnMut() -> Option<T>) -> T {
        let registration =
            Registration { waiters: self, key: self.next_key.fetch_add(1, Ordering::Relaxed) };
        poll_fn(|cx| {
            // This comes first, so that no change falls between the look and the wait.
            let _earlier = self.wakers.lock().insert(registration.key, cx.waker().clone());
            outcome().map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    pub(crate) fn wake(&self) {
        let wakers = std::mem::take(&mut *self.wakers.lock());
        wakers.into_values().for_each(Waker::wake);
    }
}

impl Drop for Registration<'_> {
    fn drop(&mut self) {
        let _waker = self.waiters.wakers.lock().remove(&self.key);
    }
}

use std::fmt;
use std::ops::{Deref, DerefMut};
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::sync::Semaphore;
use cool_jazz::{Result, time};
use futures::FutureExt;
use futures::future::{Either, join_all, pending, select};
use parking_lot::Mutex;

use crate::clock::{Clock, nanos};
use crate::graph::{Node, Signal};
use crate::stall;

/// More than any encoder looks ahead.
const MAX_GROWTH: usize = 512;

/// Buffers that are used again and again, so that a running pipeline need not allocate them.
///
/// A stage [takes](crate::Output::take) one, and it comes back when it is dropped. While a stage
/// waits for one, the stages after it run at its urgency.
///
/// If those hold every buffer and wait for more items, as an encoder with a long lookahead does, the pool
/// grows. Once it has grown by 512, that is an error instead.
pub struct Pool<T>(Arc<Shelf<T>>);

/// A value from a [`Pool`], with whatever its last user has left in it.
pub struct Buffer<T> {
    value: Option<T>,
    shelf: Arc<Shelf<T>>,
}

struct Shelf<T> {
    free: Mutex<Vec<T>>,
    available: Semaphore,
    make: Box<dyn Fn() -> T + Send + Sync>,
    count: AtomicUsize,
    max_count: usize,
}

impl<T> Pool<T> {
    /// Makes `count` buffers now.
    pub fn new(count: usize, make: impl Fn() -> T + Send + Sync + 'static) -> Pool<T> {
        Pool(Arc::new(Shelf {
            free: Mutex::new(std::iter::repeat_with(&make).take(count).collect()),
            available: Semaphore::new(count).named("a pool of buffers"),
            make: Box::new(make),
            count: count.into(),
            max_count: count + MAX_GROWTH,
        }))
    }

    /// How many buffers it has made, free or not.
    pub fn count(&self) -> usize {
        self.0.count.load(Relaxed)
    }

    pub(crate) async fn take(&self, taker: &Node, clock: &Clock) -> Result<Buffer<T>> {
        let mut available = pin!(self.0.available.wait().into_future());
        let is_free = available.as_mut().now_or_never().is_some() || {
            let since = clock.now();
            let is_free = wait_for(available, taker).await;
            taker.meter.waited.add(nanos(clock.now() - since));
            is_free
        };
        let value = if is_free { self.0.free.lock().pop() } else { Some(self.grow()?) };
        Ok(Buffer { value, shelf: self.0.clone() })
    }

    fn grow(&self) -> Result<T> {
        let add = |count| (count < self.0.max_count).then_some(count + 1);
        match self.0.count.fetch_update(Relaxed, Relaxed, add) {
            Ok(_) => Ok((self.0.make)()),
            Err(count) => Err(format!("later stages keep all {count} buffers of its pool").into()),
        }
    }
}

/// False if `available` cannot come.
async fn wait_for(mut available: impl Future<Output = ()> + Unpin, taker: &Node) -> bool {
    let holders = stall::descendants(taker);
    let mut delay = Duration::ZERO;
    while !stall::is_all_held(taker) {
        delay = stall::next_check(delay);
        let lend = holders.iter().map(|node| {
            if node.running.available() > 0 {
                node.signal(Signal::Hurry(taker.priority.load(Relaxed)));
            }
            node.running.acquire().into_future().map(drop)
        });
        let lend = pin!(join_all(lend).then(|_| pending::<()>()));
        if let Ok(Either::Left(_)) = time::timeout(delay, select(&mut available, lend)).await {
            return true;
        }
    }
    available.now_or_never().is_some()
}

impl<T> Clone for Pool<T> {
    fn clone(&self) -> Pool<T> {
        Pool(self.0.clone())
    }
}

impl<T> fmt::Debug for Pool<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pool").field("count", &self.count()).finish_non_exhaustive()
    }
}

impl<T> Deref for Buffer<T> {
    type Target = T;

    fn deref(&self) -> &T {
        self.value.as_ref().expect("the semaphore counts the free buffers")
    }
}

impl<T> DerefMut for Buffer<T> {
    fn deref_mut(&mut self) -> &mut T {
        self.value.as_mut().expect("the semaphore counts the free buffers")
    }
}

impl<T> Drop for Buffer<T> {
    fn drop(&mut self) {
        self.shelf.free.lock().extend(self.value.take());
        self.shelf.available.post();
    }
}

impl<T: fmt::Debug> fmt::Debug for Buffer<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        T::fmt(self, f)
    }
}

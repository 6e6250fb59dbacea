//! Futures that are not `Send`. They are built, polled and dropped at their home, in a table of
//! that kernel thread's, while the scheduler holds a stand-in that is.

use std::any::Any;
use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use crate::error::contain;

thread_local! {
    static LOCAL_FUTURES: RefCell<LocalTable> = const { RefCell::new(LocalTable { slots: Vec::new(), free: Vec::new() }) };
}

struct LocalTable {
    /// Empty while free, or while the future is being polled.
    slots: Vec<Option<Box<dyn Any>>>,
    free: Vec<usize>,
}

/// Stands for the future that `build` makes at a home, where alone it is polled.
pub(crate) struct LocalFuture<B> {
    build: Option<B>,
    slot: Option<usize>,
    home: Option<std::thread::ThreadId>,
    /// Keeps the home's kernel thread alive.
    _home_handle: Arc<dyn Send + Sync>,
}

impl<B> LocalFuture<B> {
    pub(crate) fn new(home_handle: Arc<dyn Send + Sync>, build: B) -> LocalFuture<B> {
        LocalFuture { build: Some(build), slot: None, home: None, _home_handle: home_handle }
    }
}

/// Only the future is pinned, in a box of its own.
impl<B> Unpin for LocalFuture<B> {}

impl<B: FnOnce() -> F, F: Future + 'static> Future for LocalFuture<B> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        if let Some(build) = self.build.take() {
            self.home = Some(std::thread::current().id());
            self.slot = Some(add(Box::new(Box::pin(build()))));
        }
        const AT_HOME: &str = "a local future is polled at its home";
        let slot = self.slot.expect(AT_HOME);
        // It is out of the table meanwhile, so a panic drops it.
        let mut local = exchange(slot, None).expect(AT_HOME);
        let future: &mut Pin<Box<F>> = local.downcast_mut().expect("a slot keeps its type");
        let poll = future.as_mut().poll(cx);
        if poll.is_pending() {
            exchange(slot, Some(local));
        }
        poll
    }
}

impl<B> Drop for LocalFuture<B> {
    /// A thread is terminated at home. Dropped anywhere else, it leaves its future to [`drop_all`].
    fn drop(&mut self) {
        drop(self.slot.filter(|_| self.home == Some(std::thread::current().id())).and_then(remove));
    }
}

/// Drops the futures that are left when their home ends.
pub(super) fn drop_all() {
    for local in LOCAL_FUTURES.with_borrow_mut(|table| std::mem::take(&mut table.slots)) {
        contain(|| drop(local));
    }
}

#[inline(always)]
fn exchange(slot: usize, local: Option<Box<dyn Any>>) -> Option<Box<dyn Any>> {
    LOCAL_FUTURES.with_borrow_mut(|table| std::mem::replace(table.slots.get_mut(slot)?, local))
}

fn remove(slot: usize) -> Option<Box<dyn Any>> {
    LOCAL_FUTURES.with_borrow_mut(|table| table.free.push(slot));
    exchange(slot, None)
}

fn add(local: Box<dyn Any>) -> usize {
    let slot = LOCAL_FUTURES.with_borrow_mut(|table| {
        table.free.pop().unwrap_or_else(|| {
            table.slots.push(None);
            table.slots.len() - 1
        })
    });
    exchange(slot, Some(local));
    slot
}

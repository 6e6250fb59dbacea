//! Futures that are not `Send`. They are built, polled and dropped at their home, in a table of
//! that kernel thread's, while the scheduler holds a stand-in that is.

use std::any::Any;
use std::cell::RefCell;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use super::Lease;
use crate::error::contain;

thread_local! {
    static RESIDENTS: RefCell<Table> = const { RefCell::new(Table { slots: Vec::new(), free: Vec::new() }) };
}

struct Table {
    /// Empty while free, or while the future is being polled.
    slots: Vec<Option<Box<dyn Any>>>,
    free: Vec<usize>,
}

/// Stands for the future that `build` makes at the home of `lease`, where alone it is polled.
pub(crate) struct Resident<B> {
    build: Option<B>,
    slot: Option<usize>,
    home: Option<std::thread::ThreadId>,
    _lease: Arc<Lease>,
}

impl<B> Resident<B> {
    pub(crate) fn new(lease: Arc<Lease>, build: B) -> Resident<B> {
        Resident { build: Some(build), slot: None, home: None, _lease: lease }
    }
}

/// Only the future is pinned, in a box of its own.
impl<B> Unpin for Resident<B> {}

impl<B: FnOnce() -> F, F: Future + 'static> Future for Resident<B> {
    type Output = F::Output;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<F::Output> {
        let mut resident = match (self.build.take(), self.slot.take()) {
            (Some(build), _) => {
                self.home = Some(std::thread::current().id());
                Box::new(Box::pin(build()))
            }
            (None, slot) => slot.and_then(take).expect("a resident is polled at its home"),
        };
        let future: &mut Pin<Box<F>> = resident.downcast_mut().expect("a slot keeps its type");
        let poll = future.as_mut().poll(cx);
        if poll.is_pending() {
            self.slot = Some(put(resident));
        }
        poll
    }
}

impl<B> Drop for Resident<B> {
    /// A thread is terminated at home. Dropped anywhere else, it leaves its future to [`evict_all`].
    fn drop(&mut self) {
        drop(self.slot.filter(|_| self.home == Some(std::thread::current().id())).and_then(take));
    }
}

/// Drops the futures that are left when their home ends.
pub(super) fn evict_all() {
    for resident in RESIDENTS.with_borrow_mut(|table| std::mem::take(&mut table.slots)) {
        contain(|| drop(resident));
    }
}

#[inline]
fn take(slot: usize) -> Option<Box<dyn Any>> {
    RESIDENTS.with_borrow_mut(|table| {
        table.free.push(slot);
        table.slots.get_mut(slot)?.take()
    })
}

#[inline]
fn put(resident: Box<dyn Any>) -> usize {
    RESIDENTS.with_borrow_mut(|table| {
        let slot = table.free.pop().unwrap_or_else(|| {
            table.slots.push(None);
            table.slots.len() - 1
        });
        table.slots[slot] = Some(resident);
        slot
    })
}

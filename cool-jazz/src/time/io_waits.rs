//! The waits for descriptors that a combinator under a timeout has begun with wakers of its own.
//!
//! Such a combinator polls only what has been woken, and a poller may not have got to data that came
//! in time. So a timeout wakes them itself before it gives up.

use std::cell::RefCell;
use std::mem::ManuallyDrop;
use std::task::Waker;

/// Beyond this many, a timeout forgets the oldest.
const MAX_WAKERS: usize = 1 << 14;

thread_local! {
    /// While a timeout polls: the wakers that have been noted. With no destructor it also
    /// serves the destructors of other thread-locals.
    static NOTED: ManuallyDrop<RefCell<Option<Vec<Waker>>>> = const { ManuallyDrop::new(RefCell::new(None)) };
}

/// The caller is about to wait for a descriptor.
pub(crate) fn note_io_wait(waker: &Waker) {
    NOTED.with(|noted| noted.borrow_mut().as_mut().map(|it| it.push(waker.clone())));
}

#[derive(Debug, Default)]
pub(super) struct IoWaits(Vec<Waker>);

/// Gives an outer timeout its list back, with what has been noted meanwhile.
struct OuterList(Option<Vec<Waker>>);

impl IoWaits {
    /// Runs `poll`, and keeps the wakers other than `own` that it waits with.
    pub(super) fn collect<R>(&mut self, own: &Waker, poll: impl FnOnce() -> R) -> R {
        let _outer = OuterList(NOTED.with(|noted| noted.replace(Some(Vec::new()))));
        let output = poll();
        NOTED.with(|noted| {
            self.0.extend(noted.borrow().iter().flatten().filter(|it| !it.will_wake(own)).cloned());
        });
        if self.0.len() >= 2 * MAX_WAKERS {
            let mut seen = std::collections::HashSet::new();
            self.0.reverse();
            self.0.retain(|waker| seen.len() < MAX_WAKERS && seen.insert(waker.data()));
            self.0.reverse();
        }
        output
    }

    pub(super) fn wake(&mut self) {
        std::mem::take(&mut self.0).into_iter().for_each(Waker::wake);
    }
}

impl Drop for OuterList {
    fn drop(&mut self) {
        let noted = NOTED.with(|noted| noted.take()).unwrap_or_default();
        if let Some(outer) = &mut self.0 {
            outer.extend(noted);
        }
        NOTED.with(|noted| noted.replace(self.0.take()));
    }
}

//! Weighs the heap, and finds calls of the allocator under a scheduler's lock, of which only a debug
//! build tells.
//!
//! A1. The allocator passes every call on to the system's, unchanged.
#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::backtrace::Backtrace;
use std::cell::Cell;
use std::sync::Mutex;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use cool_jazz_collections::count;

pub(crate) static HEAP: AtomicUsize = AtomicUsize::new(0);

/// The first such call of each kernel thread that has made one.
static CALLS: Mutex<Vec<(usize, Backtrace)>> = Mutex::new(Vec::new());

thread_local! {
    /// Its number among those that have made one, or zero.
    static CALLER: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: A1.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        note_call();
        HEAP.fetch_add(layout.size(), Relaxed);
        // SAFETY: A1.
        unsafe { System.alloc(layout) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        note_call();
        HEAP.fetch_add(layout.size(), Relaxed);
        // SAFETY: A1.
        unsafe { System.alloc_zeroed(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        note_call();
        HEAP.fetch_sub(layout.size(), Relaxed);
        // SAFETY: A1.
        unsafe { System.dealloc(pointer, layout) }
    }
}

fn note_call() {
    static CALLERS: AtomicUsize = AtomicUsize::new(0);
    // A panic allocates, wherever it is.
    if count::is_holding() && CALLER.get() == 0 && !std::thread::panicking() {
        CALLER.set(CALLERS.fetch_add(1, Relaxed) + 1);
        let call = (CALLER.get(), Backtrace::force_capture());
        CALLS.lock().unwrap().push(call);
    }
}

/// Takes the first call under a lock by this kernel thread, or with `of_any` by any.
pub(crate) fn take_call_under_lock(of_any: bool) -> Option<Backtrace> {
    let (caller, mut calls) = (CALLER.take(), CALLS.lock().unwrap());
    let position = calls.iter().position(|call| of_any || call.0 == caller)?;
    Some(calls.swap_remove(position).1)
}

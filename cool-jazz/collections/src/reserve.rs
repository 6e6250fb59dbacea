//! Blocks of memory that are allocated ahead of need, for all runtimes of the process.
//!
//! Taking or returning one never calls the allocator, unless the block is larger than a page or the
//! stock has run out. Whoever leaves the stock low is asked to [`refill`] it once that is safe.
//!
//! R1. A block of class `c` was allocated by the global allocator with `layout(c)`.
//! R2. A block in a `Stock` belongs to that alone, and begins with a pointer to the next.

#![allow(unsafe_code)]

use std::alloc::{self, Layout};
use std::mem::MaybeUninit;
use std::ptr::NonNull;
use std::sync::{Mutex, OnceLock, PoisonError};

use allocator_api2::alloc::{AllocError, Allocator, Global};

/// The size of the largest block.
pub const PAGE_BYTES: usize = 1 << 18;

const MIN_BYTES: usize = 32;
const MAX_ALIGN: usize = 128;
const CLASSES: usize = (PAGE_BYTES / MIN_BYTES).ilog2() as usize + 1;

/// With more than this in stock, trimming starts.
const SURPLUS_BYTES: usize = 16 << 20;

/// What the reserve needs of a runtime. Without one it keeps no stock.
pub struct Hooks {
    /// Runs a brief use of the reserve, in which the caller must not be preempted. If that returns true,
    /// it has [`refill`] called as soon as the caller holds no lock.
    pub critical: fn(&mut dyn FnMut() -> bool),
    /// Has [`trim`] called about once a second, until that returns false. False if it cannot.
    pub start_trimming: fn() -> bool,
}

static HOOKS: OnceLock<Hooks> = OnceLock::new();
static STATE: Mutex<State> = Mutex::new(State {
    stocks: [const { Stock { first: None, count: 0, least: 0 } }; CLASSES],
    bytes: 0,
    is_trimming: false,
});

struct State {
    stocks: [Stock; CLASSES],
    bytes: usize,
    is_trimming: bool,
}

struct Stock {
    first: Option<NonNull<u8>>,
    count: usize,
    /// The lowest count since the last trimming.
    least: usize,
}

// SAFETY: R2.
unsafe impl Send for Stock {}

/// Sets the hooks, unless that has been done, and fills the stock.
pub fn install(hooks: Hooks) {
    HOOKS.get_or_init(|| hooks);
    refill();
}

/// Tops the stock up, and starts trimming if that is due. It calls the allocator.
pub fn refill() {
    let Some(hooks) = HOOKS.get() else { return };
    for class in 0..CLASSES {
        let count = with_state(|state| (state.stocks[class].count, false));
        for _ in count.unwrap_or(usize::MAX)..full_stock(class) {
            // SAFETY: no class has size zero.
            let Some(block) = NonNull::new(unsafe { alloc::alloc(layout(class)) }) else { return };
            // SAFETY: R1 holds by the line above, and nobody else has the block.
            with_state(|state| (unsafe { state.push(class, block) }, false));
        }
    }
    let claim = |state: &mut State| {
        let must_start = state.needs_trimming();
        state.is_trimming |= must_start;
        (must_start, false)
    };
    if with_state(claim) == Some(true) && !(hooks.start_trimming)() {
        while trim(|_| ()) {}
    }
}

/// Frees the surplus that nobody has used since the last call, after showing each block to
/// `discard`. False once there is none left.
pub fn trim(discard: fn(&mut [MaybeUninit<u8>])) -> bool {
    for class in 0..CLASSES {
        let take_unused = |state: &mut State| {
            let is_unused = state.stocks[class].least > full_stock(class);
            (is_unused.then(|| state.pop(class)).flatten(), false)
        };
        while let Some(block) = with_state(take_unused).flatten() {
            let layout = layout(class);
            // SAFETY: R1 gives its size and its layout, and by R2 nobody else has it.
            unsafe {
                discard(std::slice::from_raw_parts_mut(block.cast().as_ptr(), layout.size()));
                alloc::dealloc(block.as_ptr(), layout);
            }
        }
    }
    let go_on = |state: &mut State| {
        state.stocks.iter_mut().for_each(|stock| stock.least = stock.count);
        state.is_trimming = state.bytes > SURPLUS_BYTES / 2;
        (state.is_trimming, false)
    };
    with_state(go_on) == Some(true)
}

/// How much memory is in stock.
pub fn stock_bytes() -> usize {
    with_state(|state| (state.bytes, false)).unwrap_or(0)
}

/// The allocator of the [`pooled`](crate::pooled) types.
#[derive(Clone, Copy)]
pub struct Reserve;

// SAFETY: a block is at least as large and as aligned as was asked (`class_of`), and is not handed
// out again before it is returned (R2).
unsafe impl Allocator for Reserve {
    #[inline(never)]
    fn allocate(&self, wanted: Layout) -> Result<NonNull<[u8]>, AllocError> {
        let Some(class) = class_of(wanted) else { return Global.allocate(wanted) };
        let take =
            |state: &mut State| (state.pop(class), state.stocks[class].count < low_stock(class));
        let block = match with_state(take).flatten() {
            Some(block) => block,
            None => Global.allocate(layout(class))?.cast(),
        };
        Ok(NonNull::slice_from_raw_parts(block, wanted.size()))
    }

    #[inline(never)]
    unsafe fn deallocate(&self, block: NonNull<u8>, wanted: Layout) {
        let class = class_of(wanted);
        let give = |class| {
            // SAFETY: `allocate` made it for the same layout, and so for this class (R1).
            with_state(|state| (unsafe { state.push(class, block) }, state.needs_trimming()))
        };
        if class.and_then(give).is_none() {
            // SAFETY: R1, or else `allocate` took it from there with this layout.
            unsafe { Global.deallocate(block, class.map_or(wanted, layout)) };
        }
    }
}

impl State {
    /// # Safety
    /// `block` meets R1 for `class`, and the caller gives it up.
    unsafe fn push(&mut self, class: usize, block: NonNull<u8>) {
        let stock = &mut self.stocks[class];
        // SAFETY: by R1 it has the room and the alignment for a pointer.
        unsafe { block.cast().write(stock.first.replace(block)) };
        stock.count += 1;
        self.bytes += MIN_BYTES << class;
    }

    fn pop(&mut self, class: usize) -> Option<NonNull<u8>> {
        let stock = &mut self.stocks[class];
        let block = stock.first?;
        // SAFETY: R2.
        stock.first = unsafe { block.cast().read() };
        stock.count -= 1;
        stock.least = stock.least.min(stock.count);
        self.bytes -= MIN_BYTES << class;
        Some(block)
    }

    fn needs_trimming(&self) -> bool {
        self.bytes > SURPLUS_BYTES && !self.is_trimming
    }
}

/// `work` also tells whether a refill is due. `None` if there are no hooks.
fn with_state<R>(mut work: impl FnMut(&mut State) -> (R, bool)) -> Option<R> {
    let mut result = None;
    (HOOKS.get()?.critical)(&mut || {
        let (value, needs_refill) = work(&mut STATE.lock().unwrap_or_else(PoisonError::into_inner));
        result = Some(value);
        needs_refill
    });
    result
}

fn class_of(wanted: Layout) -> Option<usize> {
    let fits = (1..=PAGE_BYTES).contains(&wanted.size()) && wanted.align() <= MAX_ALIGN;
    let bytes = wanted.size().max(wanted.align()).max(MIN_BYTES);
    fits.then(|| (bytes.next_power_of_two() / MIN_BYTES).ilog2() as usize)
}

fn layout(class: usize) -> Layout {
    let bytes = MIN_BYTES << class;
    Layout::from_size_align(bytes, bytes.min(MAX_ALIGN)).expect("it is a small power of two")
}

/// More than one hold of the lock takes: small blocks for each item of a piece of bulk work, and a
/// large one for each table.
fn low_stock(class: usize) -> usize {
    match MIN_BYTES << class {
        PAGE_BYTES => 8,
        bytes => ((128 << 10) / bytes).clamp(4, 256),
    }
}

fn full_stock(class: usize) -> usize {
    low_stock(class) * 3 / 2
}

#[test]
fn a_block_fits_whatever_it_is_asked_for() {
    for size in (1..600).chain([PAGE_BYTES - 1, PAGE_BYTES]) {
        for align in (0..=MAX_ALIGN.ilog2()).map(|bits| 1 << bits) {
            let block = layout(class_of(Layout::from_size_align(size, align).unwrap()).unwrap());
            assert!(block.size() >= size && block.align() >= align && block.size() <= PAGE_BYTES);
        }
    }
    for (size, align) in [(0, 1), (PAGE_BYTES + 1, 1), (8, 2 * MAX_ALIGN)] {
        assert_eq!(class_of(Layout::from_size_align(size, align).unwrap()), None);
    }
    let full: usize = (0..CLASSES).map(|class| full_stock(class) * layout(class).size()).sum();
    assert!(full < SURPLUS_BYTES / 2, "or else trimming would never end");
}

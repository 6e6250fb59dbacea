//! Memory for a stack, with a guard below it.
//!
//! M1. A `Mapping` alone owns its guard and its usable bytes, from `new` until it is dropped.
//! M2. Its owner drops or trims it only while no live frame is on it.

#![allow(unsafe_code)]

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::ptr;

use super::budget::{self, MappingPermit};

/// Rust touches each page of a large frame, but C need not, and could step over a one-page guard.
/// This is also a whole number of pages at every page size of both architectures.
const GUARD: usize = 64 << 10;

pub(super) struct Mapping {
    start: usize,
    size: usize,
    _permit: MappingPermit,
}

impl Mapping {
    /// Maps at least `size` usable bytes. They take up memory only once touched.
    pub(super) fn new(size: usize) -> io::Result<Mapping> {
        let size = size.next_multiple_of(page_size());
        let permit = MappingPermit::take()?;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_STACK | libc::MAP_NORESERVE;
        // SAFETY: the kernel picks an unused range, which becomes ours (M1).
        let start =
            unsafe { libc::mmap(ptr::null_mut(), GUARD + size, libc::PROT_NONE, flags, -1, 0) };
        if start == libc::MAP_FAILED {
            return Err(explain(io::Error::last_os_error(), size));
        }
        let mapping = Mapping { start: start.expose_provenance(), size, _permit: permit };
        let access = libc::PROT_READ | libc::PROT_WRITE;
        // SAFETY: the range lies inside our own mapping (M1).
        if unsafe { libc::mprotect(mapping.lowest_usable(), size, access) } != 0 {
            let error = io::Error::last_os_error();
            drop(mapping);
            return Err(explain(error, size));
        }
        // One touch would otherwise take 2 MiB. A kernel without huge pages refuses, which is as good.
        // SAFETY: the range is ours (M1), and this changes none of its contents.
        unsafe { libc::madvise(mapping.lowest_usable(), size, libc::MADV_NOHUGEPAGE) };
        Ok(mapping)
    }

    pub(super) fn guard(&self) -> Range<usize> {
        self.start..self.start + GUARD
    }

    pub(super) fn usable(&self) -> Range<usize> {
        self.guard().end..self.guard().end + self.size
    }

    pub(super) fn lowest_usable(&self) -> *mut libc::c_void {
        ptr::with_exposed_provenance_mut(self.usable().start)
    }

    /// Gives the kernel back all memory but the top `keep` bytes. Fails if the memory is locked.
    pub(super) fn trim(&mut self, keep: usize) -> io::Result<()> {
        let excess = self.size.saturating_sub(keep.next_multiple_of(page_size()));
        // SAFETY: the range is ours (M1), and nothing needs its contents (M2).
        match unsafe { libc::madvise(self.lowest_usable(), excess, libc::MADV_DONTNEED) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: the range is ours (M1), and nothing runs on it (M2).
        unsafe { libc::munmap(ptr::with_exposed_provenance_mut(self.start), GUARD + self.size) };
    }
}

pub(super) fn page_size() -> usize {
    // SAFETY: this only reads a constant of the process.
    unsafe { libc::sysconf(libc::_SC_PAGESIZE) as usize }
}

/// Names the limit behind `error`: the kernel has one code for several.
fn explain(error: io::Error, size: usize) -> io::Error {
    let hint = match error.kind() {
        ErrorKind::OutOfMemory => match budget::recount() {
            Ok(()) => "; memory or address space has run out (see `ulimit -v`)",
            Err(shortage) => return shortage,
        },
        ErrorKind::WouldBlock => "; locked memory has run out (see `ulimit -l`)",
        _ => "",
    };
    io::Error::new(error.kind(), format!("cannot map a stack of {} KiB: {error}{hint}", size >> 10))
}

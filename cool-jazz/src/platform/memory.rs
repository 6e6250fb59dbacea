//! M1. The caller of `madvise` alone has every byte of the range, and does not rely on its contents.

#![allow(unsafe_code)]

use std::mem::MaybeUninit;

/// Gives the kernel back the whole pages within `block`, which an allocator may keep when it is freed.
pub(crate) fn discard_pages(block: &mut [MaybeUninit<u8>]) {
    // SAFETY: `sysconf` has no precondition.
    let Ok(page) = usize::try_from(unsafe { libc::sysconf(libc::_SC_PAGESIZE) }) else { return };
    let skipped = block.as_ptr().addr().wrapping_neg() % page;
    if let Some(pages) = block.get_mut(skipped..).filter(|rest| rest.len() >= page) {
        // SAFETY: M1, since the slice is borrowed uniquely and may be uninitialised.
        unsafe {
            libc::madvise(pages.as_mut_ptr().cast(), pages.len() / page * page, libc::MADV_DONTNEED)
        };
    }
}

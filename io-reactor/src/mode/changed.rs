//! A mode that is put back once no wrapper needs it.
//!
//! The kernel has no call, that every process may make, to tell whether two descriptors are
//! duplicates. So one that is found non-blocking is taken for a duplicate of any changed one with
//! the same file and access mode.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;

use crate::host::Lock;
use crate::sys::descriptor::{FileId, set_nonblocking, status_flags};

type Key = (FileId, libc::c_int);

static FILES: Lock<BTreeMap<Key, Wrappers>> = Lock::new(BTreeMap::new());

#[derive(Default)]
struct Wrappers {
    all: usize,
    /// Those that found the mode changed already.
    duplicates: usize,
    /// The last of those is to put it back.
    is_owed: bool,
}

pub(crate) struct Changed {
    fd: RawFd,
    key: Key,
    is_duplicate: bool,
}

impl Changed {
    /// Makes `fd` non-blocking. `None` if it was so without us.
    pub(super) fn new(fd: RawFd, file: FileId) -> io::Result<Option<Changed>> {
        let mut files = FILES.lock();
        let flags = status_flags(fd)?;
        let (key, is_duplicate) = ((file, flags & libc::O_ACCMODE), flags & libc::O_NONBLOCK != 0);
        if is_duplicate && !files.contains_key(&key) {
            return Ok(None);
        }
        set_nonblocking(fd, true)?;
        let wrappers = files.entry(key).or_default();
        wrappers.all += 1;
        wrappers.duplicates += usize::from(is_duplicate);
        Ok(Some(Changed { fd, key, is_duplicate }))
    }
}

impl Drop for Changed {
    fn drop(&mut self) {
        let mut files = FILES.lock();
        let wrappers = files.get_mut(&self.key).expect("each wrapper is counted");
        wrappers.all -= 1;
        wrappers.duplicates -= usize::from(self.is_duplicate);
        if wrappers.duplicates > 0 {
            // Those of an anonymous inode may be unrelated, and must then be left as they were.
            wrappers.is_owed |= !self.is_duplicate && self.key.0.kind != 0;
        } else if std::mem::take(&mut wrappers.is_owed) || !self.is_duplicate {
            // It fails only if the wrapped object has closed the descriptor itself.
            let _ = set_nonblocking(self.fd, false);
        }
        if wrappers.all == 0 {
            files.remove(&self.key);
        }
    }
}

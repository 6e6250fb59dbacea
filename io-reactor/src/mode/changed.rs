//! A mode that is put back once no wrapper needs it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;

use crate::host::HostLock;
use crate::platform::constants;
use crate::platform::descriptor::{FileId, are_duplicates, set_nonblocking, status_flags};

/// A file, and the number of one of its openings. One file can have many unrelated ones: all
/// eventfds are the same file, and so are the masters of all terminals.
type Opening = (FileId, u64);

static WRAPPED: HostLock<Wrapped> =
    HostLock::new(Wrapped { descriptors: BTreeMap::new(), last_number: 0 });

struct Wrapped {
    /// Those of the wrappers of each opening that we have changed, by the wrapper's number.
    descriptors: BTreeMap<Opening, BTreeMap<u64, RawFd>>,
    /// Openings and wrappers are numbered in the order that they come.
    last_number: u64,
}

pub(crate) struct Changed {
    opening: Opening,
    number: u64,
}

impl Changed {
    /// Makes `fd` non-blocking. `None` if it was so without us.
    pub(super) fn new(fd: RawFd, file: FileId) -> io::Result<Option<Changed>> {
        // The kernel can only compare two openings, so each takes a hold of the lock. The oldest come
        // first, so that one which is added meanwhile is not missed.
        let mut unchecked = 0;
        loop {
            let mut wrapped = WRAPPED.lock();
            let number = wrapped.last_number + 1;
            let opening = if status_flags(fd)? & constants::O_NONBLOCK == 0 {
                set_nonblocking(fd, true)?;
                (file, number)
            } else {
                let mut openings = wrapped.descriptors.range((file, unchecked)..=(file, u64::MAX));
                let Some((&opening, others)) = openings.next() else { return Ok(None) };
                if !others.values().next().is_some_and(|&other| are_duplicates(other, fd)) {
                    unchecked = opening.1 + 1;
                    continue;
                }
                opening
            };
            wrapped.last_number = number;
            wrapped.descriptors.entry(opening).or_default().insert(number, fd);
            return Ok(Some(Changed { opening, number }));
        }
    }
}

impl Drop for Changed {
    fn drop(&mut self) {
        let descriptors = &mut WRAPPED.lock().descriptors;
        let others = descriptors.get_mut(&self.opening).expect("each wrapper is listed");
        let fd = others.remove(&self.number).expect("each wrapper is listed");
        if others.is_empty() {
            descriptors.remove(&self.opening);
            // It fails only if the wrapped object has closed the descriptor itself.
            let _ = set_nonblocking(fd, false);
        }
    }
}

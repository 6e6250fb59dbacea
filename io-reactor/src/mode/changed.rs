//! A mode that is put back once no wrapper needs it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;

use crate::host::HostLock;
use crate::platform::descriptor::{FileId, are_duplicates, set_nonblocking, status_flags};

/// A file, and the number of one of its openings. One file can have many unrelated ones: all
/// eventfds are the same file, and so are the masters of all terminals.
type Opening = (FileId, u64);

/// The descriptors of the wrappers of each opening that we have changed.
static WRAPPED: HostLock<BTreeMap<Opening, Vec<RawFd>>> = HostLock::new(BTreeMap::new());

pub(crate) struct Changed {
    fd: RawFd,
    opening: Opening,
}

impl Changed {
    /// Makes `fd` non-blocking. `None` if it was so without us.
    pub(super) fn new(fd: RawFd, file: FileId) -> io::Result<Option<Changed>> {
        let mut wrapped = WRAPPED.lock();
        let mut newest_first = wrapped.range((file, 0)..=(file, u64::MAX)).rev();
        let opening = if status_flags(fd)? & libc::O_NONBLOCK == 0 {
            set_nonblocking(fd, true)?;
            (file, newest_first.next().map_or(0, |((_, number), _)| number + 1))
        } else if let Some((&opening, _)) = newest_first.find(|(_, it)| are_duplicates(it[0], fd)) {
            opening
        } else {
            return Ok(None);
        };
        wrapped.entry(opening).or_default().push(fd);
        Ok(Some(Changed { fd, opening }))
    }
}

impl Drop for Changed {
    fn drop(&mut self) {
        let mut wrapped = WRAPPED.lock();
        let fds = wrapped.get_mut(&self.opening).expect("each wrapper is listed");
        let place = fds.iter().position(|&fd| fd == self.fd).expect("each wrapper is listed");
        fds.swap_remove(place);
        if fds.is_empty() {
            wrapped.remove(&self.opening);
            // It fails only if the wrapped object has closed the descriptor itself.
            let _ = set_nonblocking(self.fd, false);
        }
    }
}

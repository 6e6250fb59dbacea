//! A mode that is put back once no wrapper needs it.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::RawFd;

use crate::lock::HostLock;
use crate::platform::constants;
use crate::platform::descriptor::{
    FileId, are_duplicates, instance, set_nonblocking, status_flags,
};

/// A file, its [`instance`], and the number of one of its openings.
type Opening = (FileId, Option<u64>, u64);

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
        let instance = instance(fd, file);
        let mut unchecked = (file, None, 0);
        let last = (file, instance.or(Some(u64::MAX)), u64::MAX);
        loop {
            let mut wrapped = WRAPPED.lock();
            let number = wrapped.last_number + 1;
            let opening = if status_flags(fd)? & constants::O_NONBLOCK == 0 {
                set_nonblocking(fd, true)?;
                (file, instance, number)
            } else {
                let mut openings = wrapped.descriptors.range(unchecked..=last);
                let Some((&opening, others)) = openings.next() else { return Ok(None) };
                // Only one whose instance is unknown could be a duplicate with another.
                if opening.1.is_some() && opening.1 < instance {
                    unchecked = (file, instance, 0);
                    continue;
                }
                #[cfg(test)]
                tests::COMPARISONS.set(tests::COMPARISONS.get() + 1);
                if !others.values().next().is_some_and(|&other| are_duplicates(other, fd)) {
                    unchecked = (file, opening.1, opening.2 + 1);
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

#[cfg(test)]
mod tests {
    use std::cell::Cell;

    use rustix::event::{EventfdFlags, eventfd};

    use crate::Async;

    thread_local! {
        pub(super) static COMPARISONS: Cell<usize> = const { Cell::new(0) };
    }

    #[test]
    fn an_eventfd_is_compared_only_with_its_duplicates() -> std::io::Result<()> {
        let wrap = |flags| Async::new(eventfd(0, flags | EventfdFlags::CLOEXEC)?);
        let changed =
            (0..200).map(|_| wrap(EventfdFlags::empty())).collect::<Result<Vec<_>, _>>()?;
        for wrapper in &changed {
            wrap(EventfdFlags::NONBLOCK)?;
            Async::new(wrapper.get_ref().try_clone()?)?;
        }
        assert_eq!(COMPARISONS.get(), changed.len());
        Ok(())
    }
}

use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use mio::Poll;

use crate::platform;

/// A descriptor that is readable while another is, but only while the gate is open. So what a
/// kernel thread waits for can be changed without waking it.
pub(super) struct Gate {
    epoll: Poll,
    /// It outlives the gate.
    behind: RawFd,
    should_be_open: AtomicBool,
}

impl Gate {
    /// It starts closed.
    pub(super) fn before(behind: RawFd) -> io::Result<Gate> {
        let epoll = Poll::new()?;
        platform::watch_level(&epoll, libc::EPOLL_CTL_ADD, behind, false)?;
        Ok(Gate { epoll, behind, should_be_open: false.into() })
    }

    /// The caller then owes [`Gate::settle`].
    pub(super) fn want(&self, is_open: bool) {
        self.should_be_open.store(is_open, SeqCst);
    }

    /// Any kernel thread may call it, because whichever is last applies the latest wish.
    pub(super) fn settle(&self) {
        let mut is_open = self.should_be_open.load(SeqCst);
        loop {
            platform::watch_level(&self.epoll, libc::EPOLL_CTL_MOD, self.behind, is_open)
                .expect("the gate's descriptors stay open");
            if std::mem::replace(&mut is_open, self.should_be_open.load(SeqCst)) == is_open {
                break;
            }
        }
    }
}

impl AsRawFd for Gate {
    fn as_raw_fd(&self) -> RawFd {
        self.epoll.as_raw_fd()
    }
}

#[cfg(test)]
mod tests {
    use std::io::{Read, Write};
    use std::time::Duration;

    use super::*;

    #[test]
    fn it_is_readable_only_while_open_and_with_something_behind_it() {
        let (mut reader, mut writer) = io::pipe().unwrap();
        let gate = Gate::before(reader.as_raw_fd()).unwrap();
        let is_readable_if = |is_open| {
            gate.want(is_open);
            gate.settle();
            platform::await_readable([Some(gate.as_raw_fd())], Some(Duration::ZERO)).unwrap()
                == [true]
        };
        assert!(!is_readable_if(true));
        writer.write_all(&[1]).unwrap();
        assert_eq!([true, false, true, true].map(is_readable_if), [true, false, true, true]);
        reader.read_exact(&mut [0]).unwrap();
        assert!(!is_readable_if(true));
    }
}

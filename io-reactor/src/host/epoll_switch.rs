use std::io;
use std::os::fd::{AsRawFd, RawFd};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::SeqCst;

use mio::Poll;

use crate::platform::{self, constants};

/// A descriptor that is readable while another is, but only while the switch is on. So what a
/// kernel thread waits for can be changed without waking it.
pub(super) struct EpollSwitch {
    epoll: Poll,
    /// It outlives the switch.
    inner: RawFd,
    should_be_on: AtomicBool,
}

impl EpollSwitch {
    /// It starts off.
    pub(super) fn around(inner: RawFd) -> io::Result<EpollSwitch> {
        let epoll = Poll::new()?;
        platform::watch_level(&epoll, constants::EPOLL_CTL_ADD, inner, false)?;
        Ok(EpollSwitch { epoll, inner, should_be_on: false.into() })
    }

    /// The caller must then call [`EpollSwitch::apply`].
    pub(super) fn set(&self, is_on: bool) {
        self.should_be_on.store(is_on, SeqCst);
    }

    /// Any kernel thread may call it, because whichever is last applies the latest value.
    pub(super) fn apply(&self) {
        let mut is_on = self.should_be_on.load(SeqCst);
        loop {
            platform::watch_level(&self.epoll, constants::EPOLL_CTL_MOD, self.inner, is_on)
                .expect("the switch's descriptors stay open");
            if std::mem::replace(&mut is_on, self.should_be_on.load(SeqCst)) == is_on {
                break;
            }
        }
    }
}

impl AsRawFd for EpollSwitch {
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
    fn it_is_readable_only_while_it_is_on_and_the_inner_descriptor_is() {
        let (mut reader, mut writer) = io::pipe().unwrap();
        let switch = EpollSwitch::around(reader.as_raw_fd()).unwrap();
        let is_readable_if = |is_on| {
            switch.set(is_on);
            switch.apply();
            platform::await_readable([Some(switch.as_raw_fd())], Some(Duration::ZERO)).unwrap()
                == [true]
        };
        assert!(!is_readable_if(true));
        writer.write_all(&[1]).unwrap();
        assert_eq!([true, false, true, true].map(is_readable_if), [true, false, true, true]);
        reader.read_exact(&mut [0]).unwrap();
        assert!(!is_readable_if(true));
    }
}

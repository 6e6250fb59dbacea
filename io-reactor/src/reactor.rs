use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Token};

use crate::clock::Alarm;

const ALARM: Token = Token(0);
const INTERRUPT: Token = Token(1);

/// Puts a kernel thread to sleep until a time comes or another interrupts it.
#[derive(Debug)]
pub struct Reactor {
    poll: Poll,
    events: Events,
    alarm: Alarm,
    /// What the alarm is set to, if it has yet to ring.
    armed: Option<Duration>,
}

/// Ends a [`Reactor::wait`] from any kernel thread.
#[derive(Debug)]
pub struct Interrupter(mio::Waker);

impl Reactor {
    /// A reactor, and the means to interrupt it.
    ///
    /// # Errors
    /// If the process cannot open three more descriptors.
    pub fn new() -> io::Result<(Reactor, Interrupter)> {
        let (poll, alarm) = (Poll::new()?, Alarm::new()?);
        poll.registry().register(&mut SourceFd(&alarm.as_raw_fd()), ALARM, Interest::READABLE)?;
        let interrupter = Interrupter(mio::Waker::new(poll.registry(), INTERRUPT)?);
        Ok((Reactor { poll, events: Events::with_capacity(64), alarm, armed: None }, interrupter))
    }

    /// Sleeps until [`now`](crate::now) reaches `until`, or until an interrupt, whether that comes
    /// during the call or came since the last. Signals do not end it.
    ///
    /// # Errors
    /// If the kernel refuses the wait.
    pub fn wait(&mut self, until: Option<Duration>) -> io::Result<()> {
        if self.armed != until {
            self.alarm.set(until)?;
            self.armed = until;
        }
        loop {
            match self.poll.poll(&mut self.events, None) {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
                Ok(()) if self.events.is_empty() => {}
                Ok(()) => break,
            }
        }
        if self.events.iter().any(|event| event.token() == ALARM) {
            self.armed = None;
        }
        Ok(())
    }
}

impl Interrupter {
    /// Ends the current wait, or else the next.
    ///
    /// # Errors
    /// If the kernel refuses the write that does it.
    pub fn interrupt(&self) -> io::Result<()> {
        self.0.wake()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::now;

    #[test]
    fn a_wait_is_never_early_even_after_an_abandoned_alarm() {
        let (mut reactor, interrupter) = Reactor::new().unwrap();
        for micros in [0, 1, 50, 300] {
            interrupter.interrupt().unwrap();
            reactor.wait(Some(now() + Duration::from_micros(10))).unwrap();
            let until = now() + Duration::from_micros(micros);
            reactor.wait(Some(until)).unwrap();
            assert!(now() >= until);
        }
    }

    #[test]
    fn a_time_that_has_passed_ends_the_wait_every_time() {
        let (mut reactor, _interrupter) = Reactor::new().unwrap();
        for _ in 0..3 {
            reactor.wait(Some(Duration::ZERO)).unwrap();
            assert_eq!(reactor.armed, None);
        }
    }

    #[test]
    fn an_interrupt_ends_an_endless_wait() {
        let (mut reactor, interrupter) = Reactor::new().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| interrupter.interrupt().unwrap());
            reactor.wait(Some(Duration::MAX)).unwrap();
        });
        assert_eq!(reactor.armed, Some(Duration::MAX));
    }
}

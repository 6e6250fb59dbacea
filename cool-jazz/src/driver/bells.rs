//! How idle processors sleep, and are woken.

use std::io;

use cool_jazz_io_reactor::{Interrupter, Reactor};
use parking_lot::Mutex;
use sched_policies::Time;

use super::Flag;

/// Where one processor sleeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Bed {
    /// Only one at a time can.
    Reactor,
    Futex(usize),
}

pub(crate) struct Bells {
    flags: Box<[Flag]>,
    reactor: Mutex<Reactor>,
    interrupter: Interrupter,
}

impl Bells {
    pub(crate) fn new(processors: usize) -> io::Result<Bells> {
        let (reactor, interrupter) = Reactor::new()?;
        let flags = (0..processors).map(|_| Flag::default()).collect();
        Ok(Bells { flags, reactor: Mutex::new(reactor), interrupter })
    }

    /// Sleeps until the bell of `bed` is rung, or until `until`. It may return early.
    pub(super) fn sleep(&self, bed: Bed, until: Time) {
        match bed {
            Bed::Futex(p) => drop(self.flags[p].wait(until)),
            Bed::Reactor => {
                let until = (until != Time::NEVER).then(|| until - Time::ZERO);
                self.reactor.lock().wait(until).expect("the reactor's descriptors stay open");
            }
        }
    }

    pub(crate) fn ring(&self, bed: Bed) {
        match bed {
            Bed::Futex(p) => self.flags[p].raise(),
            Bed::Reactor => {
                self.interrupter.interrupt().expect("the reactor's descriptors stay open")
            }
        }
    }
}

//! What a runtime's handles, ports and processors share: the scheduler behind its one lock.

pub(crate) mod current;
mod locked;
pub(crate) mod waker;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::Waker;

use sched_policies::Time;

pub(crate) use self::locked::Locked;
use crate::driver::{Bells, Idle, Works};
use crate::error::StartError;
use crate::scheduler::{Scheduler, Wake};
use crate::sys;
use crate::trace::Tracer;

pub(crate) struct Shared {
    /// The standard mutex is a plain futex. parking_lot's would share a table with users' locks.
    state: Mutex<State>,
    /// Tells this runtime from the other living ones.
    pub(crate) tag: waker::Tag,
    pub(crate) world: World,
    pub(crate) tracer: Tracer,
}

pub(crate) struct State {
    pub(crate) scheduler: Scheduler,
    pub(crate) idle: Idle,
    pub(crate) works: Works,
}

pub(crate) enum World {
    Real(Bells),
    /// The virtual time, in nanoseconds.
    Simulated(AtomicU64),
}

impl Shared {
    pub(crate) fn new(
        scheduler: Scheduler,
        idle: Idle,
        world: World,
    ) -> Result<Arc<Shared>, StartError> {
        let state = Mutex::new(State { scheduler, idle, works: Works::default() });
        let tracer = Tracer::new();
        waker::register(|tag| Shared { state, tag, world, tracer })
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        match &self.world {
            World::Real(_) => sys::now(),
            World::Simulated(nanos) => Time::from_nanos(nanos.load(Relaxed)),
        }
    }

    #[inline]
    pub(crate) fn is_simulated(&self) -> bool {
        matches!(self.world, World::Simulated(_))
    }

    /// The step that the caller is in, if it is one of this runtime's.
    #[inline]
    pub(crate) fn turn(&self) -> Option<current::Turn> {
        current::turn().filter(|turn| turn.tag == self.tag)
    }

    /// What the scheduler keeps in place of `waker`. Cloning a foreign waker runs foreign code,
    /// so this comes before locking, and an unused result is dropped after unlocking.
    #[inline]
    pub(crate) fn wake_for(&self, waker: &Waker) -> Wake {
        match waker::thread_of(waker, self.tag) {
            Some(thread) => Wake::Thread(thread),
            None => Wake::Foreign(waker.clone()),
        }
    }
}

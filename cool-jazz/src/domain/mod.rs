//! What a runtime's handles, ports and kernel threads share: the scheduler behind its one lock.

mod address;
pub(crate) mod current;
mod deferred;
pub(crate) mod dropped_ports;
mod failures;
mod free_ids;
mod handle;
mod hold;
mod locked;
pub(crate) mod preempt_count;
mod real;
mod reentrant_lock;
mod relay;
mod runtimes;
mod simulated;
mod spans;
mod subscriber;
mod threads;
mod timer;
mod waker;
mod work_queues;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};
use std::task::Waker;

use sched_policies::{ThreadId, Time};

pub(crate) use self::address::ThreadAddress;
pub(crate) use self::deferred::STOPS;
pub(crate) use self::dropped_ports::release_ports;
pub use self::handle::Handle;
pub(crate) use self::locked::Locked;
pub(crate) use self::real::{
    Activation, ActivationContext, RealDriver, Refusals, Registry, SHORTEST_USER_TIMER, Settings,
};
pub(crate) use self::reentrant_lock::ReentrantLock;
pub(crate) use self::relay::{RelayId, Relayed};
pub(crate) use self::simulated::{SimulatedDriver, StepRequest};
pub(crate) use self::spans::{in_span, switch_span, within_span};
use self::subscriber::Tracer;
pub(crate) use self::timer::CallbackTimer;
pub(crate) use self::work_queues::WorkId;
use crate::cpu::Processors;
use crate::error::StartError;
use crate::platform::{self, FutexLock};
use crate::scheduler::{Scheduler, Wake};

pub(crate) struct Shared {
    /// Not parking_lot's, whose table is shared with locks that a parked handler may be inside.
    state: FutexLock<SharedState>,
    pub(crate) tag: address::Tag,
    pub(crate) driver: Driver,
    pub(crate) tracer: Tracer,
    has_failures: AtomicBool,
    own: Weak<Shared>,
    /// It is last, so that the tag is released only once all else is gone.
    _registration: runtimes::Registration,
}

pub(crate) struct SharedState {
    pub(crate) scheduler: Scheduler,
    pub(crate) cpus: Processors,
    /// The holder is a destructor, and its panic began before it took the lock.
    is_locked_during_panic: bool,
}

#[expect(clippy::large_enum_variant, reason = "there is one for each runtime")]
pub(crate) enum Driver {
    Real(RealDriver),
    Simulated(SimulatedDriver),
}

impl Shared {
    pub(crate) fn new(
        scheduler: Scheduler,
        cpus: Processors,
        driver: Driver,
    ) -> Result<Arc<Shared>, StartError> {
        crate::reserve::install(
            matches!(&driver, Driver::Real(it) if it.settings.kernel_priority.is_some()),
        );
        let state = SharedState { scheduler, cpus, is_locked_during_panic: false };
        let state = match &driver {
            // Otherwise an ordinary sender that holds it could keep every processor waiting.
            Driver::Real(real) if real.settings.kernel_priority.is_some() => {
                FutexLock::lending_priority(state)
            }
            _ => FutexLock::new(state),
        };
        let tracer = Tracer::new();
        runtimes::register(|registration, own| Shared {
            own,
            state,
            tag: registration.0,
            _registration: registration,
            driver,
            tracer,
            has_failures: AtomicBool::new(false),
        })
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        match &self.driver {
            Driver::Real(_) => platform::now(),
            Driver::Simulated(simulated) => simulated.now(),
        }
    }

    #[inline]
    pub(crate) fn real_driver(&self) -> Option<&RealDriver> {
        match &self.driver {
            Driver::Real(driver) => Some(driver),
            Driver::Simulated(_) => None,
        }
    }

    pub(crate) fn simulated_driver(&self) -> &SimulatedDriver {
        match &self.driver {
            Driver::Simulated(driver) => driver,
            Driver::Real(_) => unreachable!("the runtime is a simulation"),
        }
    }

    #[inline]
    pub(crate) fn is_simulated(&self) -> bool {
        self.real_driver().is_none()
    }

    /// The thread whose step the caller is in, if it is one of this runtime's.
    #[inline]
    pub(crate) fn current_thread(&self) -> Option<ThreadId> {
        current::thread()?.within(self.tag)
    }

    /// The thread that `waker` wakes, if it is one of this runtime's.
    #[inline]
    pub(crate) fn thread_of(&self, waker: &Waker) -> Option<ThreadId> {
        ThreadAddress::of(waker)?.within(self.tag)
    }

    /// What the scheduler keeps in place of `waker`. Cloning a foreign waker runs foreign code,
    /// so this comes before locking, and an unused result is dropped after unlocking.
    #[inline]
    pub(crate) fn wake_for(&self, waker: &Waker) -> Wake {
        self.thread_of(waker).map_or_else(|| Wake::Foreign(waker.clone()), Wake::Thread)
    }
}

#[cfg(test)]
mod tests;

//! The I/O thread: a kernel thread that waits for descriptors while no processor does. It only
//! makes threads ready, and the scheduler then has a handler preempted as for any other wake.
//!
//! A runtime starts it when one of its threads first waits for a descriptor.

use std::io;
use std::sync::Arc;
use std::task::Waker;

use cool_jazz_io_reactor::host::{Events, IoThreadPoller, PollScope, Reactor};
use sched_policies::Time;

use super::helper;
use crate::cpu::Effect;
use crate::critical;
use crate::domain::{Locked, RealDriver, Shared, SharedState, current};
use crate::error::contain;
use crate::scheduler::{PIECE, Scheduler, Tier, Wake};

/// The reactor that polls for the caller, if that is a thread of a real runtime.
pub(crate) fn reactor_of_caller(waker: &Waker) -> Option<io::Result<Reactor>> {
    current::with_runtime(|shared| {
        let (shared, driver, thread) = (shared?, shared?.real_driver()?, shared?.current_thread()?);
        if driver.io_thread.get().is_none()
            && let Err(error) = start(shared, driver)
        {
            let text = format!("cannot start polling for I/O: {error}");
            return Some(Err(io::Error::new(error.kind(), text)));
        }
        let io_thread = driver.io_thread.get().filter(|_| !driver.is_stopping())?;
        let tier = shared.lock().register_io_wait(thread, shared.thread_of(waker) == Some(thread));
        Some(Ok(if tier == Tier::Urgent { io_thread.urgent() } else { &driver.reactor }.clone()))
    })
}

/// Starts the I/O thread, unless that has been done or the runtime has shut down.
fn start(shared: &Arc<Shared>, driver: &RealDriver) -> io::Result<()> {
    critical::run(|| {
        let mut registry = driver.spawner.registry();
        if driver.io_thread.get().is_none() && !driver.is_stopping() {
            let poller = IoThreadPoller::new(&driver.reactor)?;
            helper::start(&mut registry, shared, "jazz-lookout", run)?;
            driver.io_thread.get_or_init(|| poller);
        }
        Ok(())
    })
}

fn run(shared: &Arc<Shared>, driver: &RealDriver) {
    let io_thread = driver.io_thread.wait();
    let (mut events, mut polled) = (Events::default(), PollScope::Nothing);
    loop {
        let mut locked = deliver(shared, &mut events, polled);
        if locked.is_shut_down() {
            return;
        }
        let SharedState { scheduler, cpus, .. } = locked.state();
        let (polls_all, until) = cpus.update_io_thread(|it, idle| it.next_wait(scheduler, idle));
        drop(locked);
        let until = (until != Time::NEVER).then(|| until - Time::ZERO);
        polled = io_thread.wait(polls_all, until, &mut events);
    }
}

/// Tells the scheduler what a poll of the descriptors in `polled` has found, a piece in each hold of
/// the lock. The caller goes on in the last.
pub(super) fn deliver<'a>(
    shared: &'a Shared,
    events: &mut Events,
    polled: PollScope,
) -> Locked<'a> {
    let mut wakers = events.wakers.drain(..);
    while wakers.len() > PIECE {
        let mut locked = shared.lock();
        locked.update_time();
        wake(shared, &mut locked, wakers.by_ref().take(PIECE));
    }
    let mut locked = shared.lock();
    locked.update_time();
    let SharedState { scheduler, cpus, .. } = locked.state();
    if polled == PollScope::All {
        cpus.polling.note_poll(scheduler.now());
        scheduler.clear_unowned_waits_if(|| {
            shared.real_driver().is_some_and(|driver| driver.reactor.is_empty())
        });
    }
    // It may have been meant for the processor that sleeps in the reactor.
    if std::mem::take(&mut events.is_interrupted) && cpus.idle.is_reactor_taken() {
        cpus.owners().0.effects.push(Effect::InterruptReactor);
    }
    wake(shared, scheduler, wakers);
    scheduler.request_resched();
    locked
}

fn wake(shared: &Shared, scheduler: &mut Scheduler, wakers: impl Iterator<Item = Waker>) {
    let changes = scheduler.changes();
    for waker in wakers {
        scheduler.use_wake(shared.thread_of(&waker).map_or(Wake::Foreign(waker), Wake::Thread));
    }
    if scheduler.changes() != changes {
        scheduler.request_immediate_wake();
    }
}

/// Wakes whoever still waits after the shutdown, to turn to another reactor.
pub(super) fn drain_waiters(driver: &RealDriver) {
    let mut events = Events::default();
    driver.reactor.drain_waiters(&mut events);
    events.wakers.into_iter().for_each(|waker| contain(|| waker.wake()));
}

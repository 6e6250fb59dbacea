//! A declared blocking call passes the processor on before it starts, and gets no signal.

use std::time::Duration;

use sched_policies::{ThreadId, Time};

use super::signal_handler;
use crate::cpu::ActivationState;
use crate::domain::{ActivationContext, SharedState, current};
use crate::{critical, platform};

/// A call that is back sooner has not slept.
const SHORTEST_SLEEP: Duration = Duration::from_micros(2);

/// Runs `call`, without a processor if the caller is a step that an activation runs.
pub(crate) fn run<R>(call: impl FnOnce() -> R) -> R {
    current::with_activation(|me| {
        let me = me.filter(|me| me.activation.state() != ActivationState::Blocking);
        let _blocked = me.and_then(|me| Some(Blocked::begin(me, me.shared.current_thread()?)));
        call()
    })
}

struct Blocked<'a> {
    me: &'a ActivationContext,
    thread: ThreadId,
    since: Time,
}

impl<'a> Blocked<'a> {
    fn begin(me: &'a ActivationContext, thread: ThreadId) -> Blocked<'a> {
        let activation = &*me.activation;
        let mut locked = me.shared.lock();
        locked.update_time();
        let since = locked.now();
        if let ActivationState::Owns(p) = activation.state() {
            locked.update_time_if_due(p);
        }
        let SharedState { scheduler, cpus, .. } = locked.state();
        let (owners, idle) = cpus.owners();
        owners.begin_blocking(scheduler, idle, (activation, thread));
        drop(locked);
        // Whoever decided to set a timer before now must not do so after it is cleared.
        me.await_effects();
        activation.cancel_timer();
        activation.cancel_signal_on_return();
        activation.set_boost(false, me.real_driver().kernel_priority());
        Blocked { me, thread, since }
    }
}

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        let activation = &*self.me.activation;
        platform::keeping_errno(|| {
            critical::run(|| {
                let now = platform::now();
                if now - self.since >= SHORTEST_SLEEP {
                    activation.after_own_sleep();
                }
                let mut locked = self.me.shared.lock();
                // A section that has waited inside the call came back with a processor.
                if activation.change(ActivationState::Blocking, ActivationState::OnLoan) {
                    let SharedState { scheduler, cpus, .. } = locked.state();
                    scheduler.set_time(now.max(scheduler.now()));
                    let (owners, idle) = cpus.owners();
                    owners.end_blocking(scheduler, idle, (activation, self.thread));
                }
                drop(locked);
                match activation.state() {
                    ActivationState::Owns(_) => self.me.settle(),
                    _ => signal_handler::wait_until_runnable(self.me),
                }
            })
        });
    }
}

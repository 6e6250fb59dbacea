//! A declared blocking call passes the processor on before it starts, and gets no signal.

use std::marker::PhantomData;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use super::signal_handler;
use crate::cpu::ActivationState;
use crate::domain::{ActivationContext, SharedState, current};
use crate::{critical, platform};

/// A call that is back sooner has not slept.
const SHORTEST_SLEEP: Duration = Duration::from_micros(2);

/// While this lives, the step that made it has no processor. It stays on its kernel thread.
#[derive(Debug)]
pub(crate) struct Blocked {
    thread: ThreadId,
    since: Time,
    stays: PhantomData<*const ()>,
}

impl Blocked {
    /// `None` unless the caller is a step that an activation runs, outside another such call.
    pub(crate) fn begin() -> Option<Blocked> {
        current::with_activation(|me| {
            let me = me.filter(|me| me.activation.state() != ActivationState::Blocking)?;
            Some(Blocked::begin_at(me, me.shared.current_thread()?))
        })
    }

    fn begin_at(me: &ActivationContext, thread: ThreadId) -> Blocked {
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
        Blocked { thread, since, stays: PhantomData }
    }

    fn end(&self, me: &ActivationContext) {
        let activation = &*me.activation;
        platform::keeping_errno(|| {
            critical::run(|| {
                let now = platform::now();
                if now - self.since >= SHORTEST_SLEEP {
                    activation.after_own_sleep();
                }
                let mut locked = me.shared.lock();
                // A section that has waited inside the call came back with a processor.
                if activation.change(ActivationState::Blocking, ActivationState::OnLoan) {
                    let SharedState { scheduler, cpus, .. } = locked.state();
                    scheduler.set_time(now.max(scheduler.now()));
                    let (owners, idle) = cpus.owners();
                    owners.end_blocking(scheduler, idle, (activation, self.thread));
                }
                drop(locked);
                match activation.state() {
                    ActivationState::Owns(_) => me.settle(),
                    _ => signal_handler::wait_until_runnable(me),
                }
            })
        });
    }
}

impl Drop for Blocked {
    fn drop(&mut self) {
        current::with_activation(|me| {
            me.filter(|me| me.shared.current_thread() == Some(self.thread))
                .inspect(|me| self.end(me));
        });
    }
}

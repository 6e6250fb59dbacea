//! A declared blocking call passes the processor on before it starts, and gets no signal.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use sched_policies::ThreadId;

use super::signal_handler;
use crate::cpu::ActivationState;
use crate::critical;
use crate::domain::{ActivationContext, SharedState, current};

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
}

impl<'a> Blocked<'a> {
    fn begin(me: &'a ActivationContext, thread: ThreadId) -> Blocked<'a> {
        let activation = &*me.activation;
        let mut locked = me.shared.lock();
        let state = activation.set(ActivationState::Blocking);
        let may_fire = activation.clear_timer() || activation.arming.load(SeqCst) > 0;
        locked.block(thread, activation.id, true);
        if let ActivationState::Owns(p) = state {
            locked.update_time_if_due(p);
            let SharedState { scheduler, cpus, .. } = locked.state();
            let (owners, idle) = cpus.owners();
            owners.reassign(scheduler, idle, p, false);
        }
        drop(locked);
        if may_fire {
            // Whoever decided to set the timer before now must not do so after it is cleared.
            while activation.arming.load(SeqCst) > 0 {
                // Yielding would not let a kernel thread of lower priority run.
                std::thread::sleep(Duration::from_micros(20));
            }
            activation.set_timer();
        }
        activation.cancel_signal_on_return();
        Blocked { me, thread }
    }
}

impl Drop for Blocked<'_> {
    fn drop(&mut self) {
        let activation = &*self.me.activation;
        crate::platform::keeping_errno(|| {
            critical::run(|| {
                let mut locked = self.me.shared.lock();
                // A section that has waited inside the call came back with a processor.
                if activation.change(ActivationState::Blocking, ActivationState::OnLoan) {
                    activation.loan_end.store(0, Relaxed);
                    locked.update_time();
                    let SharedState { scheduler, cpus, .. } = locked.state();
                    scheduler.unblock(self.thread);
                    let (owners, idle) = cpus.owners();
                    if let Some(p) = owners.take_idle(scheduler, idle) {
                        owners.reassign(scheduler, idle, p, true);
                    }
                }
                drop(locked);
                match activation.state() {
                    ActivationState::Owns(p) => self.me.set_affinity_for(p),
                    _ => signal_handler::handle_preemption(self.me, false),
                }
            })
        });
    }
}

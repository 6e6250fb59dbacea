//! A declared blocking call passes the processor on before it starts, and gets no signal.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use sched_policies::ThreadId;

use super::activation::Standing;
use super::{Me, upcall};
use crate::critical;
use crate::domain::{SharedState, current};

/// Runs `call`, without a processor if the caller is a step that an activation runs.
pub(crate) fn run<R>(call: impl FnOnce() -> R) -> R {
    current::with_activation(|me| {
        let me = me.filter(|me| me.activation.standing() != Standing::Blocking);
        let _blocked = me.and_then(|me| Some(Blocked::begin(me, me.shared.current_thread()?)));
        call()
    })
}

struct Blocked<'a> {
    me: &'a Me,
    thread: ThreadId,
}

impl<'a> Blocked<'a> {
    fn begin(me: &'a Me, thread: ThreadId) -> Blocked<'a> {
        let (crew, activation) = (me.crew(), &*me.activation);
        let mut locked = me.shared.lock();
        let standing = activation.set(Standing::Blocking);
        let may_ring = activation.forget_timer() || activation.arming.load(SeqCst) > 0;
        locked.block(thread, activation.host, true);
        if let Standing::Holds(p) = standing {
            locked.catch_up(p);
            let SharedState { scheduler, roster, .. } = locked.state();
            roster.place(scheduler, crew, p, false);
        }
        drop(locked);
        if may_ring {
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
        let (crew, activation) = (self.me.crew(), &*self.me.activation);
        crate::platform::keeping_errno(|| {
            critical::run(|| {
                let mut locked = self.me.shared.lock();
                // A section that has waited inside the call came back with a processor.
                if activation.change(Standing::Blocking, Standing::OnLoan) {
                    activation.loan_end.store(0, Relaxed);
                    locked.tell_time();
                    let SharedState { scheduler, roster, .. } = locked.state();
                    scheduler.unblock(self.thread);
                    if let Some(p) = roster.take_idle(scheduler, crew) {
                        roster.place(scheduler, crew, p, true);
                    }
                }
                drop(locked);
                match activation.standing() {
                    Standing::Holds(p) => self.me.take_place(p),
                    _ => upcall::answer(self.me, false),
                }
            })
        });
    }
}

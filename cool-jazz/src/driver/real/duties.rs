use std::sync::atomic::Ordering::SeqCst;

use sched_policies::Time;

use super::Crew;
use super::activation::Standing;
use crate::scheduler::Host;

/// A system call that a decision needs.
#[derive(Clone, Copy)]
pub(super) enum Duty {
    /// Counted in the activation's `arming` until it is done.
    SetTimer(Host),
    /// Completes a promise of processor `p`. If the giver is leaving its CPU, the taker gets that.
    HandOver {
        to: Host,
        p: usize,
        is_leaving: bool,
    },
    Ring(Host),
    InterruptReactor,
    RingLookout(Time),
    WakeWatchdog,
}

/// Duties to perform once the lock is released. There is no allocation on this path.
#[derive(Clone, Copy, Default)]
pub(crate) struct Duties {
    list: [Option<Duty>; 6],
    len: usize,
}

impl Duties {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.len == 0
    }

    pub(super) fn push(&mut self, duty: Duty, crew: &Crew) {
        if let Duty::SetTimer(host) = duty {
            crew.activation(host).arming.fetch_add(1, SeqCst);
        }
        if self.len == self.list.len() {
            return duty.perform(crew);
        }
        self.list[self.len] = Some(duty);
        self.len += 1;
    }

    /// Timers come first, since a kernel thread that is woken may take the caller's CPU at once.
    pub(crate) fn perform(&self, crew: &Crew) {
        let duties = || self.list[..self.len].iter().flatten();
        let is_timer = |duty: &&Duty| matches!(duty, Duty::SetTimer(_));
        let in_order = duties().filter(is_timer).chain(duties().filter(|duty| !is_timer(duty)));
        in_order.for_each(|duty| duty.perform(crew));
    }
}

impl Duty {
    fn perform(self, crew: &Crew) {
        match self {
            Duty::SetTimer(host) => {
                crew.activation(host).set_timer();
                crew.activation(host).arming.fetch_sub(1, SeqCst);
            }
            Duty::HandOver { to, p, is_leaving } => {
                let taker = crew.activation(to);
                match crew.pinned_cpu(p) {
                    // It has not waited any longer.
                    _ if taker.standing() != Standing::Promised(p) => return,
                    Some(cpu) => taker.confine(cpu),
                    None if is_leaving => taker.draw_here(),
                    None => {}
                }
                let _ = taker.change(Standing::Promised(p), Standing::Holds(p));
                taker.bell.raise();
            }
            Duty::Ring(host) => crew.activation(host).bell.raise(),
            Duty::InterruptReactor => crew.reactor.interrupt(),
            Duty::RingLookout(by) => crew.ring_lookout(by),
            Duty::WakeWatchdog => crew.watchdog_bell.raise(),
        }
    }
}

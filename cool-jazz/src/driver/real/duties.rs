use std::sync::atomic::Ordering::SeqCst;

use sched_policies::Time;

use super::Crew;
use super::activation::Standing;
use crate::scheduler::Host;

/// A system call that a decision needs.
#[derive(Clone, Copy, Debug, PartialEq)]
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
    SettleLookout,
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

    pub(crate) fn perform(&self, crew: &Crew) {
        self.in_order().for_each(|duty| duty.perform(crew));
    }

    /// What could end a step comes before what could start one, since a kernel thread that is woken
    /// may take the caller's CPU at once, and compute.
    fn in_order(&self) -> impl Iterator<Item = Duty> {
        let turn_of = |duty: &Duty| match duty {
            Duty::SetTimer(_) => 0,
            Duty::SettleLookout | Duty::RingLookout(_) => 1,
            _ => 2,
        };
        let duties = self.list[..self.len].iter().flatten().copied();
        (0..3).flat_map(move |turn| duties.clone().filter(move |duty| turn_of(duty) == turn))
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
                    Some(cpu) => taker.set_affinity(cpu),
                    None if is_leaving => taker.draw_here(),
                    None => {}
                }
                let _ = taker.change(Standing::Promised(p), Standing::Holds(p));
                taker.parker.unpark();
            }
            Duty::Ring(host) => crew.activation(host).parker.unpark(),
            Duty::InterruptReactor => crew.reactor.interrupt(),
            Duty::RingLookout(by) => crew.ring_lookout(by),
            Duty::SettleLookout => drop(crew.lookout.get().inspect(|lookout| lookout.settle())),
            Duty::WakeWatchdog => crew.watchdog_parker.unpark(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Duty::*;
    use super::*;

    #[test]
    fn timers_and_the_lookout_are_seen_to_before_a_processor_is_woken() {
        let host = Host::new(0);
        let hand_over = HandOver { to: host, p: 0, is_leaving: false };
        let (ring, settle) = (RingLookout(Time::ZERO), SettleLookout);
        let list = [hand_over, InterruptReactor, settle, Ring(host), ring, SetTimer(host)];
        let duties = Duties { list: list.map(Some), len: list.len() };
        assert_eq!(
            duties.in_order().collect::<Vec<_>>(),
            [SetTimer(host), settle, ring, hand_over, InterruptReactor, Ring(host)]
        );
    }
}

//! The processor hand-over. The words and their operations are the driver's; each function here
//! makes the calls that the one it names makes, without the system calls between them.

#[path = "../cpu/deadline.rs"]
mod deadline;
#[path = "../cpu/pending_effects.rs"]
mod pending_effects;
#[path = "../cpu/state.rs"]
mod state;

use std::sync::Arc;

use loom::sync::Mutex;
use sched_policies::Time;

use self::deadline::{ArmedDeadline, Deadline};
use self::pending_effects::PendingEffects;
use self::state::ActivationState::{OnLoan, Owns, Parked, Yielding};
use self::state::{ActivationState, AtomicActivationState};
use super::atomic::{AtomicU32, AtomicU64, fence};
use super::wake::{Parker, parker};
use super::{outcomes, spawn};

const P: usize = 3;

struct ModelActivation {
    state: AtomicActivationState,
    parker: Parker,
    pending_effects: PendingEffects,
    is_pinned: Mutex<bool>,
}

impl ModelActivation {
    fn new(state: ActivationState) -> ModelActivation {
        let state = AtomicActivationState::new(state);
        state.get();
        let pending_effects = PendingEffects::new();
        pending_effects.is_empty();
        ModelActivation { state, parker: parker(), pending_effects, is_pinned: Mutex::new(false) }
    }

    /// `signal_handler::yield_to_standby`, whose wait may end at any moment.
    fn yield_to_standby(&self) {
        if self.state.change(Owns(P), Yielding(P)) {
            let _ = self.state.change(Yielding(P), Owns(P));
        }
    }

    /// `Owners::reassign`, and then `Effect::Wake`. True if that has pinned it.
    fn be_given(&self) -> bool {
        if self.state.change(OnLoan, Owns(P)) {
            return false;
        }
        self.pending_effects.add();
        let may_pin = self.state.set(Owns(P)) != OnLoan;
        self.complete_wake(may_pin)
    }

    /// `Owners::lend`, and then `Effect::Wake`. True if that has pinned it.
    fn be_lent(&self) -> bool {
        self.pending_effects.add();
        self.complete_wake(self.state.change(Parked, OnLoan))
    }

    fn complete_wake(&self, mut may_pin: bool) -> bool {
        self.pending_effects.complete(|is_awaited| {
            may_pin &= is_awaited;
            *self.is_pinned.lock().unwrap() |= may_pin;
        });
        self.parker.unpark();
        may_pin
    }

    /// `signal_handler::sleep`, which `times_out` at once or never, and then `settle`.
    fn park(&self, times_out: bool) {
        while self.state.get() == Parked {
            match times_out {
                true => _ = self.state.change(Parked, OnLoan),
                false => _ = self.parker.park_until(Time::NEVER),
            }
        }
        while !self.pending_effects.is_empty() {
            loom::thread::yield_now();
        }
        *self.is_pinned.lock().unwrap() = false;
    }
}

#[test]
fn an_owner_that_stops_yielding_is_never_taken_for_parked_while_it_runs() {
    let is_parked = outcomes(None, || {
        let owner = Arc::new(ModelActivation::new(Owns(P)));
        let standby = spawn(&owner, |owner| owner.state.revoke(OnLoan));
        owner.yield_to_standby();
        let parks = owner.state.get() == Parked;
        let believed = standby.join().unwrap();
        assert!(believed == owner.state.get(), "it has kept its processor");
        assert_eq!(believed == Parked, parks, "nobody is going to stop it");
        parks
    });
    assert_eq!(is_parked, [false, true]);
}

#[test]
fn a_parked_handler_is_woken_and_never_runs_pinned_whether_or_not_it_takes_a_loan_meanwhile() {
    for wake in [ModelActivation::be_given, ModelActivation::be_lent] {
        for (times_out, expected) in [(false, &[true][..]), (true, &[false, true])] {
            let was_pinned = outcomes(None, move || {
                let parked = Arc::new(ModelActivation::new(Parked));
                let waker = spawn(&parked, wake);
                parked.park(times_out);
                let was_pinned = waker.join().unwrap();
                assert!(!*parked.is_pinned.lock().unwrap());
                was_pinned
            });
            assert_eq!(was_pinned, expected);
        }
    }
}

#[test]
fn a_handler_that_abandons_its_effects_is_not_pinned_afterwards() {
    let was_pinned = outcomes(None, || {
        let woken = Arc::new(ModelActivation::new(Owns(P)));
        woken.pending_effects.add();
        let waker = spawn(&woken, |woken| woken.complete_wake(true));
        while !woken.pending_effects.abandon() {
            loom::thread::yield_now();
        }
        *woken.is_pinned.lock().unwrap() = false;
        let was_pinned = waker.join().unwrap();
        assert!(!*woken.is_pinned.lock().unwrap() && woken.pending_effects.is_empty());
        was_pinned
    });
    assert_eq!(was_pinned, [false, true]);
}

#[test]
fn a_victim_keeps_a_processor_that_comes_back_as_it_is_stopped() {
    let has_parked = outcomes(None, || {
        let victim = Arc::new(ModelActivation::new(OnLoan));
        let old_owner = spawn(&victim, ModelActivation::be_given);
        let has_parked = victim.state.change(OnLoan, Parked);
        victim.park(false);
        assert_eq!(old_owner.join().unwrap(), has_parked);
        assert!(victim.state.get() == Owns(P) && !*victim.is_pinned.lock().unwrap());
        has_parked
    });
    assert_eq!(has_parked, [false, true]);
}

struct ModelProcessor {
    due: Deadline,
    armed: ArmedDeadline,
    /// When the kernel's timer will fire.
    timer: Mutex<Time>,
}

impl ModelProcessor {
    fn new() -> Arc<ModelProcessor> {
        Arc::new(ModelProcessor {
            due: Deadline::never(),
            armed: ArmedDeadline::none(),
            timer: Mutex::new(Time::NEVER),
        })
    }

    /// `Activation::arm`. True if it has set the timer.
    fn arm(&self, at: Time) -> bool {
        let must_set = self.armed.move_earlier(at);
        if must_set {
            self.set_timer();
        }
        must_set
    }

    fn set_timer(&self) {
        self.armed.apply(|at| *self.timer.lock().unwrap() = at);
    }

    /// `Owners::publish`, and then `Effect::Standby`.
    fn publish(&self, due: Time) -> bool {
        self.due.set(due);
        deadline::complete_publishing();
        self.arm(due)
    }

    fn fires_at(&self) -> Time {
        *self.timer.lock().unwrap()
    }
}

#[test]
fn a_time_that_is_published_as_the_standby_wakes_for_an_older_one_gets_its_timer() {
    let due = Time::from_nanos(20);
    let was_set_by_publisher = outcomes(None, move || {
        let processor = ModelProcessor::new();
        assert!(processor.armed.move_earlier(Time::from_nanos(10)));
        let publisher = spawn(&processor, move |processor| processor.publish(due));
        // `standby::serve`.
        processor.armed.clear();
        processor.arm(processor.due.get());
        let has_set = publisher.join().unwrap();
        assert_eq!(processor.fires_at(), due);
        has_set
    });
    assert_eq!(was_set_by_publisher, [false, true]);
}

#[test]
fn a_slow_setter_does_not_undo_an_earlier_time() {
    let (early, late) = (Time::from_nanos(10), Time::from_nanos(20));
    let times = outcomes(Some(2), move || {
        let processor = ModelProcessor::new();
        // `Owners::disarm` leaves such a system call too.
        let setters = [
            spawn(&processor, ModelProcessor::set_timer),
            spawn(&processor, move |it| _ = it.arm(late)),
        ];
        processor.publish(early);
        setters.into_iter().for_each(|setter| setter.join().unwrap());
        processor.fires_at()
    });
    assert_eq!(times, [early]);
}

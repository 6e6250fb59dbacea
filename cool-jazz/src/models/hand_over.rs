//! The processor hand-over. The words and their operations are the driver's; each function here
//! makes the calls that the one it names makes, without the system calls between them.

#[path = "../cpu/deadline.rs"]
mod deadline;
#[path = "../cpu/state.rs"]
mod state;

use std::sync::Arc;

use loom::sync::Mutex;
use sched_policies::Time;

use self::deadline::{ArmedDeadline, PreemptDeadline};
use self::state::ActivationState::{InSyscall, OnLoan, Owns, Parked, Promised, Spare};
use self::state::{ActivationState, AtomicActivationState};
use super::atomic::{AtomicU32, AtomicU64, fence};
use super::wake::{Parker, parker};
use super::{outcomes, spawn};

const P: usize = 3;

struct ModelActivation {
    state: AtomicActivationState,
    parker: Parker,
}

impl ModelActivation {
    fn new(state: ActivationState) -> ModelActivation {
        let state = AtomicActivationState::new(state);
        state.get();
        ModelActivation { state, parker: parker() }
    }

    /// `signal_handler::pass_to_spare`.
    fn pass_to_spare(&self, spare: &ModelActivation) {
        if self.state.change(Owns(P), Parked) {
            spare.state.set(Owns(P));
            spare.parker.unpark();
        }
    }

    /// `Watchdog::retake`.
    fn retake(&self, new_owner: &ModelActivation) {
        if self.state.change(Owns(P), InSyscall) {
            new_owner.be_given();
        }
    }

    /// `Owners::hand_over`, and then `Effect::HandOver`. True if it went by a promise.
    fn be_given(&self) -> bool {
        let is_promised = self.state.offer(P);
        if is_promised {
            let _ = self.state.change(Promised(P), Owns(P));
            self.parker.unpark();
        }
        is_promised
    }

    /// `signal_handler::wait_until_runnable` and `park`, up to the end of one loan.
    fn take_a_loan(&self) {
        let _ = self.state.change(InSyscall, Parked);
        let _ = self.state.change(Parked, OnLoan);
        let _ = self.state.change(OnLoan, Parked);
    }

    /// `RunLoop::wait_for_processor`, and `park` with no timeout to save it.
    fn await_processor(&self) {
        while self.state.get() != Owns(P) {
            self.parker.park_until(Time::NEVER);
        }
    }
}

fn the_one_owner(all: &[ModelActivation]) -> usize {
    let owns = |&index: &usize| matches!(all[index].state.get(), Owns(_) | Promised(_));
    let owners: Vec<_> = (0..all.len()).filter(owns).collect();
    assert_eq!(owners.len(), 1, "the owners are {owners:?}");
    owners[0]
}

#[test]
fn the_signal_handler_and_the_watchdog_never_both_pass_a_processor_on() {
    let owners = outcomes(None, || {
        let all = Arc::new([Owns(P), Spare, Parked].map(ModelActivation::new));
        let watchdog = spawn(&all, |[owner, _, chosen]| owner.retake(chosen));
        let chosen = spawn(&all, |[.., chosen]| chosen.take_a_loan());
        let [owner, spare, _] = &*all;
        owner.pass_to_spare(spare);
        owner.take_a_loan();
        [watchdog, chosen].into_iter().for_each(|it| it.join().unwrap());
        the_one_owner(&*all)
    });
    assert_eq!(owners, [1, 2]);
}

#[test]
fn a_processor_reaches_a_parked_handler_at_any_point_of_its_loan() {
    let was_promised = outcomes(None, || {
        let new_owner = Arc::new(ModelActivation::new(Parked));
        let old_owner = spawn(&new_owner, ModelActivation::be_given);
        new_owner.take_a_loan();
        new_owner.await_processor();
        old_owner.join().unwrap()
    });
    assert_eq!(was_promised, [false, true]);
}

#[test]
fn one_that_runs_on_a_loan_is_never_made_to_wait_for_the_old_owner() {
    let was_running = outcomes(None, || {
        let new_owner = Arc::new(ModelActivation::new(Parked));
        let old_owner = spawn(&new_owner, |new_owner| new_owner.state.offer(P));
        let is_running = new_owner.state.change(Parked, OnLoan);
        assert_ne!(old_owner.join().unwrap(), is_running);
        is_running
    });
    assert_eq!(was_running, [false, true]);
}

#[test]
fn a_late_hand_over_does_not_give_again_what_has_been_taken_and_passed_on() {
    let owners = outcomes(None, || {
        let all = Arc::new([Parked, Spare].map(ModelActivation::new));
        let old_owner = spawn(&all, |[new_owner, _]| new_owner.be_given());
        let [new_owner, spare] = &*all;
        let _ = new_owner.state.change(Promised(P), Owns(P));
        new_owner.pass_to_spare(spare);
        old_owner.join().unwrap();
        the_one_owner(&*all)
    });
    assert_eq!(owners, [0, 1]);
}

struct ModelProcessor {
    due: PreemptDeadline,
    armed: ArmedDeadline,
    /// When the kernel's timer will fire.
    timer: Mutex<Time>,
}

impl ModelProcessor {
    fn new() -> Arc<ModelProcessor> {
        Arc::new(ModelProcessor {
            due: PreemptDeadline::never(),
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

    /// `Owners::publish`, and then `Effect::SetTimer`.
    fn publish(&self, due: Time) -> bool {
        self.due.publish(due);
        self.arm(due)
    }

    fn fires_at(&self) -> Time {
        *self.timer.lock().unwrap()
    }
}

#[test]
fn a_time_that_is_published_as_an_older_signal_is_handled_gets_its_timer() {
    let due = Time::from_nanos(20);
    let was_set_by_publisher = outcomes(None, move || {
        let processor = ModelProcessor::new();
        assert!(processor.armed.move_earlier(Time::from_nanos(10)));
        let publisher = spawn(&processor, move |processor| processor.publish(due));
        // `signal_handler::on_signal`.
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

//! The processor hand-over. The words and their operations are the driver's; each function here
//! makes the calls that the one it names makes, without the system calls between them.

#[path = "../driver/real/standing.rs"]
mod standing;
#[path = "../driver/real/wish.rs"]
mod wish;

use std::sync::Arc;

use loom::sync::Mutex;
use sched_policies::Time;

use self::standing::Standing::{Adrift, Holds, OnLoan, Parked, Promised, Spare};
use self::standing::{AtomicStanding, Standing};
use self::wish::{Due, Wish};
use super::atomic::{AtomicU32, AtomicU64, fence};
use super::wake::{Parker, parker};
use super::{outcomes, spawn};

const P: usize = 3;

struct Activation {
    standing: AtomicStanding,
    parker: Parker,
}

impl Activation {
    fn new(standing: Standing) -> Activation {
        let standing = AtomicStanding::new(standing);
        standing.get();
        Activation { standing, parker: parker() }
    }

    /// `upcall::give_up`.
    fn give_up(&self, spare: &Activation) {
        if self.standing.change(Holds(P), Parked) {
            spare.standing.set(Holds(P));
            spare.parker.unpark();
        }
    }

    /// `Watchdog::relieve`.
    fn relieve(&self, taker: &Activation) {
        if self.standing.change(Holds(P), Adrift) {
            taker.be_given();
        }
    }

    /// `Roster::pass_on`, and then `Duty::HandOver`. True if it went by a promise.
    fn be_given(&self) -> bool {
        let is_promised = self.standing.offer(P);
        if is_promised {
            let _ = self.standing.change(Promised(P), Holds(P));
            self.parker.unpark();
        }
        is_promised
    }

    /// `upcall::await_leave_to_run` and `park`, up to the end of one loan.
    fn take_a_loan(&self) {
        let _ = self.standing.change(Adrift, Parked);
        let _ = self.standing.change(Parked, OnLoan);
        let _ = self.standing.change(OnLoan, Parked);
    }

    /// `Loop::rest`, and `park` with no timeout to save it.
    fn await_processor(&self) {
        while self.standing.get() != Holds(P) {
            self.parker.park_until(Time::NEVER);
        }
    }
}

fn the_one_holder(all: &[Activation]) -> usize {
    let holds = |&index: &usize| matches!(all[index].standing.get(), Holds(_) | Promised(_));
    let holders: Vec<_> = (0..all.len()).filter(holds).collect();
    assert_eq!(holders.len(), 1, "the holders are {holders:?}");
    holders[0]
}

#[test]
fn the_signal_handler_and_the_watchdog_never_both_pass_a_processor_on() {
    let holders = outcomes(None, || {
        let all = Arc::new([Holds(P), Spare, Parked].map(Activation::new));
        let watchdog = spawn(&all, |[holder, _, chosen]| holder.relieve(chosen));
        let chosen = spawn(&all, |[.., chosen]| chosen.take_a_loan());
        let [holder, spare, _] = &*all;
        holder.give_up(spare);
        holder.take_a_loan();
        [watchdog, chosen].into_iter().for_each(|it| it.join().unwrap());
        the_one_holder(&*all)
    });
    assert_eq!(holders, [1, 2]);
}

#[test]
fn a_processor_reaches_a_parked_handler_at_any_point_of_its_loan() {
    let was_promised = outcomes(None, || {
        let taker = Arc::new(Activation::new(Parked));
        let giver = spawn(&taker, Activation::be_given);
        taker.take_a_loan();
        taker.await_processor();
        giver.join().unwrap()
    });
    assert_eq!(was_promised, [false, true]);
}

#[test]
fn one_that_runs_on_a_loan_is_never_made_to_wait_for_its_giver() {
    let was_running = outcomes(None, || {
        let taker = Arc::new(Activation::new(Parked));
        let giver = spawn(&taker, |taker| taker.standing.offer(P));
        let is_running = taker.standing.change(Parked, OnLoan);
        assert_ne!(giver.join().unwrap(), is_running);
        is_running
    });
    assert_eq!(was_running, [false, true]);
}

#[test]
fn a_late_giver_does_not_give_again_what_its_taker_has_taken_and_passed_on() {
    let holders = outcomes(None, || {
        let all = Arc::new([Parked, Spare].map(Activation::new));
        let giver = spawn(&all, |[taker, _]| taker.be_given());
        let [taker, spare] = &*all;
        let _ = taker.standing.change(Promised(P), Holds(P));
        taker.give_up(spare);
        giver.join().unwrap();
        the_one_holder(&*all)
    });
    assert_eq!(holders, [0, 1]);
}

struct Lane {
    due: Due,
    wish: Wish,
    /// When the kernel will ring.
    timer: Mutex<Time>,
}

impl Lane {
    fn new() -> Arc<Lane> {
        Arc::new(Lane { due: Due::never(), wish: Wish::none(), timer: Mutex::new(Time::NEVER) })
    }

    /// `Activation::arm`. True if it has set the timer.
    fn arm(&self, at: Time) -> bool {
        let is_owed = self.wish.want(at);
        if is_owed {
            self.set_timer();
        }
        is_owed
    }

    fn set_timer(&self) {
        self.wish.fulfil(|at| *self.timer.lock().unwrap() = at);
    }

    /// `Roster::publish`, and then `Duty::SetTimer`.
    fn publish(&self, due: Time) -> bool {
        self.due.announce(due);
        self.arm(due)
    }

    fn rings_at(&self) -> Time {
        *self.timer.lock().unwrap()
    }
}

#[test]
fn a_time_that_is_published_as_an_older_signal_is_handled_gets_its_timer() {
    let due = Time::from_nanos(20);
    let was_set_by_publisher = outcomes(None, move || {
        let lane = Lane::new();
        assert!(lane.wish.want(Time::from_nanos(10)));
        let publisher = spawn(&lane, move |lane| lane.publish(due));
        // `upcall::on_signal`.
        lane.wish.forget();
        lane.arm(lane.due.get());
        let has_set = publisher.join().unwrap();
        assert_eq!(lane.rings_at(), due);
        has_set
    });
    assert_eq!(was_set_by_publisher, [false, true]);
}

#[test]
fn a_slow_setter_does_not_undo_an_earlier_time() {
    let (early, late) = (Time::from_nanos(10), Time::from_nanos(20));
    let times = outcomes(Some(2), move || {
        let lane = Lane::new();
        // `Roster::disarm` leaves such a duty too.
        let setters = [spawn(&lane, Lane::set_timer), spawn(&lane, move |it| _ = it.arm(late))];
        lane.publish(early);
        setters.into_iter().for_each(|setter| setter.join().unwrap());
        lane.rings_at()
    });
    assert_eq!(times, [early]);
}

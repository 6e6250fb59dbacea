use std::backtrace::Backtrace;
use std::cell::{Cell, RefCell};
use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::rc::Rc;

use super::super::Resumed::{Finished, Suspended};
use super::super::{Coroutine, Stack, suspend};
use super::{coroutine, in_child};

#[derive(Clone, Default)]
struct Log(Rc<RefCell<Vec<&'static str>>>);

impl Log {
    fn add(&self, entry: &'static str) {
        self.0.borrow_mut().push(entry);
    }
}

struct OnDrop<F: FnMut()>(F);

impl<F: FnMut()> Drop for OnDrop<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}

#[test]
fn locals_survive_switches_on_both_sides() {
    fn churn(seed: u64, mut pause: impl FnMut()) -> ([u64; 12], [f64; 12]) {
        let (mut whole, mut real) = black_box(([seed; 12], [seed as f64; 12]));
        for _ in 0..100 {
            for i in 0..12 {
                whole[i] = whole[i].wrapping_mul(31).wrapping_add(whole[(i + 1) % 12]);
                real[i] = real[i] * 0.5 + real[(i + 5) % 12] * 0.25 + i as f64;
            }
            pause();
        }
        (whole, real)
    }
    let mut inner = coroutine(|| assert_eq!(churn(1, suspend), churn(1, || ())));
    assert_eq!(churn(2, || assert_eq!(inner.resume(), Suspended)), churn(2, || ()));
    assert_eq!(inner.resume(), Finished);
}

#[test]
fn suspend_leaves_only_the_innermost() {
    let log = Log::default();
    let (outer_log, inner_log) = (log.clone(), log.clone());
    let mut outer = coroutine(move || {
        let mut inner = coroutine(move || {
            inner_log.add("inner starts");
            suspend();
            inner_log.add("inner ends");
        });
        assert_eq!(inner.resume(), Suspended);
        outer_log.add("outer suspends");
        suspend();
        assert_eq!(inner.resume(), Finished);
    });
    log.add("made");
    assert_eq!(outer.resume(), Suspended);
    log.add("between");
    assert_eq!(outer.resume(), Finished);
    assert_eq!(
        *log.0.borrow(),
        ["made", "inner starts", "outer suspends", "between", "inner ends"]
    );
}

#[test]
fn a_suspended_coroutine_may_move_and_change_resumer() {
    let mut traveller = coroutine(|| (0..2).for_each(|_| suspend()));
    assert_eq!(traveller.resume(), Suspended);
    let mut host = coroutine(move || {
        assert_eq!(traveller.resume(), Suspended);
        assert_eq!(traveller.resume(), Finished);
    });
    assert_eq!(host.resume(), Finished);
}

#[test]
fn a_panic_unwinds_each_stack_and_reaches_the_resumer() {
    let log = Log::default();
    let (outer_log, inner_log) = (log.clone(), log.clone());
    let mut outer = coroutine(move || {
        let _guard = OnDrop(|| outer_log.add("outer"));
        coroutine(move || {
            let _guard = OnDrop(|| inner_log.add("inner"));
            panic_any(42_u32);
        })
        .resume();
    });
    let panic = catch_unwind(AssertUnwindSafe(|| outer.resume())).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&42_u32));
    assert_eq!(*log.0.borrow(), ["inner", "outer"]);
    assert!(!std::thread::panicking());
    assert!(catch_unwind(AssertUnwindSafe(|| outer.resume())).is_err(), "it has finished");
    assert!(catch_unwind(suspend).is_err(), "no coroutine is running");
}

#[test]
fn one_may_panic_while_another_is_suspended_in_its_unwinding() {
    let mut first = coroutine(|| {
        let _guard = OnDrop(suspend);
        panic_any(1_u32);
    });
    let mut second = coroutine(|| panic_any(2_u32));
    assert_eq!(first.resume(), Suspended);
    for (coroutine, expected) in [(&mut second, 2_u32), (&mut first, 1)] {
        let panic = catch_unwind(AssertUnwindSafe(|| coroutine.resume())).unwrap_err();
        assert_eq!(panic.downcast_ref(), Some(&expected));
    }
    assert!(!std::thread::panicking());
}

#[test]
fn the_smallest_stack_has_room_to_print_a_backtrace() {
    in_child(|| {
        let body = || eprintln!("{}", Backtrace::force_capture());
        assert_eq!(Coroutine::new(Stack::new(0).unwrap(), "tiny".into(), body).resume(), Finished);
    })
    .passed();
}

#[test]
#[should_panic = "a finished coroutine was resumed"]
fn resuming_a_finished_coroutine_panics() {
    let mut done = coroutine(|| ());
    assert_eq!(done.resume(), Finished);
    done.resume();
}

#[test]
#[should_panic = "outside a coroutine"]
fn suspending_outside_a_coroutine_panics() {
    suspend();
}

#[test]
fn a_backtrace_crosses_into_the_present_resumers() {
    #[inline(never)]
    fn first_resumer(coroutine: &mut Coroutine) {
        assert_eq!(coroutine.resume(), Suspended);
    }
    #[inline(never)]
    fn second_resumer(coroutine: &mut Coroutine) {
        assert_eq!(coroutine.resume(), Finished);
    }
    #[inline(never)]
    fn outermost_resumer(coroutine: &mut Coroutine) {
        assert_eq!(black_box(coroutine.resume()), Finished);
    }
    let trace = Rc::new(Cell::new(String::new()));
    let slot = trace.clone();
    let mut inner = coroutine(move || {
        suspend();
        slot.set(Backtrace::force_capture().to_string());
    });
    first_resumer(&mut inner);
    outermost_resumer(&mut coroutine(move || second_resumer(&mut inner)));

    let trace = trace.take();
    let names = ["first_resumer", "second_resumer", "outermost_resumer", "test::run_test"];
    let [first, second, outermost, harness] = names.map(|name| trace.find(name));
    assert!(
        first.is_none() && first < second && second < outermost && outermost < harness,
        "{trace}"
    );
}

#[test]
fn the_closure_is_dropped_unless_it_is_suspended() {
    for (resumes, owners_left) in [(0, 1), (1, 2), (2, 1)] {
        let token = Rc::new(());
        let held = token.clone();
        let mut holder = coroutine(move || {
            suspend();
            drop(held);
        });
        for _ in 0..resumes {
            holder.resume();
        }
        drop(holder);
        assert_eq!(Rc::strong_count(&token), owners_left, "after {resumes} resumes");
    }
}

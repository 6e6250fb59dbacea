//! A parked handler may hold anything, and whoever needs that still gets it.

use std::sync::{Arc, Mutex, OnceLock, mpsc};

use cool_jazz::time::sleep;
use cool_jazz::{Handle, Runtime, preemption};
use crossbeam_queue::{ArrayQueue, SegQueue};

use crate::gate::{Asked, gate};
use crate::hog::*;
use crate::support::*;

/// A lax handler is parked inside `exclusively`, under a hog that would starve it. Then an urgent
/// one wants to enter.
fn assert_owner_gets_to_leave(exclusively: impl Fn(&dyn Fn()) + Send + Sync + 'static) -> Outcome {
    let runtime = start(strict(1));
    let exclusively = Arc::new(exclusively);
    let ((inside, is_inside), (wanted, is_wanted)) = (Flag::pair(), Flag::pair());
    let for_lax = exclusively.clone();
    runtime.spawn(async move {
        for_lax(&|| {
            inside.set();
            is_wanted.spin();
            burn(ms(1) / 2);
        });
    })?;
    is_inside.wait();
    let _middle = Hog::at(&runtime, 1);
    let urgent = runtime.task("urgent").priority(2).spawn(async move {
        wanted.set();
        exclusively(&|| ());
    })?;
    Ok(urgent.blocking()?)
}

#[test]
fn a_parked_handler_gets_to_release_a_lock_that_an_urgent_one_sleeps_on() -> Outcome {
    let (standard, parking, once) = (Mutex::new(()), parking_lot::Mutex::new(()), OnceLock::new());
    assert_owner_gets_to_leave(move |inside| drop((standard.lock(), inside())))?;
    assert_owner_gets_to_leave(move |inside| drop((parking.lock(), inside())))?;
    assert_owner_gets_to_leave(move |inside| *once.get_or_init(inside))
}

/// The lock's owner needs thirty of the loans that it gets when nobody is seen to wait, between each two
/// of which the hog would compute for ten milliseconds.
#[test]
fn while_an_urgent_handler_sleeps_on_a_lock_its_parked_owner_goes_ahead_of_a_ready_thread() {
    let mut seen = Vec::new();
    let goes_ahead = |_| {
        let (runtime, lock) = (start(strict(1)), Arc::new(Mutex::new(())));
        let ((inside, is_inside), (wanted, is_wanted)) = (Flag::pair(), Flag::pair());
        let for_lax = lock.clone();
        let lax = runtime.spawn(async move {
            let _guard = for_lax.lock();
            inside.set();
            is_wanted.spin();
            compute(ms(3));
        });
        is_inside.wait();
        let (handle, (started, has_started)) = (Handle::clone(&runtime), Flag::pair());
        let urgent = runtime.task("urgent").priority(2).spawn(async move {
            handle.task("middle").priority(1).spawn(async move { started.set() }).unwrap();
            wanted.set();
            drop(lock.lock());
            !has_started.is_set()
        });
        seen.push(urgent.unwrap().blocking().unwrap());
        lax.unwrap().blocking().unwrap();
        seen.ends_with(&[true; 3])
    };
    // The lending is bounded in time, which a loaded machine can use up.
    assert!((0..100).any(goes_ahead), "{seen:?}");
}

#[test]
fn parked_handlers_do_not_go_ahead_for_ever_of_the_thread_that_would_end_the_wait() -> Outcome {
    let (runtime, (tell, told)) = (start(strict(1)), mpsc::channel());
    let (_lax, handle) = (Hog::at(&runtime, 0), Handle::clone(&runtime));
    let urgent = runtime.task("urgent").priority(2).spawn(async move {
        handle.task("middle").priority(1).spawn(async move { tell.send(()) }).unwrap();
        told.recv()
    })?;
    Ok(urgent.blocking()??)
}

#[test]
fn a_parked_handler_gets_to_release_a_lock_that_an_urgent_one_spins_on() -> Outcome {
    [false, true].into_iter().try_for_each(|spins_in_a_hold| {
        let lock = Mutex::new(());
        assert_owner_gets_to_leave(move |inside| {
            let _guard = lock.try_lock().unwrap_or_else(|_| {
                let _hold = spins_in_a_hold.then(preemption::hold);
                std::iter::repeat_with(|| lock.try_lock()).find_map(Result::ok).unwrap()
            });
            inside();
        })
    })
}

/// A lax handler is parked holding a mutex, which stands for the allocator's. The scheduler takes it
/// under its own lock, when the policy is asked `question` after the urgent task has run.
fn assert_scheduler_gets_the_lock(question: Asked) -> Outcome {
    let lock: &Mutex<()> = Box::leak(Box::default());
    let [(inside, is_inside), (ran, has_run), (wanted, is_wanted)] = [(); 3].map(|()| Flag::pair());
    let runtime = start(Runtime::builder().processors(1).policy(gate(move |asked| {
        if asked == question && has_run.is_set() {
            wanted.set();
            drop(lock.lock());
        }
    })));
    // Its timer has the scheduler ask about whichever thread it has just chosen.
    runtime.spawn(sleep(ms(1_000_000)))?;
    let lax = runtime.spawn(async move {
        let _guard = lock.lock();
        inside.set();
        is_wanted.spin();
    })?;
    is_inside.wait();
    runtime.task("urgent").priority(1).spawn(async move { ran.set() })?;
    Ok(lax.blocking()?)
}

#[test]
fn a_parked_handler_gets_to_release_a_lock_that_the_scheduler_waits_for() -> Outcome {
    assert_scheduler_gets_the_lock(Asked::ToPick)
}

#[test]
fn a_handler_that_has_been_chosen_to_resume_gets_to_release_such_a_lock_too() -> Outcome {
    (0..3).try_for_each(|_| assert_scheduler_gets_the_lock(Asked::ToPreempt(0)))
}

/// A lax handler pushes without pause, and so is often parked halfway; an urgent one pops.
fn assert_queue_survives(
    push: impl Fn(u64) -> bool + Send + 'static,
    pop: impl Fn() -> Option<u64> + Send + 'static,
) -> Outcome {
    let runtime = start(strict(1));
    let ((stop, stopped), popped) = (Flag::pair(), Arc::new(Mutex::new(Vec::new())));
    let lax = runtime.spawn(async move {
        let mut pushed = 0;
        while !stopped.is_set() {
            pushed += u64::from(push(pushed));
        }
        pushed
    })?;
    let into = popped.clone();
    let _ticker = tick(&runtime, 1, move || into.lock().unwrap().extend(std::iter::from_fn(&pop)));
    wait_until(|| runtime.status().preemptions >= 50);
    stop.set();
    let pushed = lax.blocking()?;
    wait_until(|| popped.lock().unwrap().len() as u64 >= pushed);
    assert!(popped.lock().unwrap().iter().copied().eq(0..pushed));
    Ok(())
}

#[test]
fn a_handler_parked_halfway_through_a_push_gets_to_finish_it() -> Outcome {
    let (sender, receiver) = mpsc::sync_channel(256);
    assert_queue_survives(move |n| sender.try_send(n).is_ok(), move || receiver.try_recv().ok())?;
    let array = Arc::new(ArrayQueue::new(256));
    let same = array.clone();
    assert_queue_survives(move |n| array.push(n).is_ok(), move || same.pop())?;
    static LIST: SegQueue<u64> = SegQueue::new();
    assert_queue_survives(|n| (LIST.len() < 256).then(|| LIST.push(n)).is_some(), || LIST.pop())
}

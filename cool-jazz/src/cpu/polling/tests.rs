//! What the I/O thread is told, for schedules that a simulation sets up.

use std::future::pending;

use super::*;
use crate::{Flow, Handle, Runtime, Simulation, time};

const LONG: Duration = Duration::from_secs(1);

fn simulation() -> Simulation {
    Runtime::builder().policy(crate::policy::PriorityEdf::new()).simulate(0).unwrap()
}

fn register_io_wait(has_own_waker: bool) {
    let shared = Handle::current().unwrap().shared;
    let thread = shared.current_thread().unwrap();
    shared.lock().register_io_wait(thread, has_own_waker);
}

fn start_io_waiter(simulation: &Simulation, priority: i32) {
    let io_waiter = simulation.task("waiter").priority(priority).spawn(async {
        register_io_wait(true);
        pending::<()>().await;
    });
    io_waiter.unwrap();
}

/// Runs what has been started until it waits, and then keeps the processor busy at `priority`.
fn compute(simulation: &Simulation, priority: i32) {
    simulation.run_until(Duration::ZERO).unwrap();
    simulation.task("hog").priority(priority).spawn(time::work(LONG)).unwrap();
    simulation.run_until(Duration::ZERO).unwrap();
}

/// Just after a poll.
fn scope(simulation: &Simulation) -> PollScope {
    let (mut polling, locked) = (Polling::new(), simulation.shared.lock());
    polling.note_poll(locked.now());
    match (polling.next_wait(&locked, &Idle::new(Duration::ZERO)).0, polling.polls_urgent()) {
        (true, _) => PollScope::All,
        (false, true) => PollScope::Urgent,
        (false, false) => PollScope::Nothing,
    }
}

#[test]
fn descriptors_are_watched_only_for_threads_that_could_preempt() {
    let cases: [(&[i32], i32, PollScope); 7] = [
        (&[0], 0, PollScope::Nothing),
        (&[0, 1], 1, PollScope::Nothing),
        (&[1], 5, PollScope::Nothing),
        (&[0, 1], 0, PollScope::Urgent),
        (&[1, 9, 2], 5, PollScope::Urgent),
        (&[0], -1, PollScope::All),
        (&[-2, 0, 1], -1, PollScope::All),
    ];
    for (io_waiters, running, expected) in cases {
        let simulation = simulation();
        io_waiters.iter().for_each(|&priority| start_io_waiter(&simulation, priority));
        compute(&simulation, running);
        assert_eq!(scope(&simulation), expected, "{io_waiters:?} against {running}");
    }
}

#[test]
fn a_io_waiter_that_is_boosted_while_it_waits_is_watched() {
    let simulation = simulation();
    let io_waiter = simulation.thread("waiter").spawn_fn((), async |_, (), _| {
        register_io_wait(true);
        pending::<crate::Result<Flow>>().await
    });
    let port = io_waiter.unwrap().port();
    start_io_waiter(&simulation, 0);
    simulation.run_until(Duration::ZERO).unwrap();
    port.send(()).try_now().unwrap();
    compute(&simulation, 1);
    assert_eq!(scope(&simulation), PollScope::Nothing);
    port.send(()).priority(2).try_now().unwrap();
    assert_eq!(scope(&simulation), PollScope::All);
}

#[test]
fn a_wait_outlasts_the_next_step_and_the_thread_only_with_a_foreign_waker() {
    for (has_own_waker, expected) in [(true, PollScope::Nothing), (false, PollScope::Urgent)] {
        let simulation = simulation();
        let io_waiter = simulation.task("waiter").priority(1).spawn(async move {
            register_io_wait(has_own_waker);
            time::sleep(LONG / 4).await;
            time::sleep(LONG / 4).await;
        });
        io_waiter.unwrap();
        compute(&simulation, 0);
        assert_eq!(scope(&simulation), PollScope::Urgent);
        simulation.run_until(LONG / 3).unwrap();
        assert_eq!(scope(&simulation), expected);
        simulation.run_until(LONG / 3).unwrap();
        assert_eq!(scope(&simulation), PollScope::Nothing);
        let mut locked = simulation.shared.lock();
        locked.clear_unowned_waits_if(|| false);
        assert_eq!(locked.has_io_waiters(), !has_own_waker);
        locked.clear_unowned_waits_if(|| true);
        assert!(!locked.has_io_waiters());
    }
}

#[test]
fn the_io_thread_polls_for_an_urgent_waiter_at_once_and_is_woken_when_polls_are_overdue() {
    let (mut polling, idle) = (Polling::new(), Idle::new(Duration::ZERO));
    let (simulation, overdue) = (simulation(), Time::ZERO + MAX_POLL_DELAY);
    start_io_waiter(&simulation, 0);
    compute(&simulation, 0);
    assert_eq!(polling.update(&simulation.shared.lock(), &idle), Some(overdue));
    assert_eq!(polling.update(&simulation.shared.lock(), &idle), None);
    assert!(!polling.polls_urgent());

    start_io_waiter(&simulation, 1);
    simulation.run_until(Duration::ZERO).unwrap();
    assert_eq!(polling.update(&simulation.shared.lock(), &idle), None);
    assert!(polling.polls_urgent());
    assert_eq!(polling.next_wait(&simulation.shared.lock(), &idle), (false, overdue));

    simulation.run_until(overdue).unwrap();
    assert_eq!(polling.next_wait(&simulation.shared.lock(), &idle), (true, Time::NEVER));
}

#[test]
fn the_io_thread_is_woken_at_once_for_a_plain_io_waiter_that_could_preempt() {
    let simulation = simulation();
    start_io_waiter(&simulation, 0);
    compute(&simulation, -1);
    let by = Polling::new().update(&simulation.shared.lock(), &Idle::new(Duration::ZERO));
    assert_eq!(by, Some(Time::ZERO));
}

#[test]
fn the_io_thread_polls_nothing_while_a_processor_sleeps_in_the_reactor() {
    let (mut polling, mut idle) = (Polling::new(), Idle::new(Duration::ZERO));
    let simulation = simulation();
    start_io_waiter(&simulation, 1);
    compute(&simulation, 0);
    let mut locked = simulation.shared.lock();
    polling.update(&locked, &idle);
    assert!(polling.polls_urgent());

    idle.grow(1);
    idle.begin_sleep(0, &mut locked, false, crate::platform::now);
    polling.update(&locked, &idle);
    assert!(!polling.polls_urgent());
    assert_eq!(polling.next_wait(&locked, &idle), (false, Time::NEVER));
    assert!(!polling.polls_urgent());

    idle.end_sleep(0, &mut locked);
    polling.update(&locked, &idle);
    assert!(polling.polls_urgent());
}

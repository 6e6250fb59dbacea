//! What the lookout is told, for schedules that a simulation sets up.

use std::future::pending;

use super::*;
use crate::{Flow, Handle, Runtime, Simulation, time};

const LONG: Duration = Duration::from_secs(1);

fn simulation() -> Simulation {
    Runtime::builder().simulate(0).unwrap()
}

fn listen(has_own_waker: bool) {
    let shared = Handle::current().unwrap().shared;
    let thread = shared.current_thread().unwrap();
    shared.lock().listen(thread, has_own_waker);
}

fn start_listener(simulation: &Simulation, priority: i32) {
    let listener = simulation.task("listener").priority(priority).spawn(async {
        listen(true);
        pending::<()>().await;
    });
    listener.unwrap();
}

/// Lets what has been started settle, and then keeps the processor busy at `priority`.
fn compute(simulation: &Simulation, priority: i32) {
    simulation.run_until(Duration::ZERO).unwrap();
    simulation.task("hog").priority(priority).spawn(time::work(LONG)).unwrap();
    simulation.run_until(Duration::ZERO).unwrap();
}

/// Just after a poll.
fn scope(simulation: &Simulation) -> Scope {
    let (mut polling, locked) = (Polling::new(), simulation.shared.lock());
    polling.note_poll(locked.now());
    match (polling.look(&locked, &Idle::new(Duration::ZERO)).0, polling.hears_urgent()) {
        (true, _) => Scope::All,
        (false, true) => Scope::Urgent,
        (false, false) => Scope::Nothing,
    }
}

#[test]
fn descriptors_are_watched_only_for_threads_that_could_preempt() {
    let cases: [(&[i32], i32, Scope); 7] = [
        (&[0], 0, Scope::Nothing),
        (&[0, 1], 1, Scope::Nothing),
        (&[1], 5, Scope::Nothing),
        (&[0, 1], 0, Scope::Urgent),
        (&[1, 9, 2], 5, Scope::Urgent),
        (&[0], -1, Scope::All),
        (&[-2, 0, 1], -1, Scope::All),
    ];
    for (listeners, running, expected) in cases {
        let simulation = simulation();
        listeners.iter().for_each(|&priority| start_listener(&simulation, priority));
        compute(&simulation, running);
        assert_eq!(scope(&simulation), expected, "{listeners:?} against {running}");
    }
}

#[test]
fn a_listener_that_is_boosted_while_it_waits_is_watched() {
    let simulation = simulation();
    let listener = simulation.thread("listener").spawn_fn((), async |_, (), _| {
        listen(true);
        pending::<crate::Result<Flow>>().await
    });
    let port = listener.unwrap().port();
    start_listener(&simulation, 0);
    simulation.run_until(Duration::ZERO).unwrap();
    port.send(()).try_now().unwrap();
    compute(&simulation, 1);
    assert_eq!(scope(&simulation), Scope::Nothing);
    port.send(()).priority(2).try_now().unwrap();
    assert_eq!(scope(&simulation), Scope::All);
}

#[test]
fn a_wait_outlasts_the_next_step_and_the_thread_only_with_a_foreign_waker() {
    for (has_own_waker, expected) in [(true, Scope::Nothing), (false, Scope::Urgent)] {
        let simulation = simulation();
        let listener = simulation.task("listener").priority(1).spawn(async move {
            listen(has_own_waker);
            time::sleep(LONG / 4).await;
            time::sleep(LONG / 4).await;
        });
        listener.unwrap();
        compute(&simulation, 0);
        assert_eq!(scope(&simulation), Scope::Urgent);
        simulation.run_until(LONG / 3).unwrap();
        assert_eq!(scope(&simulation), expected);
        simulation.run_until(LONG / 3).unwrap();
        assert_eq!(scope(&simulation), Scope::Nothing);
        let mut locked = simulation.shared.lock();
        locked.forget_strays_if(|| false);
        assert_eq!(locked.has_listeners(), !has_own_waker);
        locked.forget_strays_if(|| true);
        assert!(!locked.has_listeners());
    }
}

#[test]
fn the_lookout_hears_a_threat_at_once_and_is_rung_when_polls_are_overdue() {
    let (mut polling, idle) = (Polling::new(), Idle::new(Duration::ZERO));
    let (simulation, overdue) = (simulation(), Time::ZERO + PATIENCE);
    start_listener(&simulation, 0);
    compute(&simulation, 0);
    assert_eq!(polling.review(&simulation.shared.lock(), &idle), Some(overdue));
    assert_eq!(polling.review(&simulation.shared.lock(), &idle), None);
    assert!(!polling.hears_urgent());

    start_listener(&simulation, 1);
    simulation.run_until(Duration::ZERO).unwrap();
    assert_eq!(polling.review(&simulation.shared.lock(), &idle), None);
    assert!(polling.hears_urgent());
    assert_eq!(polling.look(&simulation.shared.lock(), &idle), (false, overdue));

    simulation.run_until(overdue).unwrap();
    assert_eq!(polling.look(&simulation.shared.lock(), &idle), (true, Time::NEVER));
}

#[test]
fn the_lookout_is_rung_at_once_for_a_plain_listener_that_could_preempt() {
    let simulation = simulation();
    start_listener(&simulation, 0);
    compute(&simulation, -1);
    let by = Polling::new().review(&simulation.shared.lock(), &Idle::new(Duration::ZERO));
    assert_eq!(by, Some(Time::ZERO));
}

#[test]
fn the_lookout_hears_nothing_while_a_processor_sleeps_in_the_reactor() {
    let (mut polling, mut idle) = (Polling::new(), Idle::new(Duration::ZERO));
    let simulation = simulation();
    start_listener(&simulation, 1);
    compute(&simulation, 0);
    let mut locked = simulation.shared.lock();
    polling.review(&locked, &idle);
    assert!(polling.hears_urgent());

    idle.begin_sleep(0, &mut locked, false);
    polling.review(&locked, &idle);
    assert!(!polling.hears_urgent());
    assert_eq!(polling.look(&locked, &idle), (false, Time::NEVER));
    assert!(!polling.hears_urgent());

    idle.end_sleep(0, &mut locked);
    polling.review(&locked, &idle);
    assert!(polling.hears_urgent());
}

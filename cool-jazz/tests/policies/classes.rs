//! `classes`.

use std::sync::Arc;

use cool_jazz::policy::{Class, Classes, Feedback, InClass};
use cool_jazz::sync::Mutex;
use cool_jazz::{Simulation, time};

use crate::support::*;
use crate::{Hog, assert_near, under};

fn job(sim: &Rig<Simulation>, name: &'static str, class: InClass, priority: i32, cost: u64) {
    sim.task(name).custom(class).priority(priority).spawn(sim.job(name, cost)).unwrap();
}

#[test]
fn real_time_is_above_system_and_that_above_time_sharing_whatever_the_priorities() {
    let sim = under(Classes::new(), 1);
    job(&sim, "ts", InClass::TIME_SHARING, 1000, 2);
    sim.run_to(1);
    job(&sim, "sys", InClass::SYSTEM, 1000, 1);
    job(&sim, "rt0", InClass::REAL_TIME, -1000, 1);
    job(&sim, "rt1", InClass::REAL_TIME, 1, 1);
    assert_eq!(sim.run(), "rt1@2 rt0@3 sys@4 ts@5");
}

#[test]
fn real_time_equals_take_turns_only_with_a_quantum() {
    let sliced = || Classes::new().with(Class::fixed("real-time", 100..=159).quantum(ms(10)));
    for (policy, class, expected) in [
        (Classes::new(), InClass::REAL_TIME, "a@30 b@33"),
        (Classes::new(), InClass::REAL_TIME.quantum(ms(2)), "b@7 a@33"),
        (sliced(), InClass::REAL_TIME, "b@13 a@33"),
    ] {
        let sim = under(policy, 1);
        job(&sim, "a", class, 0, 30);
        job(&sim, "b", class, 0, 3);
        assert_eq!(sim.run(), expected);
    }
}

#[test]
fn a_thread_that_sleeps_preempts_those_that_compute() -> Outcome {
    let sim = under(Classes::new(), 1);
    let hogs = [Hog::start(sim.task("hog"))?, Hog::start(sim.task("hog"))?];
    let log = sim.log.clone();
    sim.spawn(async move {
        for keystroke in [137, 251, 333, 479] {
            time::sleep(at(keystroke)).await;
            time::work(ms(1)).await;
            log.stamp("echo");
        }
    })?;
    assert_eq!(sim.run_to(1000), "echo@138 echo@252 echo@334 echo@480");
    assert_near(hogs.each_ref().map(Hog::take), [498, 498], 20);
    Ok(())
}

#[test]
fn a_thread_that_waits_long_is_raised_if_the_table_says_so() -> Outcome {
    let row = |level: u8| Feedback::new(ms(2), level.saturating_sub(1), 2);
    let aging = |level| row(level).after_wait(ms(50), 2);
    for (class, share) in [
        (Class::feedback("time-sharing", 0..=2, row), 0),
        (Class::feedback("time-sharing", 0..=2, aging), 40),
    ] {
        let sim = under(Classes::new().with(class), 1);
        let starved = Hog::start(sim.task("starved"))?;
        let _favoured = Hog::start(sim.task("favoured").priority(1))?;
        sim.run_to(100);
        starved.take();
        sim.run_to(1140);
        assert_near([starved.take()], [2 * share], share / 8);
    }
    Ok(())
}

#[test]
fn a_class_can_be_added_and_a_range_moved() {
    let idle = Class::fixed("idle", 0..=0);
    let above_all = Class::fixed("system", 200..=210);
    let sim = under(Classes::new().with(idle).with(Class::time_sharing(1..=20)).with(above_all), 1);
    job(&sim, "idle", InClass::named("idle"), 0, 1);
    job(&sim, "ts", InClass::TIME_SHARING, 0, 500);
    job(&sim, "rt", InClass::REAL_TIME, 0, 1);
    job(&sim, "sys", InClass::SYSTEM, 0, 1);
    assert_eq!(sim.run(), "sys@1 rt@2 ts@502 idle@503");
    let refusal = sim.task("lost").custom(InClass::named("batch")).spawn(async {}).unwrap_err();
    assert!(refusal.to_string().ends_with(r#"there is no class "batch""#), "{refusal}");
}

#[test]
#[should_panic = "level 0 of class \"steep\" leads to 3, past its 2"]
fn a_table_must_stay_within_its_range() {
    Class::feedback("steep", 10..=12, |_| Feedback::new(ms(1), 0, 3));
}

#[test]
fn a_thread_changes_class_while_it_runs_or_is_ready() -> Outcome {
    let sim = under(Classes::new(), 1);
    let hogs = [Hog::start(sim.task("a").custom(InClass::REAL_TIME))?, Hog::start(sim.task("b"))?];
    let shares_until = |millis| {
        sim.run_to(millis);
        hogs.each_ref().map(Hog::take)
    };
    assert_eq!(shares_until(1000), [1000, 0]);
    hogs[0].control.set_custom(InClass::TIME_SHARING);
    assert_near(shares_until(2000), [500, 500], 30);
    for (hog, millis, expected) in [(1, 2100, [0, 100]), (0, 2200, [100, 0])] {
        hogs[1 - hog].control.set_custom(InClass::TIME_SHARING);
        hogs[hog].control.set_custom(InClass::SYSTEM);
        assert_eq!(shares_until(millis), expected);
    }
    Ok(())
}

#[test]
fn a_child_starts_in_its_parents_class_unless_it_names_one() -> Outcome {
    let sim = under(Classes::new(), 1);
    job(&sim, "sys", InClass::SYSTEM, 0, 5);
    let (handle, grandchild, batch) = (sim.handle(), sim.job("grandchild", 1), sim.job("batch", 1));
    sim.task("parent").custom(InClass::REAL_TIME).spawn(async move {
        handle.task("batch").custom(InClass::TIME_SHARING).spawn(batch).unwrap();
        cool_jazz::spawn(async { drop(cool_jazz::spawn(grandchild)) }).unwrap();
    })?;
    assert_eq!(sim.run(), "grandchild@1 sys@6 batch@7");
    Ok(())
}

#[test]
fn a_time_sharing_lock_holder_inherits_a_real_time_priority() -> Outcome {
    let (sim, lock) = (under(Classes::new(), 1), Arc::new(Mutex::new(())));
    let (wanted, holder, waiter) = (lock.clone(), sim.job("holder", 30), sim.job("waiter", 1));
    sim.spawn(async move {
        let _held = lock.lock().await;
        holder.await;
    })?;
    sim.run_to(1);
    job(&sim, "sys", InClass::SYSTEM, 0, 100);
    sim.task("waiter").custom(InClass::REAL_TIME).spawn(async move {
        let _held = wanted.lock().await;
        waiter.await;
    })?;
    assert_eq!(sim.run(), "holder@30 waiter@31 sys@131");
    Ok(())
}

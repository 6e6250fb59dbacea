//! Handlers that block in the kernel without saying so.

use std::io::{self, Read, Write};
use std::sync::{Arc, Mutex};

use crate::child::in_child;
use crate::hog::*;
use crate::support::*;
use crate::system::{self, Semaphore};
use crate::trace;

type Call = Box<dyn FnOnce() + Send>;

/// Makes a call that blocks until the second function is called.
type Way = fn() -> (Call, Box<dyn FnOnce()>);

const WAYS: [Way; 4] = [in_sleep, in_read, on_mutex, on_semaphore];

fn in_sleep() -> (Call, Box<dyn FnOnce()>) {
    let (release, released) = Flag::pair();
    let call = move || {
        while !released.is_set() {
            std::thread::sleep(ms(30));
        }
    };
    (Box::new(call), Box::new(move || release.set()))
}

fn in_read() -> (Call, Box<dyn FnOnce()>) {
    let (mut reader, mut writer) = io::pipe().unwrap();
    let call = move || assert_eq!(reader.read(&mut [0; 2]).unwrap(), 1);
    (Box::new(call), Box::new(move || writer.write_all(b"x").unwrap()))
}

fn on_mutex() -> (Call, Box<dyn FnOnce()>) {
    let mutex: &Mutex<()> = Box::leak(Box::default());
    let guard = mutex.lock();
    (Box::new(|| drop(mutex.lock())), Box::new(|| drop(guard)))
}

fn on_semaphore() -> (Call, Box<dyn FnOnce()>) {
    let semaphore = Arc::new(Semaphore::new());
    let same = semaphore.clone();
    (Box::new(move || semaphore.add(-1)), Box::new(move || same.add(1)))
}

#[test]
fn the_processor_goes_to_work_of_any_urgency_and_the_trace_names_the_culprit() {
    in_child(|| {
        trace::record("cool_jazz::block=debug");
        for way in WAYS {
            for (priority, is_preemptive) in [(1, true), (-1, true), (1, false)] {
                trace::clear();
                let runtime = start(strict(1).preemption(is_preemptive));
                let (call, release) = way();
                let culprit = Hog::after(runtime.task("culprit"), call);
                wait_until(|| system::is_asleep(culprit.tid));
                // One that has only just fallen asleep is taken for preempted.
                std::thread::sleep(ms(2));
                runtime.task("other").priority(priority).spawn(async {})?.blocking()?;
                let status = runtime.status();
                release();
                culprit.finish()?;
                drop(runtime);
                // A sleep can end just as the standby comes, which makes that a preemption.
                if status.preemptions == 0 {
                    assert!(status.undeclared_blocks > 0);
                    assert_eq!(trace::values("culprit", "reason")[0], "undeclared");
                }
                assert!(status.preemptions == 0 || std::ptr::fn_addr_eq(way, WAYS[0]));
            }
        }
        Ok(())
    });
}

#[test]
fn on_return_the_thread_waits_for_a_processor_or_preempts_for_one() -> Outcome {
    for way in WAYS {
        for (own, other) in [(0, 1), (1, 0)] {
            let runtime = start(strict(1));
            let ((call, release), (back, is_back)) = (way(), Flag::pair());
            let culprit = Hog::after(runtime.task("culprit").priority(own), move || {
                call();
                back.set();
            });
            wait_until(|| system::is_asleep(culprit.tid));
            let hog = Hog::at(&runtime, other);
            release();
            is_back.wait();
            assert_running([&culprit, &hog], [own > other, own < other]);
            drop(hog);
            culprit.finish()?;
        }
    }
    Ok(())
}

#[test]
fn on_return_to_an_idle_runtime_the_thread_gets_a_processor() -> Outcome {
    let runtime = start(strict(1));
    let (call, release) = in_read();
    let culprit = Hog::after(runtime.task("culprit").priority(1), call);
    runtime.spawn(async {})?.blocking()?;
    release();
    // On loans alone this would outlast the watchdog.
    culprit.let_compute(ms(700));
    culprit.finish()
}

#[test]
fn handlers_that_return_together_are_no_more_than_the_processors() {
    let runtime = start(strict(2));
    let (release, released) = Flag::pair();
    let culprits = [4, 3, 2, 1].map(|priority| {
        let released = released.clone();
        Hog::after(runtime.task("culprit").priority(priority), move || released.wait())
    });
    release.set();
    assert_running(culprits.each_ref(), [true, true, false, false]);
}

#[test]
fn a_timer_that_is_set_without_a_processor_is_not_overlooked() -> Outcome {
    let runtime = start(strict(1));
    for _ in 0..5 {
        let ((call, release), (began, has_begun)) = (in_read(), Flag::pair());
        let sleeper = runtime.spawn(async move {
            began.set();
            call();
            cool_jazz::time::sleep(ms(1)).await;
        })?;
        has_begun.wait();
        let other = runtime.spawn(async { system::tid() })?.blocking()?;
        wait_until(|| system::is_asleep(other));
        release();
        sleeper.blocking()?;
    }
    Ok(())
}

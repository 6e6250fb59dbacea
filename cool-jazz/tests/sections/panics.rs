//! Panics and backtraces across the switch.

use std::backtrace::Backtrace;
use std::hint::black_box;
use std::panic::{AssertUnwindSafe, catch_unwind, panic_any};
use std::sync::{Arc, Mutex};
use std::thread::panicking;

use cool_jazz::{JoinError, Runtime, section, time};
use futures::channel::oneshot;

use crate::child::in_child;
use crate::support::{Log, Outcome, ms, on_drop};
use crate::worlds::{everywhere, pool};

#[test]
fn a_panic_drops_the_locals_and_reaches_the_joiner() -> Outcome {
    everywhere(async |runtime| {
        let log = Log::default();
        let notes = log.clone();
        let section = runtime.thread::<()>("doomed").spawn_section::<(), _>(move |s| {
            let _local = on_drop(move || notes.note("dropped"));
            s.wait(time::sleep(ms(1)))?;
            panic_any(7_u8)
        })?;
        let payload = section.join().await.unwrap_err().into_panic()?;
        assert_eq!((payload.downcast_ref(), log.take().as_str()), (Some(&7_u8), "dropped"));
        Ok(())
    })
}

#[test]
fn a_panic_in_an_awaited_section_is_an_error_that_names_the_caller() -> Outcome {
    everywhere(async |runtime| {
        let caller = runtime.task("caller").spawn(section::<(), _>(|_| panic!("no luck")))?;
        let error = caller.await?.unwrap_err().downcast::<JoinError>().unwrap();
        assert_eq!(error.to_string(), "thread \"caller\" panicked: no luck");
        Ok(())
    })
}

#[test]
fn a_section_that_catches_the_panic_of_a_future_waits_on() -> Outcome {
    everywhere(async |_| {
        let caught = section(|s| {
            let doomed = async {
                time::sleep(ms(1)).await;
                panic!("no luck");
            };
            let caught = catch_unwind(AssertUnwindSafe(|| s.wait(doomed)));
            s.wait(time::sleep(ms(1)))?;
            Ok(caught.is_err())
        });
        assert!(caught.await?);
        Ok(())
    })
}

#[inline(never)]
fn deep_in_a_section<T>(then: fn() -> T) -> T {
    black_box(then())
}

#[test]
fn a_backtrace_goes_on_past_the_switch() -> Outcome {
    everywhere(async |_| {
        let backtrace = section(|s| {
            s.wait(time::sleep(ms(1)))?;
            Ok(deep_in_a_section(Backtrace::force_capture))
        });
        let backtrace = backtrace.await?.to_string();
        let (_, callers) = backtrace.split_once("deep_in_a_section").expect(&backtrace);
        assert!(callers.contains("thread_start"), "{backtrace}");
        Ok(())
    })
}

#[test]
fn the_smallest_stack_has_room_to_print_a_backtrace() {
    let child = in_child(|| {
        let runtime = Runtime::builder().build()?;
        let small = runtime.thread::<()>("small").stack_size(0);
        let small = small.spawn_section::<(), _>(|_| deep_in_a_section(|| panic!("no luck")))?;
        assert!(small.join().blocking().unwrap_err().is_panic());
        Ok(())
    });
    let stderr = child.assert_passed();
    assert!(stderr.contains("no luck") && stderr.contains("deep_in_a_section"), "{stderr}");
}

#[test]
fn a_wait_during_unwinding_never_shows_a_neighbour_the_panic() -> Outcome {
    everywhere(async |runtime| {
        let (pool, lock) = (pool(runtime, 1), Arc::new(Mutex::new(())));
        let (unwind, unwinding) = oneshot::channel();
        let (report, reported) = oneshot::channel();
        let (_never, never) = oneshot::channel::<()>();
        let held = lock.clone();
        let second = runtime.thread::<()>("second").home(&pool);
        let second = second.spawn_section::<(), _>(move |s| {
            s.wait(unwinding)??;
            let _guard = held.lock().unwrap();
            panic_any(panicking())
        })?;
        let first = runtime.thread::<()>("first").home(&pool).spawn_section::<(), _>(|_| {
            let _waits = on_drop(|| {
                unwind.send(()).unwrap();
                report.send(section::wait(never).is_err()).unwrap();
            });
            panic!("the first")
        })?;
        let was_panicking = second.join().await.unwrap_err().into_panic()?;
        assert_eq!(was_panicking.downcast_ref(), Some(&false));
        // A guard that is taken during a panic poisons nothing.
        assert!(lock.is_poisoned());
        assert!(reported.await?, "the wait fails, as it cannot suspend");
        assert!(first.join().await.unwrap_err().is_panic());
        Ok(())
    })
}

#[test]
fn on_a_home_of_its_own_a_section_can_wait_while_it_unwinds() -> Outcome {
    everywhere(async |runtime| {
        let (report, reported) = oneshot::channel();
        let handle = runtime.clone();
        let section = runtime.thread::<()>("doomed").spawn_section::<(), _>(|_| {
            let _waits = on_drop(move || {
                let other = handle.spawn(async { panicking() }).unwrap();
                report.send(other.blocking()).unwrap();
            });
            panic!("no luck")
        })?;
        assert!(!reported.await??, "another thread saw the panic");
        assert!(section.join().await.unwrap_err().is_panic());
        Ok(())
    })
}

use std::ffi::c_int;
use std::{ptr, thread};

use super::super::{Coroutine, SignalStack, Stack};
use super::{PASSED, SIZE, coroutine, descend_to, in_child, named, raise, set_handler};

fn overflow() {
    descend_to(0, &|| ());
}

/// Faults on the guard of a stack that is not running.
fn stray_write() {
    let idle = Stack::new(SIZE).unwrap();
    // SAFETY: the write faults, and the process ends there.
    unsafe {
        ptr::with_exposed_provenance_mut::<u8>(idle.mapping().guard().start).write_volatile(1)
    };
}

fn set_disposition(disposition: libc::sighandler_t) {
    // SAFETY: the disposition is not a function.
    assert_ne!(unsafe { libc::signal(libc::SIGSEGV, disposition) }, libc::SIG_ERR);
}

extern "C" fn pass(_: c_int) {
    // SAFETY: `_exit` is async-signal-safe.
    unsafe { libc::_exit(PASSED) }
}

#[test]
fn an_overflow_names_the_thread() {
    in_child(|| _ = named("decode", overflow).resume())
        .aborted_with("cool-jazz: thread \"decode\" overflowed its 256 KiB stack\n");
}

#[test]
fn a_nested_overflow_names_the_inner_thread_and_escapes_its_name() {
    in_child(|| {
        let _signal_stack = SignalStack::install().unwrap();
        named("outer", || _ = named("in\nner\x1b", overflow).resume()).resume();
    })
    .aborted_with(r#"thread "in\nner\u{1b}" overflowed"#);
}

#[test]
fn a_signal_frame_that_does_not_fit_is_an_overflow() {
    extern "C" fn nothing(_: c_int) {}
    in_child(|| {
        set_handler(libc::SIGUSR1, nothing, 0);
        raise(libc::SIGUSR1);
        let stack = Stack::new(SIZE).unwrap();
        let floor = stack.mapping().usable().start + 1024;
        let body = move || descend_to(floor, &|| raise(libc::SIGUSR1));
        Coroutine::new(stack, "full".into(), body).resume();
    })
    .aborted_with("thread \"full\" overflowed");
}

#[test]
fn std_still_reports_the_overflow_of_a_kernel_thread() {
    in_child(|| {
        coroutine(|| ()).resume();
        thread::spawn(overflow).join().unwrap();
    })
    .aborted_with("has overflowed its stack");
}

#[test]
fn another_fault_is_still_a_segmentation_fault() {
    in_child(|| _ = coroutine(stray_write).resume()).killed_by(libc::SIGSEGV);
}

#[test]
fn another_fault_goes_to_the_previous_handler() {
    in_child(|| {
        set_handler(libc::SIGSEGV, pass, 0);
        coroutine(stray_write).resume();
        unreachable!();
    })
    .passed();
}

#[test]
fn a_bus_error_goes_to_its_own_handler() {
    in_child(|| {
        set_handler(libc::SIGBUS, pass, 0);
        coroutine(|| raise(libc::SIGBUS)).resume();
        unreachable!();
    })
    .passed();
}

#[test]
fn with_no_previous_handler_a_fault_is_fatal() {
    in_child(|| {
        set_disposition(libc::SIG_DFL);
        coroutine(stray_write).resume();
    })
    .killed_by(libc::SIGSEGV);
}

#[test]
fn with_no_previous_handler_a_sent_signal_is_fatal() {
    in_child(|| {
        set_disposition(libc::SIG_DFL);
        coroutine(|| raise(libc::SIGSEGV)).resume();
    })
    .killed_by(libc::SIGSEGV);
}

#[test]
fn an_ignored_signal_stays_ignored_and_overflows_are_still_named() {
    in_child(|| {
        set_disposition(libc::SIG_IGN);
        coroutine(|| raise(libc::SIGSEGV)).resume();
        named("later", overflow).resume();
    })
    .aborted_with("thread \"later\" overflowed");
}

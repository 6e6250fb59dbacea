use std::ffi::c_int;
use std::hint::black_box;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use super::super::Resumed::{Finished, Suspended};
use super::super::signal_stack::{installed, signal_frame_size};
use super::super::{Coroutine, SignalStack, Stack, suspend};
use super::{SIZE, coroutine, descend_to, in_child, raise, set_handler};

static SIGNALS: AtomicUsize = AtomicUsize::new(0);

/// Overwrites whatever a switch might have left below the stack pointer.
extern "C" fn scribble(_: c_int) {
    black_box(&mut [0xa5_u8; 512]);
    SIGNALS.fetch_add(1, Relaxed);
}

/// Takes a coroutine through its whole life, with values live on both sides of each switch.
fn switch_and_check(rounds: u32) {
    fn sums(step: u32, rounds: u32, mut pause: impl FnMut()) {
        let (mut whole, mut real) = (0, 0.0);
        for _ in 0..rounds {
            whole += black_box(step);
            real += black_box(f64::from(step));
            pause();
        }
        assert_eq!((whole, real), (step * rounds, f64::from(step * rounds)));
    }
    let mut inner = coroutine(move || sums(3, rounds, suspend));
    sums(7, rounds, || assert_eq!(inner.resume(), Suspended));
    assert_eq!(inner.resume(), Finished);
}

#[test]
fn a_storm_of_signals_disturbs_no_switch() {
    in_child(|| {
        let _signal_stack = SignalStack::install().unwrap();
        set_handler(libc::SIGUSR1, scribble, 0);
        set_handler(libc::SIGUSR2, scribble, libc::SA_ONSTACK);
        // SAFETY: this has no preconditions.
        let target = unsafe { libc::pthread_self() };
        let sender = thread::spawn(move || {
            for signal in [libc::SIGUSR1, libc::SIGUSR2].into_iter().cycle() {
                if SIGNALS.load(Relaxed) >= 2000 {
                    break;
                }
                // SAFETY: the target outlives this thread.
                assert_eq!(unsafe { libc::pthread_kill(target, signal) }, 0);
                thread::sleep(Duration::from_micros(20));
            }
        });
        while !sender.is_finished() {
            switch_and_check(10_000);
        }
        sender.join().unwrap();
    })
    .passed();
}

#[test]
#[cfg(target_arch = "x86_64")]
fn a_signal_after_every_instruction_disturbs_no_switch() {
    fn toggle_single_step() {
        // SAFETY: this changes only the trap flag, and `SIGTRAP` has a handler.
        unsafe { std::arch::asm!("pushfq", "xor qword ptr [rsp], 0x100", "popfq") };
    }
    in_child(|| {
        set_handler(libc::SIGTRAP, scribble, 0);
        // Fills the pool, so that mappings are not counted a step at a time.
        switch_and_check(1);
        toggle_single_step();
        switch_and_check(3);
        toggle_single_step();
        assert!(SIGNALS.load(Relaxed) > 100);
    })
    .passed();
}

#[test]
fn a_handler_with_a_large_frame_needs_no_room_on_a_full_stack() {
    extern "C" fn large(_: c_int) {
        black_box(&mut [0_u8; 56 << 10]);
        SIGNALS.fetch_add(1, Relaxed);
    }
    in_child(|| {
        let _signal_stack = SignalStack::install().unwrap();
        set_handler(libc::SIGUSR1, large, libc::SA_ONSTACK);
        raise(libc::SIGUSR1);
        let stack = Stack::new(SIZE).unwrap();
        let floor = stack.mapping().usable().start + 1024;
        let body = move || descend_to(floor, &|| raise(libc::SIGUSR1));
        assert_eq!(Coroutine::new(stack, "full".into(), body).resume(), Finished);
        assert_eq!(SIGNALS.load(Relaxed), 2);
    })
    .passed();
}

#[test]
fn dropping_the_guard_restores_the_previous_signal_stack() {
    let before = installed();
    let guard = SignalStack::install().unwrap();
    assert_ne!(installed().ss_sp, before.ss_sp);
    assert!(installed().ss_size >= signal_frame_size() + (64 << 10));
    drop(guard);
    assert_eq!((installed().ss_sp, installed().ss_size), (before.ss_sp, before.ss_size));
}

#[test]
fn guards_dropped_out_of_order_leave_a_usable_signal_stack() {
    in_child(|| {
        set_handler(libc::SIGUSR1, scribble, libc::SA_ONSTACK);
        for guard in [SignalStack::install().unwrap(), SignalStack::install().unwrap()] {
            drop(guard);
            raise(libc::SIGUSR1);
        }
        assert_eq!(SIGNALS.load(Relaxed), 2);
    })
    .passed();
}

//! The signal's frame holds the widest vector registers, and takes no room on the thread's stack.
//!
//! V1. The assembly runs only on a CPU that has its register, declares that as clobbered, and
//!     touches no memory but the flag and the 64 bytes that it is given.

#![allow(unsafe_code)]

use std::hint::black_box;
use std::sync::atomic::AtomicBool;

use crate::child::in_child;
use crate::hog::*;

/// Keeps the start of `$bytes` in a register alone, from setting `$started` until `$stop` is set.
#[cfg(target_arch = "x86_64")]
macro_rules! keep_in {
    ($move:literal, $register:literal, $bytes:expr, $started:expr, $stop:expr) => {
        std::arch::asm!(
            concat!($move, " ", $register, ", [rdi]"),
            "mov byte ptr [rsi], 1",
            "2: cmp byte ptr [rdx], 0",
            "je 2b",
            concat!($move, " [rdi], ", $register),
            in("rdi") $bytes, in("rsi") $started, in("rdx") $stop,
            clobber_abi("C"),
        )
    };
}

#[cfg(target_arch = "x86_64")]
fn widest() -> fn(&mut [u8; 64], *mut bool, *mut bool) {
    if is_x86_feature_detected!("avx512f") {
        // SAFETY: V1.
        |bytes, started, stop| unsafe { keep_in!("vmovups", "zmm31", bytes, started, stop) }
    } else if is_x86_feature_detected!("avx") {
        // SAFETY: V1.
        |bytes, started, stop| unsafe { keep_in!("vmovups", "ymm15", bytes, started, stop) }
    } else {
        // SAFETY: V1.
        |bytes, started, stop| unsafe { keep_in!("movups", "xmm15", bytes, started, stop) }
    }
}

#[cfg(target_arch = "aarch64")]
fn widest() -> fn(&mut [u8; 64], *mut bool, *mut bool) {
    // SAFETY: V1.
    |bytes, started, stop| unsafe {
        std::arch::asm!(
            "ldr q31, [x0]",
            "mov w3, 1",
            "strb w3, [x1]",
            "2: ldrb w3, [x2]",
            "cbz w3, 2b",
            "str q31, [x0]",
            in("x0") bytes, in("x1") started, in("x2") stop,
            clobber_abi("C"),
        )
    }
}

/// The lowest usable address of the caller's stack, which has a guard below it.
fn end_of_stack() -> usize {
    let marker = 0_u8;
    let here = black_box(&raw const marker).addr();
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let range = |line: &str| {
        let mut ends = line.split(['-', ' ']).map(|end| usize::from_str_radix(end, 16).unwrap());
        ends.next().unwrap()..ends.next().unwrap()
    };
    maps.lines().map(range).find(|range| range.contains(&here)).unwrap().start
}

fn below(address: usize, then: &mut dyn FnMut()) {
    let marker = black_box(0_u8);
    if (&raw const marker).addr() < address {
        then()
    } else {
        below(address, then)
    }
    black_box(&marker);
}

/// A signal's frame alone is larger than the room that this leaves.
fn compute_on_a_full_stack(started: &AtomicBool, stop: &AtomicBool) -> [u8; 64] {
    let (keep, mut bytes) = (widest(), pattern());
    let (started, stop) = (started.as_ptr(), stop.as_ptr());
    below(end_of_stack() + 768, &mut || keep(&mut bytes, started, stop));
    bytes
}

fn pattern() -> [u8; 64] {
    std::array::from_fn(|index| index as u8 + 1)
}

#[test]
fn wide_registers_survive_preemption_on_the_nearly_full_stack_of_a_handler_or_a_section() {
    in_child(|| {
        let runtime = start(strict(1));
        for is_section in [false, true] {
            until_preempted(&runtime, || {
                let ((started, has_started), (stop, stopped)) = (Flag::pair(), Flag::pair());
                let compute = move || compute_on_a_full_stack(&started.0, &stopped.0);
                let lax = match is_section {
                    true => {
                        runtime.thread::<()>("lax").spawn_section(move |_| Ok(compute()))?.join()
                    }
                    false => runtime.spawn(async move { compute() })?,
                };
                has_started.wait();
                setter(&runtime).send(stop).try_now()?;
                assert_eq!(lax.blocking()?, pattern());
                Ok(())
            })?;
        }
        Ok(())
    });
}

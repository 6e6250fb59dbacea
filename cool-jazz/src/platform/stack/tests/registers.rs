//! Each side fills the registers that a C function must keep, and checks them after a switch.

use std::arch::asm;
use std::array;

use super::super::Resumed::Finished;
use super::super::{Coroutine, suspend};
use super::coroutine;

type Callee = extern "C" fn(*mut Coroutine);

#[test]
fn callee_saved_registers_survive_on_both_sides() {
    extern "C" fn leave(_: *mut Coroutine) {
        suspend();
    }
    extern "C" fn resume(coroutine: *mut Coroutine) {
        // SAFETY: the test lends its coroutine for this call.
        unsafe { (*coroutine).resume() };
    }
    fn check(seed: u64, callee: Callee, argument: *mut Coroutine) {
        let values = array::from_fn(|i| (seed + i as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15));
        assert_eq!(call_holding(values, callee, argument), values);
    }
    let mut inner = coroutine(|| (1..4).for_each(|n| check(n * 100, leave, std::ptr::null_mut())));
    (4..7).for_each(|n| check(n * 100, resume, &mut inner));
    assert_eq!(inner.resume(), Finished);
}

#[cfg(target_arch = "x86_64")]
fn call_holding(mut v: [u64; 6], callee: Callee, argument: *mut Coroutine) -> [u64; 6] {
    // SAFETY: rbx and rbp cannot be operands, so they are saved and restored by hand.
    unsafe {
        asm!(
            "push rbx", "push rbp", "mov rbx, rcx", "mov rbp, rdx",
            "call rax",
            "mov rcx, rbx", "mov rdx, rbp", "pop rbp", "pop rbx",
            in("rax") callee, in("rdi") argument,
            inout("rcx") v[0], inout("rdx") v[1], inout("r12") v[2], inout("r13") v[3],
            inout("r14") v[4], inout("r15") v[5],
            clobber_abi("C"),
        );
    }
    v
}

#[cfg(target_arch = "aarch64")]
fn call_holding(mut v: [u64; 19], callee: Callee, argument: *mut Coroutine) -> [u64; 19] {
    // SAFETY: x19 and x29 cannot be operands, so they are saved and restored by hand.
    unsafe {
        asm!(
            "stp x19, x29, [sp, #-16]!", "mov x19, x2", "mov x29, x3",
            "blr x1",
            "mov x2, x19", "mov x3, x29", "ldp x19, x29, [sp], #16",
            in("x1") callee, in("x0") argument,
            inout("x2") v[0], inout("x3") v[1], inout("x20") v[2], inout("x21") v[3],
            inout("x22") v[4], inout("x23") v[5], inout("x24") v[6], inout("x25") v[7],
            inout("x26") v[8], inout("x27") v[9], inout("x28") v[10],
            inout("d8") v[11], inout("d9") v[12], inout("d10") v[13], inout("d11") v[14],
            inout("d12") v[15], inout("d13") v[16], inout("d14") v[17], inout("d15") v[18],
            clobber_abi("C"),
        );
    }
    v
}

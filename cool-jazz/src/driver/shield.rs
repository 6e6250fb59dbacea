//! Whether the running thread may be preempted, as its kernel thread and the others see that.

use std::cell::Cell;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::compiler_fence;

use super::Me;
use crate::critical;
use crate::domain::current;

/// The shield of a thread that is never preempted. No number of stray guards wears it down.
const FOR_LIFE: u32 = 1 << 30;

thread_local! {
    static STRETCH: Cell<u64> = const { Cell::new(0) };
    static LAST_STRETCH: Cell<u64> = const { Cell::new(0) };
}

/// A time without a break in which shields are up. An await ends it, though guards may be left.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Stretch(u64);

pub(crate) fn raise() -> Stretch {
    let shields = critical::shields();
    if shields == 0 {
        LAST_STRETCH.set(LAST_STRETCH.get() + 1);
        STRETCH.set(LAST_STRETCH.get());
    }
    set(shields.saturating_add(1));
    Stretch(STRETCH.get())
}

pub(crate) fn lower(stretch: Stretch) {
    if stretch.0 == STRETCH.get() {
        set(critical::shields().saturating_sub(1));
    }
}

#[inline]
pub(crate) fn save() -> (u32, Stretch) {
    (critical::shields(), Stretch(STRETCH.get()))
}

#[inline]
pub(crate) fn restore((shields, stretch): (u32, Stretch)) {
    STRETCH.set(stretch.0);
    set(shields);
}

/// Runs a thread's step from an activation's loop, all the rest of which is critical.
#[inline(always)]
pub(super) fn expose<R>(me: &Me, is_preemptible: bool, step: impl FnOnce() -> R) -> R {
    me.publish_shield(!is_preemptible);
    critical::store_shields(if is_preemptible { 0 } else { FOR_LIFE });
    critical::leave();
    let result = step();
    compiler_fence(SeqCst);
    critical::enter();
    result
}

#[inline]
fn set(shields: u32) {
    compiler_fence(SeqCst);
    critical::store_shields(shields);
    current::with_activation(|me| me.inspect(|me| me.publish_shield(shields > 0)).is_some());
    critical::answer_if_pending();
}

//! Whether the running thread may be preempted, as its kernel thread and the others see that.

use std::cell::Cell;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::compiler_fence;

use super::{ActivationContext, current};
use crate::critical;

/// The count of a thread that is never preempted. No number of stray guards brings it to zero.
const NEVER_PREEMPTED: u32 = 1 << 30;

thread_local! {
    static EPOCH: Cell<u64> = const { Cell::new(0) };
    static LAST_EPOCH: Cell<u64> = const { Cell::new(0) };
}

/// Names an unbroken period in which the count is above zero. An await ends it, though guards may
/// be left.
#[derive(Clone, Copy, Debug)]
pub(crate) struct PreemptEpoch(u64);

pub(crate) fn disable() -> PreemptEpoch {
    let preempt_count = critical::preempt_count();
    if preempt_count == 0 {
        LAST_EPOCH.set(LAST_EPOCH.get() + 1);
        EPOCH.set(LAST_EPOCH.get());
    }
    set(preempt_count.saturating_add(1));
    PreemptEpoch(EPOCH.get())
}

pub(crate) fn enable(epoch: PreemptEpoch) {
    if epoch.0 == EPOCH.get() {
        set(critical::preempt_count().saturating_sub(1));
    }
}

#[inline]
pub(crate) fn save() -> (u32, PreemptEpoch) {
    (critical::preempt_count(), PreemptEpoch(EPOCH.get()))
}

#[inline]
pub(crate) fn restore((preempt_count, epoch): (u32, PreemptEpoch)) {
    EPOCH.set(epoch.0);
    set(preempt_count);
}

/// Runs a thread's step from an activation's loop, all the rest of which is critical.
#[inline(always)]
pub(crate) fn run_step<R>(
    me: &ActivationContext,
    is_preemptible: bool,
    step: impl FnOnce() -> R,
) -> R {
    me.publish_preemption_off(!is_preemptible);
    critical::store_preempt_count(if is_preemptible { 0 } else { NEVER_PREEMPTED });
    critical::leave();
    let result = step();
    compiler_fence(SeqCst);
    critical::enter();
    result
}

#[inline]
fn set(preempt_count: u32) {
    compiler_fence(SeqCst);
    critical::store_preempt_count(preempt_count);
    current::with_activation(|me| {
        let Some(me) = me else { return };
        me.publish_preemption_off(preempt_count > 0);
        // A standby that this misses tries again.
        if preempt_count == 0 && me.activation.is_wanted.load(Relaxed) {
            me.activation.is_wanted.store(false, Relaxed);
            critical::note_signal();
        }
    });
    critical::handle_if_pending();
}

//! One step of a thread, in real time or in a simulation.

use std::mem::ManuallyDrop;

use sched_policies::ThreadId;

use crate::coop;
use crate::domain::{Shared, ThreadAddress, current, in_span, release_ports};
use crate::error::contain;
use crate::scheduler::{BoxedBody, StepOutcome};

/// Runs one step of a thread, with the scheduler unlocked.
#[inline(always)]
pub(super) fn step(shared: &Shared, thread: ThreadId, body: &mut BoxedBody) -> StepOutcome {
    let address = ThreadAddress::new(shared.tag, thread);
    let waker = ManuallyDrop::new(address.waker());
    coop::renew();
    current::enter_thread(address, || {
        let step = body.as_mut().step(&waker);
        if step == StepOutcome::Exited {
            finalize(shared, thread, body);
        }
        release_ports();
        step
    })
}

/// As [`step`], in the span of the current message if the runtime follows spans.
#[inline(always)]
pub(super) fn step_in_span(shared: &Shared, thread: ThreadId, body: &mut BoxedBody) -> StepOutcome {
    match shared.tracer.follows_spans() {
        false => step(shared, thread, body),
        true => in_span(shared, thread, || step(shared, thread, body)),
    }
}

/// Drops what a thread leaves behind within its last step, where a destructor that computes or
/// blocks is preempted or loses its processor like any other code of its.
#[inline(never)]
fn finalize(shared: &Shared, thread: ThreadId, body: &mut BoxedBody) {
    let mut failure = None;
    contain(|| failure = body.failure());
    let exit_state = failure.and_then(|cause| shared.record_failure(thread, cause));
    if !shared.locking(|scheduler| scheduler.finalize(thread)) {
        contain(|| body.as_mut().abandon(exit_state.as_ref()));
    }
}

//! What makes the scheduler go: kernel threads in real time, or one loop in virtual time.

pub(crate) mod descriptors;
mod home;
pub(crate) mod local_futures;
pub(crate) mod preempt_count;
pub(crate) mod real;
mod relay;
pub(crate) mod simulated;

use std::mem::ManuallyDrop;

use sched_policies::ThreadId;

pub(crate) use self::home::HomeHandle;
pub(crate) use self::real::{ActivationContext, ProcessorOwners, RealDriver};
pub(crate) use self::relay::{Relay, Relayed};
pub(crate) use self::simulated::{SimulatedDriver, Simulator, WorkId, WorkQueues};
use crate::domain::{Shared, ThreadAddress, current};
use crate::error::contain;
pub(crate) use crate::platform::Parker;
use crate::port::release_ports;
use crate::scheduler::{BoxedBody, StepOutcome};
use crate::{coop, trace};

/// Runs one step of a thread, with the scheduler unlocked.
#[inline(always)]
fn step(shared: &Shared, thread: ThreadId, body: &mut BoxedBody) -> StepOutcome {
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
fn step_in_span(shared: &Shared, thread: ThreadId, body: &mut BoxedBody) -> StepOutcome {
    match shared.tracer.follows_spans() {
        false => step(shared, thread, body),
        true => trace::in_span(shared, thread, || step(shared, thread, body)),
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

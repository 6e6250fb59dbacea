//! What makes the scheduler go: kernel threads in real time, or one loop in virtual time.

mod bells;
mod block_on;
mod idle;
pub(crate) mod processor;
pub(crate) mod simulator;
mod works;

use std::mem::ManuallyDrop;
use std::sync::Arc;

pub(crate) use self::bells::Bells;
pub(crate) use self::block_on::{Flag, assert_may_block, block_on};
pub(crate) use self::idle::{Idle, MAX_PROCESSORS};
pub(crate) use self::works::{WorkId, Works};
use crate::scheduler::{Dispatch, Step};
use crate::shared::current::{self, Turn};
use crate::shared::{Shared, waker};

/// Runs one step of a thread on `processor`, with the scheduler unlocked.
#[inline]
fn step(shared: &Shared, processor: usize, dispatch: &mut Dispatch) -> Step {
    let turn = Turn { thread: dispatch.thread, processor, tag: shared.tag, is_expiring: false };
    let waker = ManuallyDrop::new(waker::new(shared.tag, dispatch.thread));
    current::take_turn(turn, || dispatch.body.as_mut().step(&waker))
}

/// Drops every thread that is not running, with its messages. The destructors still see the
/// runtime, so that what they send or spawn fails with an error.
pub(crate) fn cancel_all(shared: &Arc<Shared>) {
    current::enter(shared, || shared.lock().cancel_all());
}

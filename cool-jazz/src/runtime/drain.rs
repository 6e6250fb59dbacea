//! The orderly part of a shutdown; see [`Runtime::shutdown`](super::Runtime::shutdown).

use std::sync::Arc;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use super::Handle;
use crate::shared::Shared;
use crate::sync::oneshot;
use crate::sys;

/// The most that is spent waiting for quiet, which a source that never rests does not allow.
const LONGEST_LULL: Duration = Duration::from_secs(1);
/// The most that is kept back for terminated threads to end in.
const LONGEST_RESERVE: Duration = Duration::from_millis(100);
const LOOK: Duration = Duration::from_micros(200);

/// False if a thread is still in a protected stretch at `until`.
pub(super) fn run(runtime: &Handle, until: Time) -> bool {
    let (shared, start) = (&runtime.shared, runtime.now());
    let quarter = (until - start) / 4;
    let others = |all: Vec<_>| all.into_iter().filter(|&id| Some(id) != shared.turn()).collect();
    let mailboxes: Vec<_> = others(shared.lock().begin_draining());
    wait(start + quarter.min(LONGEST_LULL), || {
        let locked = shared.lock();
        !mailboxes.iter().any(|&id| locked.is_busy(id))
    });
    // As a task it closes a mailbox in the time of a message, and not of two wakes by the kernel.
    let closer = close_in_turn(shared.clone(), mailboxes.clone());
    if let Ok(closer) = runtime.task("shutdown").priority(i32::MAX).spawn(closer) {
        wait(start + quarter * 2, || closer.is_finished());
    }
    let workers = shared.lock().pool_workers();
    for &id in mailboxes.iter().filter(|id| !workers.contains(id)) {
        let mut locked = shared.lock();
        if locked.is_living(id) {
            locked.close_mailbox(id);
        }
    }
    let reserve = quarter.min(LONGEST_RESERVE);
    await_ends(shared, mailboxes, start + (quarter * 4 - reserve));
    let all = others(shared.lock().terminate_all());
    // The policy may starve some. Stopping the runtime ends those, but would ignore a protection.
    let mut left = await_ends(shared, all, until.min(sys::now() + reserve / 2));
    wait(until, || {
        let locked = shared.lock();
        left.retain(|&id| locked.is_living(id));
        !left.iter().any(|&id| locked.is_protected(id))
    })
}

async fn close_in_turn(shared: Arc<Shared>, mailboxes: Vec<ThreadId>) {
    for id in mailboxes.into_iter().rev() {
        if let Some(end) = close(&shared, id) {
            // Either way the thread has ended.
            let _ = end.await;
        }
    }
}

/// Closes the mailbox of `id`, and gives a future for its end unless that is past.
fn close(shared: &Shared, id: ThreadId) -> Option<oneshot::Receiver<()>> {
    let mut locked = shared.lock();
    let fate = locked.is_living(id).then(|| locked.fate(id))?;
    locked.close_mailbox(id);
    drop(locked);
    let (ended, end) = oneshot::channel();
    fate.watch(None, move |_| {
        drop(ended);
        false
    });
    Some(end)
}

/// Gives those that may not have ended.
fn await_ends(shared: &Shared, mut threads: Vec<ThreadId>, until: Time) -> Vec<ThreadId> {
    wait(until, || {
        let locked = shared.lock();
        while threads.pop_if(|&mut id| !locked.is_living(id)).is_some() {}
        threads.is_empty()
    });
    threads
}

/// False if `until` came first.
fn wait(until: Time, mut is_done: impl FnMut() -> bool) -> bool {
    while !is_done() {
        if sys::now() >= until {
            return false;
        }
        std::thread::sleep(LOOK.min(until - sys::now()));
    }
    true
}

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

/// Returns the names of the threads that have not ended by `until`.
pub(super) fn run(runtime: &Handle, until: Time) -> Vec<Option<Arc<str>>> {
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
    mailboxes.iter().for_each(|&id| drop(close(shared, id)));
    await_ends(shared, mailboxes, start + (quarter * 4 - quarter.min(LONGEST_RESERVE)));
    let all = others(shared.lock().terminate_all());
    let (left, locked) = (await_ends(shared, all, until), shared.lock());
    left.into_iter().filter(|&id| locked.is_living(id)).map(|id| locked.name_of(id)).collect()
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
    fate.watch(move |_| drop(ended));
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

fn wait(until: Time, mut is_done: impl FnMut() -> bool) {
    while !is_done() && sys::now() < until {
        std::thread::sleep(LOOK.min(until - sys::now()));
    }
}

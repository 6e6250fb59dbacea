//! The orderly part of a shutdown; see [`Runtime::shutdown`](super::Runtime::shutdown).

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use sched_policies::{ThreadId, Time};

use super::{Handle, ShutdownError};
use crate::domain::Shared;
use crate::platform;
use crate::sync::oneshot;

/// The most that is spent waiting for quiet, which a source that never rests does not allow.
const MAX_QUIESCE: Duration = Duration::from_secs(1);
/// The most that is kept back for terminated threads to end in.
const MAX_RESERVE: Duration = Duration::from_millis(100);
const POLL_INTERVAL: Duration = Duration::from_micros(200);

/// Drains and terminates. The result tells what that has cut short, and who was still in a protected
/// stretch at `until`. The tasks that it spawns go into `own_tasks`.
pub(super) fn run(runtime: &Handle, until: Time, own_tasks: &mut Vec<ThreadId>) -> ShutdownError {
    let (shared, own) = (&runtime.shared, runtime.shared.current_thread());
    let reserve = ((until - runtime.now()) / 10).min(MAX_RESERVE);
    let others = |all: Vec<_>| Vec::from_iter(all.into_iter().filter(|&id| Some(id) != own));
    let drain_deadline = until - reserve;
    shared.lock().begin_draining(drain_deadline);
    // Threads may start meanwhile, as from a stop hook.
    loop {
        let mut mailboxes = shared.visit_threads(|it, id| Some((it.drain_thread(id)?, id)));
        mailboxes.sort_unstable();
        let mailboxes = others(mailboxes.into_iter().map(|(_, id)| id).collect());
        if mailboxes.is_empty()
            || !drain(runtime, mailboxes, drain_deadline, own_tasks)
            || platform::now() >= drain_deadline
        {
            break;
        }
    }
    let terminated = shared.names_of_threads(|it, id| Some(id) != own && it.is_undrained(id));
    let cut_short = shared.lock().take_cut_short();
    let mut lossy = Vec::from_iter(cut_short.iter().cloned());
    lossy.sort_unstable();
    let lossy = lossy.into_iter().map(|(_, name)| name).collect();
    let all = others(shared.terminate_all());
    // The policy may starve some. Stopping the runtime ends those, but would ignore a protection.
    let mut left = await_ends(shared, all, until.min(platform::now() + reserve / 2));
    let is_done = wait(until, || {
        left.retain(|&id| shared.lock().is_alive(id));
        !left.iter().any(|&id| shared.lock().is_protected(id))
    });
    let left = (!is_done).then(|| shared.names_of_threads(|_, id| !own_tasks.contains(&id)));
    ShutdownError { left, terminated, lossy }
}

/// False if `until` came first.
fn drain(
    runtime: &Handle,
    mailboxes: Vec<ThreadId>,
    until: Time,
    own_tasks: &mut Vec<ThreadId>,
) -> bool {
    let (shared, start) = (&runtime.shared, runtime.now());
    let last_release = mailboxes.iter().filter_map(|&id| shared.lock().last_release(id)).max();
    wait(start + ((until - start) / 4).min(MAX_QUIESCE), || {
        !mailboxes.iter().any(|&id| shared.lock().is_busy(id))
    });
    // As a task it closes a mailbox in the time of a message, and not of two wakes by the kernel.
    let closer = close_in_turn(shared.clone(), mailboxes.clone());
    if let Ok(closer) = runtime.task("shutdown").priority(i32::MAX).spawn(closer) {
        own_tasks.push(closer.control().id());
        let from = last_release.map_or(start, |at| at.max(start));
        wait(from + (until - from) / 2, || closer.is_finished());
    }
    // Only their pool may close its workers.
    let pools = mailboxes.iter().filter_map(|&id| shared.exit_state(id));
    let workers = BTreeSet::from_iter(pools.filter_map(|it| it.workers.get().cloned()).flatten());
    for &id in mailboxes.iter().filter(|id| !workers.contains(id)) {
        let mut locked = shared.lock();
        if locked.is_alive(id) {
            locked.close_mailbox(id);
        }
    }
    await_ends(shared, mailboxes, until).is_empty()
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
    let exit_state = shared.exit_state(id)?;
    shared.locking(|it| it.is_alive(id).then(|| it.close_mailbox(id)))?;
    let (ended, end) = oneshot::channel();
    exit_state.watch(None, move |_| {
        drop(ended);
        false
    });
    Some(end)
}

/// Gives those that may not have ended.
fn await_ends(shared: &Shared, mut threads: Vec<ThreadId>, until: Time) -> Vec<ThreadId> {
    wait(until, || {
        while threads.pop_if(|&mut id| !shared.lock().is_alive(id)).is_some() {}
        threads.is_empty()
    });
    threads
}

/// False if `until` came first.
fn wait(until: Time, mut is_done: impl FnMut() -> bool) -> bool {
    while !is_done() {
        if platform::now() >= until {
            return false;
        }
        std::thread::sleep(POLL_INTERVAL.min(until - platform::now()));
    }
    true
}

//! Faults that have no caller to go to.
//!
//! Writing one may block for any time, so a runtime's kernel threads only queue it. One kernel
//! thread writes them for the process, and ends when there are none.

use std::cell::Cell;
use std::collections::VecDeque;
use std::io::Write;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use sched_policies::Time;
use tracing::{Dispatch, Level, dispatcher};

use crate::error::contain;
use crate::{critical, platform};

/// Further reports are only counted.
const MAX_QUEUED: usize = 1 << 16;
/// How long a runtime that ends waits for a writer that gets nowhere.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static QUEUE: Mutex<ReportQueue> =
    Mutex::new(ReportQueue { reports: VecDeque::new(), lost: 0, written: 0, has_writer: false });
static WRITTEN: Condvar = Condvar::new();

thread_local! {
    /// This kernel thread is working for a runtime in real time.
    pub(crate) static IS_QUEUED: Cell<bool> = const { Cell::new(false) };
}

struct ReportQueue {
    /// Each with the subscriber that was in force. The first may be being written.
    reports: VecDeque<(String, Dispatch)>,
    lost: u64,
    written: usize,
    has_writer: bool,
}

/// Tells the subscriber of `fault`, or else standard error.
pub(crate) fn report(fault: String) {
    if !IS_QUEUED.get() {
        return write(&fault);
    }
    let report = (fault, dispatcher::get_default(Dispatch::clone));
    critical::run(|| {
        let mut queue = queue();
        match queue.reports.len() < MAX_QUEUED {
            true => queue.reports.push_back(report),
            false => queue.lost += 1,
        }
        queue.start_writer();
    });
}

/// Waits until the reports so far have been written, but no longer than `until`.
pub(crate) fn flush_reports(until: Time) {
    let mut queue = queue();
    let goal = queue.written + queue.reports.len();
    if queue.written < goal && !queue.start_writer() {
        drop(queue);
        return write_all();
    }
    while queue.written < goal {
        let (written, timeout) = (queue.written, FLUSH_TIMEOUT.min(until - platform::now()));
        let waited = WRITTEN.wait_timeout_while(queue, timeout, |it| it.written == written);
        queue = waited.unwrap_or_else(PoisonError::into_inner).0;
        if queue.written == written {
            return;
        }
    }
}

impl ReportQueue {
    /// If the system refuses one, the next report or flush tries again.
    fn start_writer(&mut self) -> bool {
        let start = || std::thread::Builder::new().name("jazz-report".into()).spawn(write_all);
        std::mem::replace(&mut self.has_writer, true) || {
            self.has_writer = start().is_ok();
            self.has_writer
        }
    }
}

fn queue() -> MutexGuard<'static, ReportQueue> {
    QUEUE.lock().unwrap_or_else(PoisonError::into_inner)
}

fn write_all() {
    let mut locked = queue();
    locked.has_writer = true;
    while let Some((fault, subscriber)) = locked.reports.front().cloned() {
        let lost = if locked.reports.len() == 1 { std::mem::take(&mut locked.lost) } else { 0 };
        drop(locked);
        contain(|| {
            dispatcher::with_default(&subscriber, || {
                write(&fault);
                if lost > 0 {
                    write(&format!("{lost} more reports came too fast to be written"));
                }
            });
        });
        locked = queue();
        locked.reports.pop_front();
        locked.written += 1;
        WRITTEN.notify_all();
    }
    locked.has_writer = false;
}

fn write(fault: &str) {
    if tracing::event_enabled!(target: "cool_jazz", Level::ERROR) {
        tracing::error!(target: "cool_jazz", "{fault}");
    } else {
        // With standard error closed there is nowhere left to say it.
        let _ = writeln!(std::io::stderr(), "cool-jazz: {fault}");
    }
}

use sched_policies::Time;

use crate::domain::Handle;
use crate::records::{Activity, ThreadStats};

/// A snapshot from [`Handle::stats`].
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Stats {
    /// When it was taken, on the runtime's clock.
    pub at: Time,
    /// The threads and tasks that have not ended.
    pub threads: Vec<ThreadStats>,
    /// The sum over all threads and tasks, the ended ones included. It is `None` without
    /// [`Builder::stats`](crate::Builder::stats).
    pub total: Option<Activity>,
}

impl Handle {
    /// Describes every thread, as for a metrics exporter. Counters and histograms need
    /// [`Builder::stats`](crate::Builder::stats).
    ///
    /// It looks at a few threads at a time, so that handlers are not held up. The threads of a busy
    /// runtime are therefore seen at slightly different instants.
    pub fn stats(&self) -> Stats {
        let threads = self.shared.visit_threads(|scheduler, id| scheduler.thread_stats(id));
        let total = self.shared.lock().total_activity();
        Stats { at: self.now(), threads, total }
    }
}

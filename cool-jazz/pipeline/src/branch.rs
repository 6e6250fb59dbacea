use std::fmt;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time;
use futures::future::{join_all, select};

use crate::builder::Builder;
use crate::error::Error;
use crate::graph::Signal;
use crate::group::Group;
use crate::stats::Stats;

/// A branch that is detached waits this long for a tee that is behind the others.
const DETACH_PATIENCE: Duration = Duration::from_secs(5);
const DETACH_CHECK: Duration = Duration::from_millis(2);

/// Stages that were [attached](crate::Run::attach) to a running pipeline. If this is dropped, they go on until the
/// end of their stream.
pub struct Branch {
    pub(crate) builder: Arc<Builder>,
    pub(crate) group: Arc<Group>,
}

impl Branch {
    /// Ends the branch's stream, at the same timestamp on all its tracks, and waits as
    /// [`finish`](Branch::finish) does. The rest of the pipeline goes on.
    ///
    /// # Errors
    /// The first failure in the branch, or in what feeds it.
    pub async fn detach(self) -> Result<Stats, Error> {
        self.group.signal(Signal::Stop);
        select(pin!(self.group.over()), pin!(self.end_taps())).await;
        self.finish().await
    }

    /// Waits until its stages have reached the end of their stream, and have finished.
    ///
    /// # Errors
    /// As for `detach`.
    pub async fn finish(self) -> Result<Stats, Error> {
        self.group.over().await;
        self.builder.branches.lock().retain(|branch| !Arc::ptr_eq(branch, &self.group));
        self.group
            .failure()
            .map_or_else(|| Ok(Stats::of(&self.group.nodes(), self.group.clock.now())), Err)
    }

    async fn end_taps(&self) {
        let (clock, taps) = (&self.group.clock, self.group.taps());
        let (epoch, time) = self.group.rewire(|tap, epoch, time| tap.close(epoch, time));
        let (mut changes, give_up_at) = (clock.changes(), clock.now() + DETACH_PATIENCE);
        let ends = taps.iter().map(async |tap| {
            let may_send =
                || clock.epoch() == epoch && clock.now() < give_up_at && !clock.is_paused();
            while !tap.has_passed(epoch, time) && (may_send() || tap.is_sending()) {
                time::sleep(DETACH_CHECK).await;
            }
            tap.send_end(epoch).await;
        });
        join_all(ends).await;
        // A seek discards the end with all else.
        let mut ended_in = epoch;
        while changes.changed().await.is_ok() {
            if std::mem::replace(&mut ended_in, clock.epoch()) != ended_in {
                join_all(taps.iter().map(|tap| tap.send_end(ended_in))).await;
            }
        }
    }
}

impl fmt::Debug for Branch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Branch").finish_non_exhaustive()
    }
}

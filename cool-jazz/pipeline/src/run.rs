use std::fmt;
use std::time::Duration;

use cool_jazz::time;
use parking_lot::Mutex;

use crate::branch::Branch;
use crate::control::Control;
use crate::error::Error;
use crate::graph::Signal;
use crate::group::Group;
use crate::pipeline::Pipeline;
use crate::stats::Stats;

/// A pipeline that has started. Dropping it aborts that.
#[must_use = "dropping it aborts the pipeline"]
pub struct Run {
    control: Control,
    attaching: Mutex<()>,
}

impl Pipeline {
    /// Starts the stages and the clock.
    ///
    /// # Errors
    /// If a track has no sink, a setting is wrong, or a stage cannot be started.
    pub fn start(mut self) -> Result<Run, Error> {
        self.control().start()?;
        self.is_unstarted = false;
        Ok(Run { control: self.control(), attaching: Mutex::new(()) })
    }
}

impl Run {
    /// Its controls.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// [Stops](Control::stop) it once `duration` has passed, whether or not it is paused meanwhile.
    pub fn stop_after(&self, duration: Duration) {
        let (control, runtime) = (self.control(), self.control.clock().runtime());
        let at = runtime.now() + duration;
        // It fails only if the runtime has shut down, and then so has the pipeline.
        let _ = runtime.task("stop").priority(i32::MAX).deadline(at).spawn(async move {
            if time::timeout(at, control.builder().main.over()).await.is_err() {
                control.stop();
            }
        });
    }

    /// Calls `build`, and starts the stages that this adds to the pipeline's tees, joins and merges.
    ///
    /// All of them begin at the same timestamp, which none of their tees has yet reached, so sound and
    /// pictures are in step. If one fails, only the branch ends.
    ///
    /// # Errors
    /// If a stage cannot be started or a track has no sink, or if the pipeline has failed.
    pub fn attach(&self, build: impl FnOnce(&Pipeline)) -> Result<Branch, Error> {
        let (builder, _attaching) = (self.control.builder().clone(), self.attaching.lock());
        let group = Group::attached_to(&builder.main);
        builder.set_building(Some(group.clone()));
        build(&Pipeline::attaching(self.control()));
        builder.set_building(None);
        let _turn = self.control.turn.lock();
        group.start()?;
        if builder.main.clock.end().is_some() {
            group.signal(Signal::Stop);
        }
        let mut branches = builder.branches.lock();
        branches.retain(|branch| !branch.is_over() || branch.failure().is_some());
        branches.push(group.clone());
        drop(branches);
        Ok(Branch { builder, group })
    }

    /// Waits until every stage has reached the end of its stream, has finished, and has been dropped.
    /// Sources in attached branches are stopped once the pipeline's own stages have finished.
    ///
    /// # Errors
    /// The first failure, or that of a branch whose own result has not been awaited.
    pub async fn finish(self) -> Result<Stats, Error> {
        let builder = self.control.builder();
        builder.main.over().await;
        let stats = self.control.stats();
        for group in builder.groups() {
            group.signal(Signal::Stop);
        }
        for group in builder.groups() {
            group.over().await;
        }
        builder.groups().iter().find_map(|group| group.failure()).map_or(Ok(stats), Err)
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        self.control.abort();
    }
}

impl fmt::Debug for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Run").finish_non_exhaustive()
    }
}

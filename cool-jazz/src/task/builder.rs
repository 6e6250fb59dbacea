use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use sched_policies::{Constraint, Profile};

use super::SpawnOptions;
use super::{JoinHandle, RawJoinHandle, body};
use crate::domain::Shared;
use crate::error::StartError;
use crate::mailbox::Late;
use crate::scheduler::{BoxedBody, NewThread, Rejection, ThreadAttrs};
use crate::time::When;

/// Configures a task; see [`Handle::task`](crate::Handle::task).
///
/// The task runs as if it were handling one long message with this constraint, and so the
/// messages that it sends inherit it.
#[must_use]
pub struct TaskBuilder {
    shared: Arc<Shared>,
    name: Arc<str>,
    options: SpawnOptions,
    constraint: Constraint,
    late: Late,
}

impl TaskBuilder {
    pub(crate) fn new(shared: Arc<Shared>, name: &str) -> TaskBuilder {
        TaskBuilder {
            shared,
            name: name.into(),
            options: SpawnOptions::new(),
            constraint: Constraint::NONE,
            late: Late::Keep,
        }
    }

    /// Sets when the task should have finished.
    pub fn deadline(mut self, deadline: impl Into<When>) -> TaskBuilder {
        self.constraint.set_deadline(deadline.into().on(&self.shared));
        self
    }

    /// Gives it the caller's [constraint](super::constraint), as a send would. What is set here, before or
    /// after, goes first.
    pub fn inherit(mut self) -> TaskBuilder {
        self.constraint.inherit(&super::constraint());
        self
    }

    /// Sets what becomes of it once its deadline has passed: it can be demoted or terminated. By
    /// default it keeps its urgency, as it does with [`Late::Expire`].
    pub fn late(mut self, late: Late) -> TaskBuilder {
        self.late = late;
        self
    }

    /// Sets its priority. Higher is more urgent; the default is 0.
    pub fn priority(mut self, priority: i32) -> TaskBuilder {
        self.options.profile.set_priority(priority);
        self.constraint.set_priority(priority);
        self
    }

    /// Tells the policy how long it is expected to compute.
    pub fn cost(mut self, cost: Duration) -> TaskBuilder {
        self.constraint.set_cost(cost);
        self
    }

    /// Sets the label that traces show for it.
    pub fn label(mut self, label: impl AsRef<str>) -> TaskBuilder {
        self.constraint.set_label(label.as_ref().into());
        self
    }

    /// Attaches data for the policy, both to its [constraint](Constraint::custom) and to its
    /// [profile](crate::policy::Profile::custom).
    pub fn custom(mut self, data: impl Any + Send + Sync) -> TaskBuilder {
        let data = Arc::new(data);
        self.options.profile.set_custom(data.clone());
        self.constraint.set_custom(data);
        self
    }

    /// Sets its share under a proportional policy. The default is 1.
    pub fn weight(mut self, weight: u32) -> TaskBuilder {
        self.options.profile.set_weight(weight);
        self
    }

    /// Confines it to some processors, as [`ThreadBuilder::affinity`] does.
    ///
    /// [`ThreadBuilder::affinity`]: crate::thread::ThreadBuilder::affinity
    pub fn affinity(mut self, processors: impl IntoIterator<Item = usize>) -> TaskBuilder {
        self.options.set_affinity(processors);
        self
    }

    /// With `false`, it gives up its processor only at an await. The default is `true`.
    pub fn preemptible(mut self, is_preemptible: bool) -> TaskBuilder {
        self.options.attrs.is_preemptible = is_preemptible;
        self
    }

    /// Starts `future`.
    ///
    /// # Errors
    /// If the weight or the affinity is invalid, the policy refuses the task, or the runtime has
    /// shut down.
    pub fn spawn<F>(self, future: F) -> Result<JoinHandle<F::Output>, StartError>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        let options = self.options.checked(&self.name)?;
        let (name, constraint) = (Some(self.name), Some((self.constraint, self.late)));
        start(&self.shared, name, options, constraint, body::of_task(&self.shared, future))
            .map(JoinHandle::new)
    }
}

impl fmt::Debug for TaskBuilder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TaskBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

#[inline]
pub(super) fn start(
    shared: &Arc<Shared>,
    name: Option<Arc<str>>,
    (profile, attrs): (Profile, ThreadAttrs),
    constraint: Option<(Constraint, Late)>,
    body: BoxedBody,
) -> Result<RawJoinHandle, StartError> {
    let new = NewThread { parent: shared.current_thread(), name, profile, attrs };
    let id =
        shared.locking(|it| it.spawn_task(new, constraint, body)).map_err(Rejection::into_error)?;
    Ok(RawJoinHandle::new(shared.clone(), id))
}

use std::any::Any;

use sched_policies::Time;

use crate::domain::{Handle, SharedState, current};
use crate::error::StartError;
use crate::task::{self, JoinHandle, TaskBuilder};
use crate::thread::ThreadBuilder;

impl Handle {
    /// The runtime of the calling handler, task or `block_on`, if there is one.
    pub fn current() -> Option<Handle> {
        current::with_runtime(|here| here.cloned()).map(|shared| Handle { shared })
    }

    /// Begins to configure a thread that handles messages of type `M`. Traces and errors use
    /// `name`, which need not be unique.
    #[doc(alias = "actor")]
    pub fn thread<M: Send + 'static>(&self, name: impl AsRef<str>) -> ThreadBuilder<M> {
        ThreadBuilder::new(self.shared.clone(), name.as_ref())
    }

    /// Begins to configure a task: a plain future with a name and a constraint.
    pub fn task(&self, name: impl AsRef<str>) -> TaskBuilder {
        TaskBuilder::new(self.shared.clone(), name.as_ref())
    }

    /// Starts `future` as a task with no name and no constraint.
    ///
    /// # Errors
    /// If the policy refuses it, or the runtime has shut down.
    pub fn spawn<F>(&self, future: F) -> Result<JoinHandle<F::Output>, StartError>
    where
        F: Future<Output: Send + 'static> + Send + 'static,
    {
        task::spawn_plain(&self.shared, future)
    }

    /// The time on this runtime's clock.
    pub fn now(&self) -> Time {
        self.shared.now()
    }

    /// How many threads can run at once.
    pub fn processors(&self) -> usize {
        self.shared.lock().processors()
    }

    /// Changes how many threads can run at once. Threads on processors that go are preempted, or
    /// leave at their next await if they cannot be.
    ///
    /// # Errors
    /// If the number is out of range; see [`Builder::processors`](crate::Builder::processors).
    pub fn set_processors(&self, processors: usize) -> Result<(), StartError> {
        let driver = self.shared.real_driver();
        super::builder::check_processors(
            processors,
            driver.map(|driver| driver.settings.max_activations),
        )?;
        let mut locked = self.shared.lock();
        locked.update_time();
        let SharedState { scheduler, cpus, .. } = locked.state();
        if scheduler.is_shut_down() {
            drop(locked);
            return Err(StartError::shut_down());
        }
        cpus.resize(scheduler, processors);
        Ok(())
    }

    /// Passes `note` to the policy's [`told`](crate::policy::Policy::told).
    pub fn tell_policy(&self, note: &dyn Any) {
        let mut locked = self.shared.lock();
        locked.update_time();
        locked.tell_policy(note);
    }

    /// The name of the policy in force, which is the default's once a faulty one is replaced.
    pub fn policy_name(&self) -> String {
        let name = self.shared.lock().policy_name();
        name.to_string()
    }
}

use std::any::Any;
use std::fmt;
use std::sync::Arc;

use sched_policies::{Profile, ThreadId};

use super::options;
use crate::domain::{Shared, current};
use crate::exit_state::{Exit, ExitState};
use crate::port::Port;
use crate::scheduler::Scheduler;

/// Terminates, suspends, changes or watches one thread or task, from anywhere.
///
/// It does not keep the thread alive. Once that has ended, only [`on_exit`](Control::on_exit) does
/// anything. That of a pool covers its workers.
#[derive(Clone)]
pub struct Control {
    shared: Arc<Shared>,
    thread: ThreadId,
    pub(crate) exit_state: Arc<ExitState>,
}

impl Control {
    /// The control of the thread or task that calls this. `None` outside one, as in `block_on`.
    pub fn current() -> Option<Control> {
        current::with_thread(Control::of)
    }

    /// The id is not stale.
    pub(crate) fn of(shared: &Arc<Shared>, thread: ThreadId) -> Control {
        let exit_state = shared.exit_state(thread).expect("the id is not stale");
        Control::with_exit_state(shared, thread, exit_state)
    }

    pub(crate) fn with_exit_state(
        shared: &Arc<Shared>,
        thread: ThreadId,
        exit_state: Arc<ExitState>,
    ) -> Control {
        Control { shared: shared.clone(), thread, exit_state }
    }

    /// Ends the thread at its next await outside a [protected](protect) stretch, and does not wait
    /// for that.
    ///
    /// Its future is dropped, which releases its locks and fails the calls that it has not answered.
    /// Then [`Handler::abort`](crate::Handler::abort) runs. Queued messages are undelivered, and
    /// joining gives an error that [`is_cancelled`](crate::JoinError::is_cancelled). A section is
    /// [told to stop](mod@crate::section) instead. A suspended thread goes on in order to end.
    #[doc(alias = "abort", alias = "kill", alias = "cancel")]
    pub fn terminate(&self) {
        self.apply(Scheduler::terminate);
    }

    /// Keeps the thread from running until [`resume`](Control::resume). If it is running, it is
    /// preempted, and like any preempted thread still gets short loans of CPU until its next await.
    ///
    /// Its mailbox still takes messages, and it keeps any lock that it holds. Where it waits for a
    /// lock or for room, the others go first.
    #[doc(alias = "pause")]
    pub fn suspend(&self) {
        self.apply(Scheduler::suspend);
    }

    /// Lets it go on. One call undoes any number of suspensions.
    #[doc(alias = "continue")]
    pub fn resume(&self) {
        self.apply(Scheduler::unsuspend);
    }

    /// Changes the priority of its messages that have none, the one in hand included. For a
    /// task it replaces the priority that it was spawned with.
    pub fn set_priority(&self, priority: i32) {
        self.apply(|it, id| it.change_profile(id, |profile| profile.set_priority(priority)));
    }

    /// Changes its share under a proportional policy.
    ///
    /// # Panics
    /// If `weight` is zero.
    #[track_caller]
    pub fn set_weight(&self, weight: u32) {
        assert!(weight > 0, "a weight must be at least 1");
        self.apply(|it, id| it.change_profile(id, |profile| profile.set_weight(weight)));
    }

    /// Confines it to `processors`, or with none lets it run anywhere. If it is ready, it goes behind
    /// its equals.
    ///
    /// # Panics
    /// If a number is over 63.
    #[track_caller]
    pub fn set_affinity(&self, processors: impl IntoIterator<Item = usize>) {
        let affinity = options::mask(processors).expect("processors are numbered from 0 to 63");
        self.apply(|it, id| it.set_affinity(id, affinity));
    }

    /// Replaces its data for the policy; see [`ThreadBuilder::custom`](crate::thread::ThreadBuilder::custom).
    /// That is the data of its profile: a task's constraint keeps what it was spawned with.
    pub fn set_custom(&self, data: impl Any + Send + Sync) {
        let data: Arc<dyn Any + Send + Sync> = Arc::new(data);
        // Setting it allocates, so each thread trades its profile for one that is made here.
        let mut spares = Vec::new();
        spares.resize_with(1 + self.exit_state.workers.get().map_or(0, |it| it.len()), || {
            Profile::DEFAULT
        });
        spares.iter_mut().for_each(|spare| spare.set_custom(data.clone()));
        let mut unused = spares.iter_mut();
        self.apply(|it, id| {
            it.change_profile(id, |profile| {
                let spare = unused.next().expect("there is one for each thread");
                spare.set_priority(profile.priority());
                spare.set_weight(profile.weight());
                std::mem::swap(profile, spare);
            });
        });
    }

    /// Sends the message that `make` builds to `port` when the thread ends, or at once if it has.
    ///
    /// The message needs no room, passes no admission test and inherits nothing. The watch does not
    /// keep the watcher alive. A failure that a watcher is sent is not reported as unjoined.
    #[doc(alias = "watch", alias = "link", alias = "monitor")]
    pub fn on_exit<M, F>(&self, port: &Port<M>, make: F)
    where
        M: Send + 'static,
        F: FnOnce(Exit) -> M + Send + 'static,
    {
        let (inner, port) = (Arc::downgrade(&port.inner), port.downgrade());
        self.exit_state.watch(Some(inner), move |exit| {
            // A watcher that has closed has no more use for it.
            current::outside_thread(|| {
                port.upgrade().is_some_and(|port| port.send(make(exit)).forced().try_now().is_ok())
            })
        });
    }

    pub(crate) fn id(&self) -> ThreadId {
        self.thread
    }

    fn apply(&self, mut action: impl FnMut(&mut Scheduler, ThreadId)) {
        // Ids are used again in the end.
        if self.exit_state.has_ended() {
            return;
        }
        let workers = self.exit_state.workers.get().into_iter().flatten();
        let mut threads = std::iter::once(&self.thread).chain(workers).peekable();
        while threads.peek().is_some() {
            let mut locked = self.shared.lock();
            locked.update_time();
            locked.for_one_piece(|scheduler| {
                let Some(&id) = threads.next() else { return false };
                if scheduler.is_alive(id) {
                    action(scheduler, id);
                }
                true
            });
        }
    }
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Control").field(&self.thread).finish()
    }
}

/// Marks a stretch of the calling thread as unsafe to [terminate](Control::terminate): a request
/// waits until the guard is dropped, and then for the next await. Guards nest, and may be kept
/// across awaits. Outside a thread it has no effect.
///
/// ```
/// # async fn write_header() {}
/// # async fn write_index() {}
/// # async fn finish() {
/// let whole = cool_jazz::thread::protect();
/// write_header().await;
/// write_index().await;
/// drop(whole);
/// # }
/// ```
pub fn protect() -> Protection {
    let thread = current::with_thread(|shared, thread| (shared.clone(), thread));
    thread.iter().for_each(|(shared, thread)| shared.lock().protect(*thread));
    Protection(thread)
}

/// The guard of [`protect`].
#[must_use = "the stretch ends as soon as this is dropped"]
pub struct Protection(Option<(Arc<Shared>, ThreadId)>);

impl Drop for Protection {
    fn drop(&mut self) {
        self.0.iter().for_each(|(shared, thread)| shared.lock().unprotect(*thread));
    }
}

impl fmt::Debug for Protection {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Protection")
    }
}

//! How a thread has ended, for those who watch it and do not join it.

use std::collections::{BTreeMap, LinkedList};
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::task::{Wake, Waker};
use std::{error, fmt, io};

use sched_policies::ThreadId;

use crate::critical::CriticalLock;
use crate::error::{contain, describe};
use crate::report::report;

/// How many watchers are looked at for each new one. With more than one, the dead stay in proportion.
const SWEPT: usize = 4;

/// A watcher is dead once this has been dropped.
type WatcherOwner = Weak<dyn Send + Sync>;

/// Dropping it cancels it.
type CancelOnDrop = Box<dyn Send>;
type PendingConsequence = (Arc<ExitState>, Option<CancelOnDrop>);

struct Watcher {
    /// It tells whether the program has heard of the end.
    notify: Box<dyn FnOnce(Exit) -> bool + Send>,
    owner: Option<WatcherOwner>,
}

impl Watcher {
    fn is_dead(&self) -> bool {
        self.owner.as_ref().is_some_and(|it| it.strong_count() == 0)
    }
}

#[derive(Default)]
struct Watchers {
    /// Later ones have greater keys.
    all: BTreeMap<u64, Watcher>,
    /// The key from which the search for dead ones goes on.
    swept_to: u64,
}

impl Watchers {
    /// Also looks at the next few, and takes out those that are dead.
    fn add(&mut self, watcher: Watcher) -> [Option<Watcher>; SWEPT] {
        let dead = [(); SWEPT].map(|()| {
            let (&key, next) = self.all.range(std::mem::take(&mut self.swept_to)..).next()?;
            self.swept_to = key + 1;
            next.is_dead().then(|| self.all.remove(&key))?
        });
        self.all.insert(self.all.last_key_value().map_or(0, |(last, _)| last + 1), watcher);
        dead
    }
}

/// It outlives its thread, for as long as a [`Control`](crate::thread::Control) does.
pub(crate) struct ExitState {
    name: Option<Arc<str>>,
    cause: CriticalLock<Option<Cause>>,
    /// `None` once the thread has ended.
    watchers: CriticalLock<Option<Watchers>>,
    /// The threads that have ended for its failure. `None` once its watchers have been told.
    consequences: CriticalLock<Option<LinkedList<PendingConsequence>>>,
    is_observed: AtomicBool,
    /// Set by the first of telling the watchers and [giving up](ExitState::mark_unjoined) the failure.
    is_half_done: AtomicBool,
    /// Those of a pool, which are controlled along with it.
    pub(crate) workers: OnceLock<Vec<ThreadId>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Error(Arc<str>),
    /// An error that another thread has brought about, with the first failure if that is known.
    Consequence(Arc<str>, Weak<ExitState>),
    Panic(Arc<str>),
    Cancelled,
}

/// Marks an error as due to another thread, of which nothing more is known.
#[derive(Debug)]
pub(crate) struct ReplyDropped;

impl Cause {
    pub(crate) fn of(first: &(dyn error::Error + 'static)) -> Cause {
        let text = first.to_string().into();
        // The source of an I/O error skips what that wraps.
        let mut chain = std::iter::successors(Some(first), |error| {
            let inner = error.downcast_ref::<io::Error>().and_then(io::Error::get_ref);
            inner.map_or_else(|| error.source(), |inner| Some(inner))
        });
        let root = chain.find_map(|error| match error.downcast_ref::<Exit>() {
            Some(Exit { cause: Some(Cause::Consequence(_, root)), .. }) => Some(root.clone()),
            Some(exit) => exit.cause.is_some().then(|| exit.exit_state.clone()),
            None => error.is::<ReplyDropped>().then(Weak::new),
        });
        match root {
            Some(root) => Cause::Consequence(text, root),
            None => Cause::Error(text),
        }
    }
}

impl ExitState {
    pub(crate) fn new(name: Option<Arc<str>>, has_ended: bool, is_cancelled: bool) -> ExitState {
        let cause = CriticalLock::new(is_cancelled.then_some(Cause::Cancelled));
        let watchers = CriticalLock::new((!has_ended).then(Watchers::default));
        let (is_observed, is_half_done) = (false.into(), has_ended.into());
        let consequences = CriticalLock::new((!has_ended).then(LinkedList::new));
        ExitState {
            name,
            cause,
            watchers,
            consequences,
            is_observed,
            is_half_done,
            workers: OnceLock::new(),
        }
    }

    /// The last cause stands, as it does for a joiner. It gives the one before.
    pub(crate) fn record(&self, cause: Cause) -> Option<Cause> {
        self.cause.with(|old| old.replace(cause))
    }

    /// Tells the watchers, and any that come later, that the thread has ended. A consequence waits
    /// for the watchers of its cause to be told, or for the timer that `start_timer` sets.
    pub(crate) fn notify_exit(
        self: Arc<Self>,
        start_timer: impl FnOnce(&Waker) -> Option<CancelOnDrop>,
    ) {
        let root = match self.cause() {
            Some(Cause::Consequence(_, root)) => root.upgrade(),
            _ => None,
        };
        // Its cause may have changed since, and no two must wait for each other.
        let root = root.filter(|root| !matches!(root.cause(), Some(Cause::Consequence(..))));
        let mut waiting = root.as_ref().map(|_| (self.clone(), start_timer(&self.clone().into())));
        let wait =
            |all: &mut Option<LinkedList<_>>| all.as_mut().map(|all| all.extend(waiting.take()));
        if root.and_then(|root| root.consequences.with(wait)).is_none() {
            self.notify_watchers();
        }
    }

    /// The thread has failed, and nobody will join it.
    pub(crate) fn mark_unjoined(self: &Arc<Self>) {
        self.report_if_last();
    }

    pub(crate) fn cause(&self) -> Option<Cause> {
        self.cause.with(|cause| cause.clone())
    }

    fn notify_watchers(self: &Arc<Self>) {
        let Some(watchers) = self.watchers.with(Option::take) else { return };
        watchers.all.into_values().for_each(|watcher| contain(|| self.notify(watcher)));
        self.report_if_last();
        let consequences = self.consequences.with(Option::take);
        consequences.into_iter().flatten().for_each(|(exit_state, _)| exit_state.notify_watchers());
    }

    fn notify(self: &Arc<Self>, watcher: Watcher) {
        self.is_observed.fetch_or((watcher.notify)(self.exit()), SeqCst);
    }

    fn report_if_last(self: &Arc<Self>) {
        if self.is_half_done.swap(true, SeqCst) && !self.is_observed.load(SeqCst) {
            report(format!("{}, and nobody joined it", self.exit()));
        }
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.watchers.with(|watchers| watchers.is_none())
    }

    pub(crate) fn watch(
        self: &Arc<Self>,
        owner: Option<WatcherOwner>,
        notify: impl FnOnce(Exit) -> bool + Send + 'static,
    ) {
        let mut watcher = Some(Watcher { notify: Box::new(notify), owner });
        let dead = self.watchers.with(|watchers| Some(watchers.as_mut()?.add(watcher.take()?)));
        // Their destructors are the user's code.
        drop(dead);
        watcher.into_iter().for_each(|watcher| self.notify(watcher));
    }

    pub(crate) fn exit(self: &Arc<Self>) -> Exit {
        Exit { name: self.name.clone(), cause: self.cause(), exit_state: Arc::downgrade(self) }
    }
}

impl Wake for ExitState {
    fn wake(self: Arc<Self>) {
        self.notify_watchers();
    }
}

/// How a thread has ended; see [`Control::on_exit`](crate::thread::Control::on_exit). It displays as a
/// sentence with the thread's name and the text of its error or panic.
#[derive(Clone, Debug)]
pub struct Exit {
    name: Option<Arc<str>>,
    cause: Option<Cause>,
    exit_state: Weak<ExitState>,
}

impl Exit {
    pub(crate) fn unwatched(name: Option<Arc<str>>, cause: Cause) -> Exit {
        Exit { name, cause: Some(cause), exit_state: Weak::new() }
    }

    /// That of a thread whose panic has yet to be caught.
    pub(crate) fn of_unwinding(name: Option<Arc<str>>) -> Exit {
        Exit::unwatched(name, Cause::Panic("(its message went to the panic hook)".into()))
    }

    pub(crate) fn of_panicking_kernel_thread() -> Exit {
        Exit::of_unwinding(Some(std::thread::current().name().unwrap_or("<unnamed>").into()))
    }

    /// The name of the thread, if it has one.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Whether it finished its work: it did not fail or panic, and was not cancelled.
    pub fn is_ok(&self) -> bool {
        self.cause.is_none()
    }

    /// Whether another thread made it fail. That is so if its error is, or has as a source, a send
    /// that a failed thread refused, a call that got no answer, or the `Exit` of a failed thread.
    ///
    /// Where the failed thread is known, its watchers are told first, unless it takes over a second to
    /// end. A thread may also drop a reply without failing, so a consequence can be the only failure.
    pub fn is_consequence(&self) -> bool {
        matches!(self.cause, Some(Cause::Consequence(..)))
    }

    /// Whether it panicked.
    pub fn is_panic(&self) -> bool {
        matches!(self.cause, Some(Cause::Panic(_)))
    }

    /// Whether it was terminated, or the runtime shut down before it ended.
    pub fn is_cancelled(&self) -> bool {
        matches!(self.cause, Some(Cause::Cancelled))
    }
}

impl fmt::Display for Exit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Some(cause) => write!(f, "{} {cause}", describe(self.name())),
            None => write!(f, "{} finished", describe(self.name())),
        }
    }
}

impl error::Error for Exit {}

impl fmt::Display for ReplyDropped {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("another thread dropped its reply")
    }
}

impl error::Error for ReplyDropped {}

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cause::Error(error) | Cause::Consequence(error, _) => write!(f, "failed: {error}"),
            Cause::Panic(text) => write!(f, "panicked: {text}"),
            Cause::Cancelled => f.write_str("was cancelled"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dead_watchers_stay_in_proportion_to_the_living() {
        let mut watchers = Watchers::default();
        for count in 0..100_000 {
            let owner = (count >= 1000).then(|| Weak::<()>::new() as WatcherOwner);
            watchers.add(Watcher { notify: Box::new(|_| true), owner });
            assert!(watchers.all.len() < 1500);
        }
        assert_eq!(watchers.all.values().filter(|it| !it.is_dead()).count(), 1000);
    }
}

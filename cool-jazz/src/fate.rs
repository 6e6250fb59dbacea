//! How a thread has ended, for those who watch it and do not join it.

use std::fmt;
use std::sync::{Arc, OnceLock, Weak};

use sched_policies::ThreadId;

use crate::critical::Lock;
use crate::error::{contain, describe};

/// What a watcher is of no use without.
type Audience = Weak<dyn Send + Sync>;

struct Watcher {
    tell: Box<dyn FnOnce(Exit) + Send>,
    audience: Option<Audience>,
}

impl Watcher {
    fn is_useless(&self) -> bool {
        self.audience.as_ref().is_some_and(|it| it.strong_count() == 0)
    }
}

/// It outlives its thread, for as long as a [`Control`](crate::thread::Control) does.
pub(crate) struct Fate {
    name: Option<Arc<str>>,
    cause: OnceLock<Cause>,
    /// `None` once the thread has ended.
    watchers: Lock<Option<Vec<Watcher>>>,
    /// Those of a pool, which are controlled along with it.
    pub(crate) workers: OnceLock<Vec<ThreadId>>,
}

#[derive(Clone, Debug)]
pub(crate) enum Cause {
    Error(Arc<str>),
    Panic(Arc<str>),
    Cancelled,
}

impl Fate {
    pub(crate) fn new(name: Option<Arc<str>>, has_ended: bool, is_cancelled: bool) -> Fate {
        let cause = if is_cancelled { Cause::Cancelled.into() } else { OnceLock::new() };
        let watchers = Lock::new((!has_ended).then(Vec::new));
        Fate { name, cause, watchers, workers: OnceLock::new() }
    }

    /// The first cause stands.
    pub(crate) fn record(&self, cause: Cause) {
        self.cause.get_or_init(|| cause);
    }

    pub(crate) fn cancel(&self) {
        self.record(Cause::Cancelled);
    }

    /// Tells the watchers, and any that come later, that the thread has ended.
    pub(crate) fn seal(&self) {
        for watcher in self.watchers.with(Option::take).into_iter().flatten() {
            contain(|| (watcher.tell)(self.exit()));
        }
    }

    pub(crate) fn is_sealed(&self) -> bool {
        self.watchers.with(|watchers| watchers.is_none())
    }

    pub(crate) fn watch(
        &self,
        audience: Option<Audience>,
        tell: impl FnOnce(Exit) + Send + 'static,
    ) {
        let mut watcher = Some(Watcher { tell: Box::new(tell), audience });
        let useless = self.watchers.with(|watchers| {
            let watchers = watchers.as_mut()?;
            let useless = (watchers.len() == watchers.capacity()).then(|| weed(watchers));
            watchers.extend(watcher.take());
            useless
        });
        // Their destructors are the user's code.
        drop(useless);
        watcher.into_iter().for_each(|watcher| (watcher.tell)(self.exit()));
    }

    fn exit(&self) -> Exit {
        Exit { name: self.name.clone(), cause: self.cause.get().cloned() }
    }
}

/// Takes out the useless watchers, and leaves room for as many as stay, so that it is rarely needed.
fn weed(watchers: &mut Vec<Watcher>) -> Vec<Watcher> {
    let useless = watchers.extract_if(.., |it| it.is_useless()).collect();
    watchers.reserve(watchers.len());
    useless
}

/// How a thread has ended; see [`Control::on_exit`](crate::thread::Control::on_exit). It displays as a
/// sentence with the thread's name and the text of its error or panic.
#[derive(Clone, Debug)]
pub struct Exit {
    name: Option<Arc<str>>,
    cause: Option<Cause>,
}

impl Exit {
    /// The name of the thread, if it has one.
    pub fn name(&self) -> Option<&str> {
        self.name.as_deref()
    }

    /// Whether it finished its work: it did not fail or panic, and was not cancelled.
    pub fn is_ok(&self) -> bool {
        self.cause.is_none()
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

impl fmt::Display for Cause {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Cause::Error(error) => write!(f, "failed: {error}"),
            Cause::Panic(text) => write!(f, "panicked: {text}"),
            Cause::Cancelled => f.write_str("was cancelled"),
        }
    }
}

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::{fmt, io};

use sched_policies::Refusal;

/// Any error that a handler can fail with.
pub type Error = Box<dyn std::error::Error + Send + Sync>;

/// What handlers and their hooks return.
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// A runtime, thread, task, input or ticker could not be started.
#[derive(Debug)]
pub struct StartError(Box<StartErrorKind>);

#[derive(Debug)]
enum StartErrorKind {
    Invalid(String),
    Refused(String, Refusal),
    Closed,
    ShutDown,
    System(&'static str, io::Error),
}

impl StartError {
    /// Whether the policy did not admit the thread.
    pub fn is_refused(&self) -> bool {
        matches!(*self.0, StartErrorKind::Refused(..))
    }

    /// Whether the runtime has shut down, or the port that was needed is closed.
    pub fn is_closed(&self) -> bool {
        matches!(*self.0, StartErrorKind::Closed | StartErrorKind::ShutDown)
    }

    pub(crate) fn invalid(why: impl Into<String>) -> StartError {
        StartError(Box::new(StartErrorKind::Invalid(why.into())))
    }

    pub(crate) fn refused(name: Option<&str>, refusal: Refusal) -> StartError {
        StartError(Box::new(StartErrorKind::Refused(describe(name), refusal)))
    }

    pub(crate) fn closed() -> StartError {
        StartError(Box::new(StartErrorKind::Closed))
    }

    pub(crate) fn no_more_homes(max: usize) -> StartError {
        StartError::invalid(format!(
            "all {max} homes are in use: put sections on a `Home::pool`, or raise `Builder::max_homes`"
        ))
    }

    pub(crate) fn shut_down() -> StartError {
        StartError(Box::new(StartErrorKind::ShutDown))
    }

    pub(crate) fn system(action: &'static str, error: io::Error) -> StartError {
        StartError(Box::new(StartErrorKind::System(action, error)))
    }
}

impl fmt::Display for StartError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            StartErrorKind::Invalid(why) => f.write_str(why),
            StartErrorKind::Refused(thread, why) => write!(f, "the policy refused {thread}: {why}"),
            StartErrorKind::Closed => f.write_str("the port is closed"),
            StartErrorKind::ShutDown => f.write_str("the runtime has shut down"),
            StartErrorKind::System(action, error) => write!(f, "cannot {action}: {error}"),
        }
    }
}

impl std::error::Error for StartError {}

/// How messages refer to a thread. The name is quoted, so that it stays text.
pub(crate) fn describe(name: Option<&str>) -> String {
    name.map_or_else(|| "an unnamed task".to_owned(), |name| format!("thread {name:?}"))
}

/// Describes the first few of `names`, and counts the rest.
pub(crate) fn list_threads(names: &[Option<Arc<str>>]) -> String {
    const MAX_NAMED: usize = 8;
    let mut parts: Vec<_> =
        names.iter().take(MAX_NAMED).map(|it| describe(it.as_deref())).collect();
    if names.len() > MAX_NAMED {
        parts.push(format!("{} more", names.len() - MAX_NAMED));
    }
    parts.join(", ")
}

/// Runs user code whose panic has nobody to go to. The panic hook reports it.
pub(crate) fn contain(code: impl FnOnce()) {
    if let Err(payload) = catch_unwind(AssertUnwindSafe(code)) {
        // Even dropping the payload may panic.
        std::mem::forget(catch_unwind(AssertUnwindSafe(|| drop(payload))));
    }
}

pub(crate) fn panic_text(payload: &(dyn Any + Send)) -> &str {
    let formatted = || payload.downcast_ref::<String>().map(String::as_str);
    payload.downcast_ref::<&str>().copied().or_else(formatted).unwrap_or("(no message)")
}

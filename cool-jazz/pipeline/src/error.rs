use std::any::Any;
use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use futures::FutureExt;

/// Why a pipeline or a branch has failed: the first thing that went wrong, and where.
#[derive(Clone)]
pub struct Error {
    stage: Option<Arc<str>>,
    cause: Arc<dyn std::error::Error + Send + Sync>,
}

impl Error {
    pub(crate) fn new(stage: Option<&Arc<str>>, cause: impl Into<cool_jazz::Error>) -> Error {
        Error { stage: stage.cloned(), cause: cause.into().into() }
    }

    /// The name of the stage, unless the cause lies outside all of them.
    pub fn stage(&self) -> Option<&str> {
        self.stage.as_deref()
    }

    /// The stage's own error, which can be downcast.
    pub fn root_cause(&self) -> &(dyn std::error::Error + Send + Sync + 'static) {
        &*self.cause
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.stage {
            Some(stage) => write!(f, "stage {stage:?} failed: {}", self.cause),
            None => self.cause.fmt(f),
        }
    }
}

/// It is what a `main` that fails prints.
impl fmt::Debug for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut causes = std::iter::successors(self.cause.source(), |cause| cause.source());
        write!(f, "{self}").and_then(|()| causes.try_for_each(|cause| write!(f, ": {cause}")))
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.cause.source()
    }
}

/// Makes a panic into an error.
pub(crate) fn catching<T>(
    future: impl Future<Output = cool_jazz::Result<T>>,
) -> impl Future<Output = cool_jazz::Result<T>> {
    AssertUnwindSafe(future)
        .catch_unwind()
        .map(|it| it.unwrap_or_else(|panic| Err(panicked(panic))))
}

pub(crate) fn panicked(panic: Box<dyn Any + Send>) -> cool_jazz::Error {
    let text = panic.downcast_ref::<String>().map(String::as_str);
    let text = text.or(panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
    format!("it panicked: {text}").into()
}

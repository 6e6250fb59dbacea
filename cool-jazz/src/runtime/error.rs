use std::fmt;
use std::sync::Arc;

use crate::error::list_threads;

type Names = Vec<Option<Arc<str>>>;

/// What a [shutdown](super::Runtime::shutdown) has cut short.
#[derive(Clone, Debug)]
pub struct ShutdownError {
    /// Those that had not ended, if time ran out.
    pub(super) left: Option<Names>,
    pub(super) terminated: Names,
    pub(super) lossy: Names,
}

impl ShutdownError {
    /// The names of the threads that had not ended when time ran out. If it did not, those of the
    /// threads that were terminated or have lost a message. A task without a name gives `None`.
    pub fn threads(&self) -> impl Iterator<Item = Option<&str>> {
        let cut_short = self.terminated.iter().chain(&self.lossy);
        let cut_short = cut_short.filter(|_| self.left.is_none());
        self.left.iter().flatten().chain(cut_short).map(Option::as_deref)
    }
}

impl fmt::Display for ShutdownError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let left = self.left.as_deref().map(|left| match left {
            [] => "ran out of time while destructors were running".to_owned(),
            _ => format!("ran out of time; left: {}", list_threads(left)),
        });
        let part = |what: &str, names: &Names| {
            (!names.is_empty()).then(|| format!("{what}: {}", list_threads(names)))
        };
        let parts = [
            left,
            part("terminated threads that had not drained", &self.terminated),
            part("lost messages that were saved, released too late or refused, at", &self.lossy),
        ];
        write!(f, "the shutdown {}", Vec::from_iter(parts.into_iter().flatten()).join("; it "))
    }
}

impl std::error::Error for ShutdownError {}

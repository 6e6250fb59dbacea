//! The public name of a domain. Its methods are in `runtime`, above all that they start.

use std::fmt;
use std::sync::Arc;

use super::Shared;

/// Starts threads and tasks on a [`Runtime`](crate::Runtime) or a
/// [`Simulation`](crate::Simulation). Code that takes a `&Handle` works on both.
#[derive(Clone)]
pub struct Handle {
    pub(crate) shared: Arc<Shared>,
}

impl fmt::Debug for Handle {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Handle").field("runtime", &self.shared.tag).finish()
    }
}

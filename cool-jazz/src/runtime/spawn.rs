//! A runtime as the [`Spawn`] of `futures`, for libraries that take one.

use futures::task::{FutureObj, Spawn, SpawnError};

use super::Handle;

/// Starts a task with no constraint, as [`Handle::spawn`] does. The trait has only the error
/// "shut down", which therefore also stands for a policy's refusal.
// Were `Runtime` one too, importing `SpawnExt` would change what `runtime.spawn(..)` means.
impl Spawn for Handle {
    fn spawn_obj(&self, future: FutureObj<'static, ()>) -> Result<(), SpawnError> {
        self.spawn(future).map(drop).map_err(|_| SpawnError::shutdown())
    }

    fn status(&self) -> Result<(), SpawnError> {
        if self.shared.lock().is_shut_down() { Err(SpawnError::shutdown()) } else { Ok(()) }
    }
}

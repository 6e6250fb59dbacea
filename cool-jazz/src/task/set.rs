use std::fmt;

use futures::StreamExt;
use futures::stream::FuturesUnordered;

use super::{JoinError, JoinHandle};

/// Tasks or threads that end with their owner: dropping the set [terminates](crate::thread::Control::terminate)
/// those that are left.
///
/// They keep their own urgency, so a loop that accepts connections can be urgent while its tasks are not. Start
/// those that are parts of the owner's work with [`inherit`](super::TaskBuilder::inherit).
///
/// ```
/// use cool_jazz::task::JoinSet;
///
/// # #[cool_jazz::main]
/// # async fn main() -> cool_jazz::Result<()> {
/// let mut mirrors = JoinSet::new();
/// mirrors.insert(cool_jazz::spawn(std::future::pending())?);
/// mirrors.insert(cool_jazz::spawn(async { "near" })?);
/// assert_eq!(mirrors.join_next().await.unwrap()?, "near");
/// # Ok(())
/// # }
/// ```
pub struct JoinSet<T: 'static>(FuturesUnordered<JoinHandle<T>>);

impl<T> JoinSet<T> {
    /// An empty set.
    pub fn new() -> JoinSet<T> {
        JoinSet(FuturesUnordered::new())
    }

    /// Adds a task or a thread.
    #[doc(alias = "spawn")]
    pub fn insert(&mut self, handle: JoinHandle<T>) {
        self.0.push(handle.lend_nothing());
    }

    /// Waits for whichever ends next, and gives `None` if the set is empty.
    ///
    /// # Cancel safety
    /// Dropping the future loses no result.
    pub async fn join_next(&mut self) -> Option<Result<T, JoinError>> {
        self.0.next().await
    }

    /// How many have not been joined. Those that have ended keep their results until then.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// Whether all have been joined.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl<T> Default for JoinSet<T> {
    fn default() -> JoinSet<T> {
        JoinSet::new()
    }
}

impl<T> Drop for JoinSet<T> {
    fn drop(&mut self) {
        self.0.iter().for_each(|handle| handle.control().terminate());
    }
}

impl<T> fmt::Debug for JoinSet<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("JoinSet").field(&self.len()).finish()
    }
}

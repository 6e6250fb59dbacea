//! What tokio and smol have in common, so that a scenario is written once for both.

use std::fmt::Debug;
use std::time::Instant;

/// Each method is the executor's own, with nothing boxed on the way.
pub(crate) trait Executor: 'static {
    type Task<T: Send + 'static>: Send;
    type Sender<T: Send + 'static>: Send + Sync;
    type Receiver<T: Send + 'static>: Send;
    type Reply: Send;

    /// Starts the executor, and runs `driver` as a task on a worker.
    fn drive<T: Send + 'static>(
        processors: usize,
        driver: impl Future<Output = T> + Send + 'static,
    ) -> T;

    fn spawn<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Self::Task<T>;

    fn join<T: Send + 'static>(task: Self::Task<T>) -> impl Future<Output = T> + Send;

    fn spawn_detached(future: impl Future<Output = ()> + Send + 'static);

    /// A channel of [`CAPACITY`](super::CAPACITY).
    fn channel<T: Send + 'static>() -> (Self::Sender<T>, Self::Receiver<T>);

    fn send<T: Send + 'static>(
        sender: &Self::Sender<T>,
        message: T,
    ) -> impl Future<Output = Result<(), impl Debug>> + Send;

    /// Panics unless there is room.
    fn try_send<T: Send + 'static>(sender: &Self::Sender<T>, message: T);

    fn receive<T: Send + 'static>(
        receiver: &mut Self::Receiver<T>,
    ) -> impl Future<Output = Option<T>> + Send;

    /// A channel for one reply.
    fn oneshot() -> (Self::Reply, impl Future<Output = Result<u64, impl Debug>> + Send);

    fn reply(reply: Self::Reply, answer: u64);

    fn sleep_until(time: Instant) -> impl Future + Send;
}

use std::fmt::Debug;
use std::time::Instant;
use std::{future, thread};

use futures::FutureExt;
use futures::channel::oneshot;
use smol::channel;

use super::{CAPACITY, Executor};

static EXECUTOR: smol::Executor<'static> = smol::Executor::new();

pub(crate) struct Smol;

impl Executor for Smol {
    type Task<T: Send + 'static> = smol::Task<T>;
    type Sender<T: Send + 'static> = channel::Sender<T>;
    type Receiver<T: Send + 'static> = channel::Receiver<T>;
    type Reply = oneshot::Sender<u64>;

    fn drive<T: Send + 'static>(
        processors: usize,
        driver: impl Future<Output = T> + Send + 'static,
    ) -> T {
        for _ in 1..processors {
            thread::spawn(|| smol::block_on(EXECUTOR.run(future::pending::<()>())));
        }
        smol::block_on(EXECUTOR.run(EXECUTOR.spawn(driver)))
    }

    fn spawn<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Self::Task<T> {
        EXECUTOR.spawn(future)
    }

    fn join<T: Send + 'static>(task: Self::Task<T>) -> impl Future<Output = T> + Send {
        task
    }

    fn spawn_detached(future: impl Future<Output = ()> + Send + 'static) {
        EXECUTOR.spawn(future).detach();
    }

    fn channel<T: Send + 'static>() -> (Self::Sender<T>, Self::Receiver<T>) {
        channel::bounded(CAPACITY)
    }

    fn send<T: Send + 'static>(
        sender: &Self::Sender<T>,
        message: T,
    ) -> impl Future<Output = Result<(), impl Debug>> + Send {
        sender.send(message)
    }

    fn try_send<T: Send + 'static>(sender: &Self::Sender<T>, message: T) {
        sender.try_send(message).unwrap();
    }

    fn receive<T: Send + 'static>(
        receiver: &mut Self::Receiver<T>,
    ) -> impl Future<Output = Option<T>> + Send {
        receiver.recv().map(Result::ok)
    }

    fn oneshot() -> (Self::Reply, impl Future<Output = Result<u64, impl Debug>> + Send) {
        oneshot::channel()
    }

    fn reply(reply: Self::Reply, answer: u64) {
        reply.send(answer).unwrap();
    }

    fn sleep_until(time: Instant) -> impl Future + Send {
        smol::Timer::at(time)
    }
}

use std::fmt::Debug;
use std::time::Instant;

use futures::FutureExt;
use tokio::runtime::Builder;
use tokio::sync::{mpsc, oneshot};

use super::{CAPACITY, Executor};

pub(crate) struct Tokio;

impl Tokio {
    /// As [`Executor::drive`], with the I/O driver, which the other scenarios need not pay for.
    pub(crate) fn drive_with_io<T: Send + 'static>(
        processors: usize,
        driver: impl Future<Output = T> + Send + 'static,
    ) -> T {
        run(builder(processors).enable_io(), driver)
    }
}

fn builder(processors: usize) -> Builder {
    let mut builder =
        if processors == 1 { Builder::new_current_thread() } else { Builder::new_multi_thread() };
    builder.worker_threads(processors);
    builder
}

fn run<T: Send + 'static>(
    builder: &mut Builder,
    driver: impl Future<Output = T> + Send + 'static,
) -> T {
    let runtime = builder.build().unwrap();
    runtime.block_on(runtime.spawn(driver)).unwrap()
}

impl Executor for Tokio {
    type Task<T: Send + 'static> = tokio::task::JoinHandle<T>;
    type Sender<T: Send + 'static> = mpsc::Sender<T>;
    type Receiver<T: Send + 'static> = mpsc::Receiver<T>;
    type Reply = oneshot::Sender<u64>;

    fn drive<T: Send + 'static>(
        processors: usize,
        driver: impl Future<Output = T> + Send + 'static,
    ) -> T {
        run(builder(processors).enable_time(), driver)
    }

    fn spawn<T: Send + 'static>(future: impl Future<Output = T> + Send + 'static) -> Self::Task<T> {
        tokio::spawn(future)
    }

    fn join<T: Send + 'static>(task: Self::Task<T>) -> impl Future<Output = T> + Send {
        task.map(Result::unwrap)
    }

    fn spawn_detached(future: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(future);
    }

    fn channel<T: Send + 'static>() -> (Self::Sender<T>, Self::Receiver<T>) {
        mpsc::channel(CAPACITY)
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
        receiver.recv()
    }

    fn oneshot() -> (Self::Reply, impl Future<Output = Result<u64, impl Debug>> + Send) {
        oneshot::channel()
    }

    fn reply(reply: Self::Reply, answer: u64) {
        reply.send(answer).unwrap();
    }

    fn sleep_until(time: Instant) -> impl Future + Send {
        tokio::time::sleep_until(time.into())
    }
}

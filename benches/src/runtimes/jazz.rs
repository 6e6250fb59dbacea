//! Starting cool-jazz and its threads.

use cool_jazz::{Handle, Handler, JoinHandle, Port, Runtime};

/// Starts a runtime with default settings, and runs `driver` as a task on a processor.
pub(crate) fn drive<T: Send + 'static>(
    processors: usize,
    driver: impl Future<Output = T> + Send + 'static,
) -> T {
    let runtime = Runtime::builder().processors(processors).build().unwrap();
    runtime.spawn(driver).unwrap().blocking().unwrap()
}

pub(crate) fn current() -> Handle {
    Handle::current().expect("a driver runs on a runtime")
}

/// Starts a thread with the default mailbox, whose capacity is the peers'.
pub(crate) fn start<H: Handler>(name: &str, handler: H) -> (Port<H::Message>, JoinHandle<H>) {
    current().thread(name).spawn(handler).unwrap().split()
}

/// Runs `job` as a task that outranks those with default settings.
pub(crate) async fn urgently<T: Send + 'static>(
    job: impl Future<Output = T> + Send + 'static,
) -> T {
    current().task("urgent").priority(1).spawn(job).unwrap().await.unwrap()
}

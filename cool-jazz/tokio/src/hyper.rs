use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use cool_jazz::{Handle, time};
use hyper::rt;

/// An executor and a timer for hyper's connections, which must then be polled in that runtime's tasks.
///
/// What hyper spawns, such as a stream of HTTP/2, inherits its connection's constraint.
#[derive(Clone, Debug)]
pub struct Hyper(Handle);

impl Hyper {
    /// It spawns on `runtime`.
    pub fn new(runtime: &Handle) -> Hyper {
        Hyper(runtime.clone())
    }
}

impl<F: Future<Output: Send + 'static> + Send + 'static> rt::Executor<F> for Hyper {
    fn execute(&self, future: F) {
        // A refusal drops the future, which hyper reports to whoever waits for it.
        let _ = self.0.task("hyper").inherit().spawn(future);
    }
}

impl rt::Timer for Hyper {
    fn sleep(&self, duration: Duration) -> Pin<Box<dyn rt::Sleep>> {
        Box::pin(Sleep(time::sleep(duration)))
    }

    fn sleep_until(&self, deadline: Instant) -> Pin<Box<dyn rt::Sleep>> {
        Box::pin(Sleep(time::sleep(deadline)))
    }
}

struct Sleep(time::Sleep);

impl Future for Sleep {
    type Output = ();

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<()> {
        Pin::new(&mut self.0).poll(cx)
    }
}

impl rt::Sleep for Sleep {}

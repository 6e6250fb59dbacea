//! What the runtime does for the reactor's crate.

use std::future::poll_fn;
use std::task::{Poll, Waker};
use std::time::Duration;

use cool_jazz_io_reactor::host::{self, Attempt, Hooks, Rank};
use futures::FutureExt;
use futures::future::BoxFuture;

use crate::domain::current;
use crate::workers::io_thread;
use crate::{coop, critical, time};

pub(super) fn install() {
    host::install(Hooks {
        enter_critical: critical::enter,
        leave_critical: critical::leave,
        reactor_of_caller: |waker| {
            time::note_io_wait(waker);
            io_thread::reactor_of_caller(waker)
        },
        rank_of_caller,
        sleep,
        is_simulating: || current::with_runtime(|here| here.is_some_and(|it| it.is_simulated())),
        begin_operation,
        end_operation: coop::spend,
        preempts_with: crate::platform::signal::is_installed,
    });
}

fn rank_of_caller(waker: &Waker) -> Option<Rank> {
    current::with_runtime(|shared| {
        let (shared, thread) = (shared?, shared?.current_thread()?);
        let has_own_waker = shared.thread_of(waker) == Some(thread);
        Some(shared.lock().rank_io_wait(thread, has_own_waker).sort_key())
    })
}

fn begin_operation(waker: &Waker, count: &mut u8) -> Attempt {
    let mut yields: coop::Yields = coop::Yields(*count);
    let attempt = match yields.proceed(waker) {
        Poll::Pending => Attempt::Yield,
        Poll::Ready(()) if current::is_expiring() => Attempt::Last,
        Poll::Ready(()) => Attempt::Usual,
    };
    *count = yields.0;
    attempt
}

/// It ends early if it is polled elsewhere, because a socket's futures may outlive the runtime.
fn sleep(duration: Duration) -> Option<BoxFuture<'static, ()>> {
    let runtime = || current::with_runtime(|here| here.map(|shared| shared.tag));
    let (home, mut sleep) = (runtime()?, time::sleep(duration));
    let poll = poll_fn(move |cx| match runtime() == Some(home) {
        true => sleep.poll_unpin(cx),
        false => Poll::Ready(()),
    });
    Some(poll.boxed())
}

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use sched_policies::ThreadId;

use crate::domain::WorkId;
use crate::domain::{Shared, current};
use crate::{coop, platform};

/// How long real work spins between chances to yield.
const SPIN_INTERVAL: Duration = Duration::from_micros(20);

/// Stands for `duration` of computing that can be preempted, unless preemption is off.
///
/// In a [`Simulation`](crate::Simulation) it is the only thing that takes time: it holds a
/// processor for that long, however often it loses it. In real time it spins.
pub async fn work(duration: Duration) {
    match current::with_runtime(|here| here.cloned()) {
        _ if duration.is_zero() => coop::checkpoint().await,
        Some(shared) if shared.is_simulated() => match shared.current_thread() {
            Some(thread) => simulate(shared, thread, duration).await,
            None => super::sleep(duration).await,
        },
        _ => {
            let mut spin = Spin { left: duration, wakes: None };
            coop::checkpoint().await;
            poll_fn(|cx| spin.poll(cx.waker())).await;
        }
    }
}

struct Spin {
    left: Duration,
    /// The count of its thread's wakes when it last returned.
    wakes: Option<u16>,
}

impl Spin {
    /// As in a simulation, it returns at the start, so that a timeout around it sets its timer, and
    /// after each wake of its thread.
    fn poll(&mut self, waker: &Waker) -> Poll<()> {
        loop {
            let piece = SPIN_INTERVAL.min(self.left);
            let end = platform::now() + piece;
            while platform::now() < end {
                std::hint::spin_loop();
            }
            self.left -= piece;
            if self.left.is_zero() {
                return Poll::Ready(());
            }
            if current::with_thread(|shared, thread| self.must_return(shared, thread))
                != Some(false)
            {
                coop::yield_to_caller(waker);
                self.wakes = current::with_thread(|shared, thread| shared.lock().wakes(thread));
                return Poll::Pending;
            }
        }
    }

    fn must_return(&self, shared: &Shared, thread: ThreadId) -> bool {
        let mut locked = shared.lock();
        locked.processor_of(thread).inspect(|&p| locked.update_time_if_due(p));
        if locked.is_to_stop(thread)
            || (locked.is_preemptible(thread) && locked.should_yield(thread))
        {
            return true;
        }
        let is_woken = self.wakes != Some(locked.wakes(thread));
        if is_woken {
            locked.keep_processor(thread);
        }
        is_woken
    }
}

async fn simulate(shared: Arc<Shared>, thread: ThreadId, duration: Duration) {
    let mut piece = WorkGuard { shared, id: None };
    poll_fn(|cx| {
        let mut wake = piece.shared.wake_for(cx.waker());
        let mut work_queues = piece.shared.simulated_driver().work_queues.lock();
        match piece.id.map(|id| work_queues.wake_of(id)) {
            None => piece.id = Some(work_queues.add(thread, duration, wake)),
            Some(Some(old)) => std::mem::swap(old, &mut wake),
            Some(None) => return Poll::Ready(()),
        }
        Poll::Pending
    })
    .await;
}

/// Withdraws simulated work that is cancelled.
struct WorkGuard {
    shared: Arc<Shared>,
    id: Option<WorkId>,
}

impl Drop for WorkGuard {
    fn drop(&mut self) {
        let wake =
            self.id.and_then(|id| self.shared.simulated_driver().work_queues.lock().remove(id));
        drop(wake);
    }
}

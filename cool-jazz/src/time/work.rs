use std::future::poll_fn;
use std::mem::replace;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Duration;

use sched_policies::ThreadId;

use crate::driver::WorkId;
use crate::shared::{Shared, current};
use crate::{coop, sys};

/// How long real work spins between chances to give way.
const PIECE: Duration = Duration::from_micros(20);

/// It returns this often, since a wake that came between its steps is not seen otherwise.
const PIECES_A_POLL: u32 = 50;

/// Stands for `duration` of computing that can be preempted, unless preemption is off.
///
/// In a [`Simulation`](crate::Simulation) it is the only thing that takes time: it holds a
/// processor for that long, however often it loses it. In real time it spins.
pub async fn work(duration: Duration) {
    match current::with_runtime(|here| here.cloned()) {
        _ if duration.is_zero() => coop::checkpoint().await,
        Some(shared) if shared.is_simulated() => match shared.turn() {
            Some(thread) => simulate(shared, thread, duration).await,
            None => super::sleep(duration).await,
        },
        shared => {
            let (mut left, mut pieces) = (duration, 1);
            coop::checkpoint().await;
            poll_fn(|cx| {
                spin(shared.as_deref(), &mut left, replace(&mut pieces, PIECES_A_POLL), cx.waker())
            })
            .await;
        }
    }
}

/// Returns after `pieces`, or sooner if its thread is woken. The first poll is short, so that a timeout
/// around it sets its timer.
fn spin(shared: Option<&Shared>, left: &mut Duration, mut pieces: u32, waker: &Waker) -> Poll<()> {
    loop {
        let piece = PIECE.min(*left);
        let end = sys::now() + piece;
        while sys::now() < end {
            std::hint::spin_loop();
        }
        (*left, pieces) = (*left - piece, pieces - 1);
        if left.is_zero() {
            return Poll::Ready(());
        }
        if let Some((shared, thread)) = shared.and_then(|shared| Some((shared, shared.turn()?))) {
            let mut locked = shared.lock();
            locked.processor_of(thread).inspect(|&p| locked.catch_up(p));
            let is_stopping = locked.is_to_stop(thread);
            if !(is_stopping || (locked.is_preemptible(thread) && locked.must_give_way(thread))) {
                if pieces > 0 && !locked.is_woken(thread) {
                    continue;
                }
                locked.keep_processor(thread);
            }
        }
        coop::yield_to_caller(waker);
        return Poll::Pending;
    }
}

async fn simulate(shared: Arc<Shared>, thread: ThreadId, duration: Duration) {
    let mut piece = Piece { shared, id: None };
    poll_fn(|cx| {
        let mut wake = piece.shared.wake_for(cx.waker());
        let mut locked = piece.shared.lock();
        let works = &mut locked.state().works;
        match piece.id.map(|id| works.wake_of(id)) {
            None => piece.id = Some(works.add(thread, duration, wake)),
            Some(Some(old)) => std::mem::swap(old, &mut wake),
            Some(None) => return Poll::Ready(()),
        }
        Poll::Pending
    })
    .await;
}

/// Withdraws simulated work that is cancelled.
struct Piece {
    shared: Arc<Shared>,
    id: Option<WorkId>,
}

impl Drop for Piece {
    fn drop(&mut self) {
        let wake = self.id.and_then(|id| self.shared.lock().state().works.remove(id));
        drop(wake);
    }
}

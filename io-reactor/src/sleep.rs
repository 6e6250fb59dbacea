//! Waiting for what has no event. It takes no descriptor, as there may be none to spare.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::io;
use std::sync::mpsc;
use std::task::Poll;
use std::time::Duration;

use futures::channel::oneshot;

use crate::host::{self, Attempt};
use crate::lock::HostLock;
use crate::platform::clock::now;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const MAX_PAUSE: Duration = Duration::from_millis(32);

/// Pauses between attempts, each twice as long as the last, up to a limit.
#[derive(Default)]
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub(crate) fn has_paused(&self) -> bool {
        !self.0.is_zero()
    }

    pub(crate) async fn pause(&mut self) {
        self.0 = (self.0 * 2).clamp(FIRST_PAUSE, MAX_PAUSE);
        sleep(self.0).await;
    }
}

/// Sleeps on the clock of the caller's runtime, if it has one. `duration` should be short, as a
/// sleep that is dropped may be remembered until its end.
pub(crate) async fn sleep(duration: Duration) {
    if let Some(sleep) = host::sleep(duration) {
        return sleep.await;
    }
    let (sender, ended) = oneshot::channel();
    match timer_thread() {
        Ok(timers) => {
            let _ = timers.send((now() + duration, sender));
            let _ = ended.await;
        }
        Err(_) => {
            std::thread::sleep(duration);
            yield_now().await;
        }
    }
}

/// Lets a runtime stop the caller, who may be in a loop of calls that never have to wait.
pub(crate) async fn checkpoint() {
    let mut yields = 0;
    poll_fn(|cx| match host::begin_operation(cx.waker(), &mut yields) {
        Attempt::Yield => Poll::Pending,
        Attempt::Usual | Attempt::Last => Poll::Ready(()),
    })
    .await;
    host::end_operation();
}

/// The sender is dropped when the time comes.
type SleepRequest = (Duration, oneshot::Sender<()>);

/// The way to the kernel thread that times the sleeps of callers with no runtime.
fn timer_thread() -> io::Result<mpsc::Sender<SleepRequest>> {
    static TIMERS: HostLock<Option<mpsc::Sender<SleepRequest>>> = HostLock::new(None);
    let mut timers = TIMERS.lock();
    if let Some(timers) = &*timers {
        return Ok(timers.clone());
    }
    let (sender, receiver) = mpsc::channel();
    std::thread::Builder::new().name("io-timer".into()).spawn(move || time_for_ever(&receiver))?;
    Ok(timers.insert(sender).clone())
}

fn time_for_ever(new: &mpsc::Receiver<SleepRequest>) {
    let mut timers = BTreeMap::<Duration, Vec<_>>::new();
    loop {
        let left = timers.keys().next().map_or(Duration::MAX, |end| end.saturating_sub(now()));
        if left.is_zero() {
            let ended = timers.pop_first().into_iter().flat_map(|(_, senders)| senders);
            ended.for_each(|sender| host::contain(|| drop(sender)));
        } else if let Ok((end, sender)) = new.recv_timeout(left) {
            timers.entry(end).or_default().push(sender);
        }
    }
}

async fn yield_now() {
    let mut has_yielded = false;
    poll_fn(|cx| {
        if std::mem::replace(&mut has_yielded, true) {
            return Poll::Ready(());
        }
        cx.waker().wake_by_ref();
        Poll::Pending
    })
    .await
}

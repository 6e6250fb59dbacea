//! Timers that no runtime fires: those of a plain kernel thread, or of a handler that outlasts a
//! shutdown. One kernel thread fires them for the process, and ends when there are none.

use std::collections::BTreeMap;
use std::num::NonZeroU64;
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::task::Waker;
use std::time::Duration;

use super::Time;
use crate::error::contain;
use crate::platform;

/// How often a sleeper looks for itself while no kernel thread can be had.
const RETRY: Duration = Duration::from_millis(1);

static TIMERS: Mutex<TimerList> =
    Mutex::new(TimerList { wakers: BTreeMap::new(), next: NonZeroU64::MIN, has_thread: false });
static CHANGED: Condvar = Condvar::new();

/// No waker is cloned, called or dropped under its lock.
struct TimerList {
    wakers: BTreeMap<(Time, NonZeroU64), Waker>,
    next: NonZeroU64,
    has_thread: bool,
}

/// Dropping it cancels it.
pub(super) struct FallbackTimer((Time, NonZeroU64));

impl FallbackTimer {
    pub(super) fn set(at: Time, waker: &Waker) -> FallbackTimer {
        let (own, mut timers) = (waker.clone(), timers());
        let key = (at, timers.next);
        timers.next = timers.next.saturating_add(1);
        timers.wakers.insert(key, own);
        let start = || std::thread::Builder::new().name("jazz-alarm".into()).spawn(run).is_ok();
        let has_thread = timers.has_thread || start();
        timers.has_thread = has_thread;
        drop(timers);
        CHANGED.notify_one();
        if !has_thread {
            std::thread::sleep(RETRY.min(at - platform::now()));
            waker.wake_by_ref();
        }
        FallbackTimer(key)
    }
}

impl Drop for FallbackTimer {
    fn drop(&mut self) {
        let waker = timers().wakers.remove(&self.0);
        waker.inspect(|_| CHANGED.notify_one());
    }
}

fn timers() -> MutexGuard<'static, TimerList> {
    TIMERS.lock().unwrap_or_else(PoisonError::into_inner)
}

fn run() {
    let mut locked = timers();
    while let Some(first) = locked.wakers.first_entry() {
        let left = first.key().0 - platform::now();
        if left.is_zero() {
            let waker = first.remove();
            drop(locked);
            contain(|| waker.wake());
            locked = timers();
        } else {
            locked = CHANGED.wait_timeout(locked, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
    locked.has_thread = false;
}

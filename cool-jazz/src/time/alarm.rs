//! Timers that no runtime rings: those of a plain kernel thread, or of a handler that outlasts a
//! shutdown. One kernel thread rings them for the process, and ends when there are none.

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

static BOARD: Mutex<Board> =
    Mutex::new(Board { wakers: BTreeMap::new(), next: NonZeroU64::MIN, has_ringer: false });
static CHANGED: Condvar = Condvar::new();

/// No waker is cloned, called or dropped under its lock.
struct Board {
    wakers: BTreeMap<(Time, NonZeroU64), Waker>,
    next: NonZeroU64,
    has_ringer: bool,
}

/// Dropping it cancels it.
pub(super) struct Alarm((Time, NonZeroU64));

impl Alarm {
    pub(super) fn set(at: Time, waker: &Waker) -> Alarm {
        let (own, mut board) = (waker.clone(), board());
        let key = (at, board.next);
        board.next = board.next.saturating_add(1);
        board.wakers.insert(key, own);
        let start = || std::thread::Builder::new().name("jazz-alarm".into()).spawn(ring).is_ok();
        let has_ringer = board.has_ringer || start();
        board.has_ringer = has_ringer;
        drop(board);
        CHANGED.notify_one();
        if !has_ringer {
            std::thread::sleep(RETRY.min(at - platform::now()));
            waker.wake_by_ref();
        }
        Alarm(key)
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let waker = board().wakers.remove(&self.0);
        waker.inspect(|_| CHANGED.notify_one());
    }
}

fn board() -> MutexGuard<'static, Board> {
    BOARD.lock().unwrap_or_else(PoisonError::into_inner)
}

fn ring() {
    let mut locked = board();
    while let Some(first) = locked.wakers.first_entry() {
        let left = first.key().0 - platform::now();
        if left.is_zero() {
            let waker = first.remove();
            drop(locked);
            contain(|| waker.wake());
            locked = board();
        } else {
            locked = CHANGED.wait_timeout(locked, left).unwrap_or_else(PoisonError::into_inner).0;
        }
    }
    locked.has_ringer = false;
}

//! What handlers and tasks do between messages.

use std::hint::black_box;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use cool_jazz::io::{AsyncReadExt, AsyncWriteExt};
use cool_jazz::net::UnixStream;
use cool_jazz::sync::{Condvar, Mutex, RwLock, Semaphore, oneshot};
use cool_jazz::{
    Constraint, Result, blocking, preemption, scope, section, thread, time, yield_now,
};
use futures::future::try_join;

use crate::dice::Dice;
use crate::ledger::Ledger;

const PERMITS: usize = 2;

/// What the threads of a round share. The locks are taken in the order of the fields.
pub(crate) struct Commons {
    pub(crate) ledger: Arc<Ledger>,
    permits: Semaphore,
    pair: RwLock<(u64, u64)>,
    count: Mutex<u64>,
    counted: Condvar,
    increments: AtomicU64,
}

impl Commons {
    pub(crate) fn new(ledger: Arc<Ledger>) -> Commons {
        let (pair, count, counted, increments) = Default::default();
        Commons { ledger, permits: Semaphore::new(PERMITS), pair, count, counted, increments }
    }

    /// Checks, once its users have ended, that every lock excluded and was given back.
    pub(crate) fn audit(&self) {
        assert_eq!(*self.count.lock().blocking().unwrap(), self.increments.load(SeqCst));
        drop(self.pair.write().blocking().unwrap());
        let all = [(); PERMITS].map(|()| self.permits.acquire().blocking().unwrap());
        assert!(self.permits.try_acquire().is_none(), "more than {all:?}");
    }

    /// It fails only if the thread or its runtime is ending.
    pub(crate) async fn do_chore(&self, dice: &mut Dice) -> Result<()> {
        match dice.below(40) {
            0..4 => self.increment(dice).await,
            4 => drop(time::timeout(dice.micros(200), self.increment(dice)).await),
            5 | 6 => self.read(dice).await,
            7 => self.write(dice).await,
            8 => {
                let wait = async { drop(self.counted.wait(self.count.lock().await).await) };
                drop(time::timeout(dice.micros(300), wait).await);
            }
            9 => {
                let due = Constraint::new().with_deadline(time::now() + dice.micros(1000));
                scope(due.with_priority(dice.priority()), self.write(dice)).await;
            }
            10 => {
                let _whole = thread::protect();
                pause(dice).await;
            }
            11 => {
                let _hold = preemption::hold();
                compute(dice);
            }
            12 => blocking(|| std::thread::sleep(dice.micros(300))),
            13 => std::thread::sleep(dice.micros(300)),
            14 => {
                let (number, nap) = (dice.roll(), dice.micros(300));
                let slow = section(move |s| Ok(s.wait(time::sleep(nap)).map(|()| number)?));
                if let Ok(outcome) = time::timeout(dice.micros(2000), slow).await {
                    assert_eq!(outcome?, number);
                }
            }
            15 => {
                let (number, (sender, receiver)) = (dice.roll(), oneshot::channel());
                let child = cool_jazz::spawn(async move { _ = sender.send(number) })?;
                assert_eq!(receiver.await?, number);
                child.await?;
            }
            16 => echo(dice.roll()).await?,
            17..24 => pause(dice).await,
            _ => {}
        }
        Ok(())
    }

    async fn increment(&self, dice: &mut Dice) {
        let mut count = self.count.lock().await;
        let seen = *count;
        pause(dice).await;
        *count = seen + 1;
        self.increments.fetch_add(1, SeqCst);
        self.counted.notify_one();
    }

    async fn read(&self, dice: &mut Dice) {
        let pair = self.pair.read().await;
        let seen = *pair;
        self.increment(dice).await;
        assert_eq!(*pair, (seen.0, seen.0));
    }

    async fn write(&self, dice: &mut Dice) {
        let _permit = self.permits.acquire().await;
        let mut pair = self.pair.write().await;
        pair.0 += 1;
        compute(dice);
        pair.1 += 1;
        pause(dice).await;
    }
}

async fn pause(dice: &mut Dice) {
    match dice.below(4) {
        0 => yield_now().await,
        1 => {
            let end = time::now() + dice.micros(300);
            time::sleep(end).await;
            assert!(time::now() >= end, "a sleep ended early");
        }
        2 => compute(dice),
        _ => {}
    }
}

fn compute(dice: &mut Dice) {
    let end = time::now() + dice.micros(300);
    while time::now() < end {
        black_box(vec![0_u8; 2000]);
    }
}

/// Reads from a socket that another task writes.
async fn echo(number: u64) -> Result<()> {
    let ((mut near, mut far), mut bytes) = (UnixStream::pair()?, [0; 8]);
    let writer = cool_jazz::spawn(async move { far.write_all(&number.to_le_bytes()).await })?;
    try_join(near.read_exact(&mut bytes), async { writer.await.map_err(std::io::Error::other)? })
        .await?;
    assert_eq!(u64::from_le_bytes(bytes), number);
    Ok(())
}

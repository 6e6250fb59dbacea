//! Turns timestamps into the runtime's times.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU32, AtomicU64};
use std::time::Duration;

use cool_jazz::Handle;
use cool_jazz::sync::watch;
use cool_jazz::time::{self, Time};
use parking_lot::Mutex;

/// A device tells its position in steps, so each reading counts for only one part in this many.
const SMOOTHING: i64 = 16;
/// The most that one reading moves the clock. No eye sees that.
const MAX_SLEW_NANOS: i64 = 200_000;

/// A timestamp that is further beyond all that came before is wrong, and is not waited for.
const MAX_LEAP: Duration = Duration::from_secs(10);

/// A later timestamp counts as this, some 73 years, so that sums of them do not overflow.
const MAX_NANOS: u64 = 1 << 61;
const NONE: u64 = u64::MAX;

/// A pipeline's clock, whose position is the timestamp of what is being captured or read now.
///
/// It stands until the pipeline starts, during a pause, after a seek until the sources are ready, and
/// while a source is [buffering](crate::Feed::buffering).
#[derive(Clone)]
pub struct Clock(Arc<Inner>);

/// Counts the seeks. What was sent in an earlier one is discarded.
pub(crate) type Epoch = u32;

struct Inner {
    runtime: Handle,
    is_offline: bool,
    /// The runtime's time at position zero.
    origin: AtomicI64,
    /// Its position while it stands.
    held_at: AtomicU64,
    epoch: AtomicU32,
    /// Where this epoch began.
    start: AtomicU64,
    /// The latest timestamp that a source has sent in it, to within a millisecond.
    horizon: AtomicU64,
    /// Where the pipeline was stopped.
    end: AtomicU64,
    is_paused: AtomicBool,
    starts: AtomicU32,
    /// The sources that it waits for. This is locked for every change.
    prerolling: Mutex<Vec<usize>>,
    changes: (watch::Sender<()>, watch::Receiver<()>),
}

impl Clock {
    pub(crate) fn new(runtime: Handle, is_offline: bool) -> Clock {
        Clock(Arc::new(Inner {
            runtime,
            is_offline,
            origin: 0.into(),
            held_at: 0.into(),
            epoch: 0.into(),
            start: 0.into(),
            horizon: 0.into(),
            end: NONE.into(),
            is_paused: false.into(),
            starts: 0.into(),
            prerolling: Mutex::default(),
            changes: watch::channel(()),
        }))
    }

    /// The timestamp for something that is captured now. Offline, it is how far the sources have got.
    pub fn position(&self) -> Duration {
        Duration::from_nanos(match self.0.held_at.load(SeqCst) {
            _ if self.0.is_offline => self.0.horizon.load(SeqCst),
            NONE => (self.now_nanos() - self.0.origin.load(SeqCst)).max(0) as u64,
            held_at => held_at,
        })
    }

    /// When the clock reaches `position`, supposing that it runs from now on.
    pub fn time_of(&self, position: Duration) -> Time {
        let origin = match self.0.held_at.load(SeqCst) {
            NONE => self.0.origin.load(SeqCst),
            held_at => self.now_nanos() - held_at as i64,
        };
        Time::from_nanos((origin + nanos(position) as i64).max(0) as u64)
    }

    /// Where the last seek went, or zero. A decoder sends nothing from before that.
    pub fn start(&self) -> Duration {
        Duration::from_nanos(self.0.start.load(SeqCst))
    }

    /// Whether the pipeline is paused.
    pub fn is_paused(&self) -> bool {
        self.0.is_paused.load(SeqCst)
    }

    /// How often it has begun to run: at the start, and after each pause, seek or buffering. A stage that sees this
    /// change knows that a device has run dry, or that a live stream has a hole, through no fault.
    pub fn starts(&self) -> u32 {
        self.0.starts.load(SeqCst)
    }

    /// Whether the pipeline is [offline](crate::Pipeline::offline).
    pub fn is_offline(&self) -> bool {
        self.0.is_offline
    }

    pub(crate) fn runtime(&self) -> &Handle {
        &self.0.runtime
    }

    pub(crate) fn now(&self) -> Time {
        self.0.runtime.now()
    }

    pub(crate) fn epoch(&self) -> Epoch {
        self.0.epoch.load(SeqCst)
    }

    /// The deadline of an item, which has none offline.
    pub(crate) fn deadline(&self, time: Duration, latency: Duration) -> Time {
        if self.0.is_offline { Time::NEVER } else { self.time_of(time.saturating_add(latency)) }
    }

    /// When it reaches `position` if nothing changes, which is never if it stands short of that.
    pub(crate) fn reaches_at(&self, position: Duration) -> Time {
        match self.0.held_at.load(SeqCst) {
            NONE => self.time_of(position),
            held_at if held_at >= nanos(position) => Time::ZERO,
            _ => Time::NEVER,
        }
    }

    /// Waits for `position`, or until a change makes that `needless`.
    pub(crate) async fn reach(
        &self,
        position: Duration,
        changes: &mut watch::Receiver<()>,
        needless: impl Fn() -> bool,
    ) {
        loop {
            let at = self.reaches_at(position);
            if at <= self.now() || needless() {
                return;
            }
            let _ = time::timeout(at, changes.changed()).await;
        }
    }

    /// Tells of each pause, resumption, seek, stop and jump.
    pub(crate) fn changes(&self) -> watch::Receiver<()> {
        self.0.changes.1.clone()
    }

    pub(crate) fn horizon(&self) -> Duration {
        Duration::from_nanos(self.0.horizon.load(SeqCst))
    }

    /// Whether a stage's timestamp is anywhere near its `last`, or those of the sources.
    pub(crate) fn is_plausible(&self, time: Duration, last: Duration) -> bool {
        time.saturating_sub(self.horizon().max(last)) <= MAX_LEAP
    }

    pub(crate) fn extend_horizon(&self, time: Duration) {
        self.0.horizon.fetch_max(nanos(time), SeqCst);
    }

    pub(crate) fn end(&self) -> Option<Duration> {
        Some(self.0.end.load(SeqCst)).filter(|&end| end != NONE).map(Duration::from_nanos)
    }

    /// Stands at `position` until each of the `sources` is [ready](Clock::note_ready).
    pub(crate) fn begin(
        &self,
        epoch: Epoch,
        position: Duration,
        sources: impl Iterator<Item = usize>,
    ) {
        self.change(|prerolling| {
            *prerolling = sources.collect();
            for field in [&self.0.held_at, &self.0.start, &self.0.horizon] {
                field.store(nanos(position), SeqCst);
            }
            self.0.epoch.store(epoch, SeqCst);
        });
    }

    /// Stands until `source` is [ready](Clock::note_ready) too.
    pub(crate) fn wait_for(&self, source: usize) {
        self.change(|prerolling| prerolling.extend(self.end().is_none().then_some(source)));
    }

    pub(crate) fn note_ready(&self, source: usize, epoch: Epoch) {
        self.change(|prerolling| prerolling.retain(|&it| it != source || epoch != self.epoch()));
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        self.change(|_| self.0.is_paused.store(is_paused && self.end().is_none(), SeqCst));
    }

    /// From now on it never stands.
    pub(crate) fn stop(&self) {
        self.change(|prerolling| {
            prerolling.clear();
            self.0.end.fetch_min(nanos(self.position()), SeqCst);
            self.0.is_paused.store(false, SeqCst);
        });
    }

    /// Moves towards a device that reaches `position` at `time`. If that is later by more than
    /// `tolerance`, as when it has been slow to start, the clock jumps.
    pub(crate) fn follow(&self, position: Duration, time: Time, tolerance: Duration) {
        let _no_change = self.0.prerolling.lock();
        if self.0.held_at.load(SeqCst) == NONE {
            let ours = self.0.origin.load(SeqCst) + nanos(position) as i64;
            let error = nanos(time - Time::ZERO) as i64 - ours;
            let slew = (error / SMOOTHING).clamp(-MAX_SLEW_NANOS, MAX_SLEW_NANOS);
            self.0
                .origin
                .fetch_add(if error > nanos(tolerance) as i64 { error } else { slew }, SeqCst);
        }
    }

    fn change(&self, change: impl FnOnce(&mut Vec<usize>)) {
        let mut prerolling = self.0.prerolling.lock();
        change(&mut prerolling);
        let must_stand = self.is_paused() || !prerolling.is_empty();
        match self.0.held_at.load(SeqCst) {
            NONE if must_stand => self.0.held_at.store(nanos(self.position()), SeqCst),
            held_at if held_at != NONE && !must_stand => {
                self.0.starts.fetch_add(1, SeqCst);
                self.0.origin.store(self.now_nanos() - held_at as i64, SeqCst);
                self.0.held_at.store(NONE, SeqCst);
            }
            _ => {}
        }
        drop(prerolling);
        self.0.changes.0.send(());
    }

    fn now_nanos(&self) -> i64 {
        self.now().as_nanos() as i64
    }
}

impl fmt::Debug for Clock {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Clock").field(&self.position()).finish()
    }
}

pub(crate) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().min(MAX_NANOS.into()) as u64
}

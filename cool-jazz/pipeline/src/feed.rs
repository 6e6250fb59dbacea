//! Where a source sends its items. It paces them, and gives the source its urgency.

use std::fmt;
use std::future::{Pending, pending};
use std::pin::pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::Poll;
use std::time::Duration;

use cool_jazz::sync::watch;
use cool_jazz::task::Scope;
use cool_jazz::{Constraint, Result, scope, time, yield_now};
use futures::FutureExt;
use futures::future::poll_fn;
use futures::task::AtomicWaker;

use crate::buffering::Buffering;
use crate::clock::{Clock, Epoch};
use crate::graph::Signal;
use crate::group::Member;
use crate::item::Item;
use crate::link::Content;
use crate::output::{Outlet, Output};
use crate::pool::{Buffer, Pool};
use crate::timestamps::{Checked, MAX_JUMP, Timestamps};

/// The source's own deadline moves in steps of at least this.
const GRAIN: Duration = Duration::from_millis(1);
/// How far one track can be read ahead of another.
pub(crate) const MAX_INTERLEAVE: Duration = Duration::from_secs(10);
/// After a seek the clock waits for the decoders to work up to the place, but no longer than this.
const MAX_PREROLL: Duration = Duration::from_secs(5);
const PREROLL_CHECK: Duration = Duration::from_millis(2);

/// How a source gets its items.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Access {
    /// They are stored, and each is held back until the clock reaches its timestamp. A pipeline with
    /// such a source cannot seek.
    Sequential,
    /// The same, but it can start anywhere, as in a file.
    Seekable,
    /// They come when they will, as from a camera, and are stamped by the pipeline's
    /// [clock](Clock::position). A seek leaves the source alone. What comes during a pause is dropped.
    Live,
}

/// Where a [`Source`](crate::Source) sends its items.
pub struct Feed<T> {
    tracks: Vec<FeedTrack<T>>,
    access: Access,
    epoch: Epoch,
    /// The latest timestamp of any track, and a position that the clock is known to have passed.
    reached: Duration,
    passed: Duration,
    is_prerolling: bool,
    /// The timestamp whose deadline the source runs at, whatever it waits for.
    urgency: Option<(Duration, Scope<Pending<()>>)>,
    changes: watch::Receiver<()>,
    buffering: OnceLock<Arc<Buffering>>,
    pub(crate) signals: Arc<Signals>,
    pub(crate) member: Member,
}

struct FeedTrack<T> {
    out: Output<T>,
    timestamps: Timestamps<T>,
    /// The timestamp that it has got to. It is `None` for a track that goes nowhere.
    time: Option<Duration>,
}

#[derive(Default)]
pub(crate) struct Signals {
    pub(crate) is_stopped: AtomicBool,
    is_closed: AtomicBool,
    /// A stop waits for this, so that no item is lost or reaches only some branches.
    pub(crate) is_sending: AtomicBool,
    waker: AtomicWaker,
}

impl<T: Send + 'static> Feed<T> {
    pub(crate) fn new(
        outlets: Vec<Arc<Outlet<T>>>,
        access: Access,
        signals: Arc<Signals>,
        member: Member,
    ) -> Feed<T> {
        let track = |outlet| FeedTrack {
            out: Output::new(outlet),
            timestamps: Timestamps::new(),
            time: None,
        };
        let (epoch, reached, passed, is_prerolling, urgency) = Default::default();
        let (tracks, changes) =
            (outlets.into_iter().map(track).collect(), member.clock().changes());
        Feed {
            tracks,
            access,
            epoch,
            reached,
            passed,
            is_prerolling,
            urgency,
            changes,
            buffering: OnceLock::new(),
            signals,
            member,
        }
    }

    /// Sends `value` on, once its time has come and there is room.
    pub fn send(&mut self, time: Duration, value: T) -> impl Future<Output = ()> + Send {
        self.send_on(0, time, value)
    }

    /// The same for a source of several [tracks](crate::Pipeline::tracks).
    ///
    /// # Panics
    /// If there is no such track.
    pub async fn send_on(&mut self, track: usize, time: Duration, value: T) {
        if self.is_interrupted() {
            return pending().await;
        }
        self.push(track, Item::new(time, value)).await;
    }

    /// Says that `track` has nothing more up to `time`, so that a join need not wait for a sparse one.
    /// It also confirms the last item's timestamp, as a next item at `time` would.
    pub async fn gap(&mut self, track: usize, time: Duration) {
        if self.is_interrupted() {
            return pending().await;
        }
        self.catch_up();
        let held = self.tracks[track].timestamps.judge(Some(time), self.reached);
        self.pass(track, held).await;
        self.tracks[track].time.iter_mut().for_each(|it| *it = time.max(*it));
        self.before_sending(track, time, self.needed(time));
        self.tracks[track].out.gap(time).await;
        set_blocked(&self.buffering, false);
    }

    /// Sends a value that is needed only to decode what follows it, as before the cut in an edited file.
    /// Until a seekable source sends its first item, the clock waits for the next stage to take these.
    pub async fn send_preroll(&mut self, value: T) {
        if self.is_interrupted() {
            return pending().await;
        }
        let item = Item::new(self.clock().start(), value);
        self.tracks[0].out.pass(Content::Item(item)).await;
        self.member.node.meter.items.add(1);
    }

    /// As [`Output::take`].
    ///
    /// # Errors
    /// If later stages never give any back.
    pub fn take<B: Send>(&self, pool: &Pool<B>) -> impl Future<Output = Result<Buffer<B>>> + Send {
        let (take, buffering) =
            (pool.take(&self.member.node, self.member.clock()), &self.buffering);
        async move {
            let mut take = pin!(take);
            poll_fn(|cx| {
                let poll = take.as_mut().poll(cx);
                set_blocked(buffering, poll.is_pending());
                poll
            })
            .await
        }
    }

    /// The pipeline's clock.
    pub fn clock(&self) -> &Clock {
        self.member.clock()
    }

    /// A check for a library's interrupt callback, which breaks off a call that waits. It is as
    /// [`Control::is_ending`](crate::Control::is_ending), and is also true once the source's own branch
    /// has been detached or has failed.
    pub fn ending(&self) -> impl Fn() -> bool + Send + Sync + use<T> {
        let (signals, group) = (self.signals.clone(), self.member.group.clone());
        move || signals.is_stopped.load(SeqCst) || group.failure().is_some()
    }

    /// A call for a [sequential](Access::Sequential) source to make every few milliseconds while its input,
    /// such as a pipe, has nothing for it. Once the source is behind by half the latency, that makes the clock
    /// stand until it has caught up. The stream then goes on whole and on time.
    pub fn buffering(&self) -> impl Fn() + Send + Sync + use<T> {
        let (node, clock) = (self.member.node.clone(), self.clock().clone());
        let may_wait = self.access == Access::Sequential && !clock.is_offline();
        let make = || Arc::new(Buffering::new(node, clock, self.reached));
        let buffering = may_wait.then(|| self.buffering.get_or_init(make).clone());
        move || buffering.iter().for_each(|it| it.note_starved())
    }

    fn is_interrupted(&self) -> bool {
        self.signals.is_stopped.load(SeqCst)
            || (self.access != Access::Live && self.epoch != self.clock().epoch())
    }

    /// Gets ready to send from `from` in `epoch`.
    pub(crate) fn begin(&mut self, epoch: Epoch, from: Duration) {
        (self.epoch, self.reached, self.passed) = (epoch, from, Duration::ZERO);
        self.is_prerolling = self.access == Access::Seekable;
        // It keeps the old urgency until it has the new.
        let _old = self.urgency.take();
        for track in &mut self.tracks {
            track.out.begin(epoch);
            track.timestamps = Timestamps::new();
            track.time = (!track.out.is_discarded()).then_some(Duration::ZERO);
        }
        self.member.node.is_producing.store(true, SeqCst);
        self.run_for(from);
    }

    pub(crate) async fn push(&mut self, index: usize, mut item: Item<T>) {
        if self.access != Access::Live {
            let held = self.tracks[index].timestamps.judge(Some(item.time), self.reached);
            if held.is_some() {
                self.pass(index, held).await;
            }
            let checked = self.tracks[index].timestamps.check(item, self.reached);
            return self.pass(index, checked).await;
        }
        self.catch_up();
        let (node, clock) = (&self.member.node, self.member.clock());
        if clock.is_paused() && !clock.is_offline() {
            node.meter.dropped.add(1);
            return yield_now().await;
        }
        let position = clock.position();
        let is_bad = !clock.is_offline() && item.time > position + node.latency() + MAX_JUMP;
        item.time = if is_bad { position } else { item.time };
        self.pass(index, Some((item, is_bad))).await;
    }

    /// A live source goes on through a seek.
    fn catch_up(&mut self) {
        if self.access == Access::Live && self.epoch != self.clock().epoch() {
            self.begin(self.clock().epoch(), self.clock().position());
        }
    }

    /// Sends the items that were held back to be checked.
    pub(crate) async fn flush(&mut self) {
        for index in 0..self.tracks.len() {
            let held = self.tracks[index].timestamps.judge(None, self.reached);
            self.pass(index, held).await;
        }
    }

    /// Ends the stream, and waits. True if there has then been a seek, and false if it is to close.
    pub(crate) async fn end(&mut self) -> bool {
        let epoch = self.epoch;
        self.signals.is_sending.store(false, SeqCst);
        self.end_preroll();
        set_blocked(&self.buffering, true);
        for track in &mut self.tracks {
            track.out.pass(Content::End).await;
        }
        self.member.node.is_producing.store(false, SeqCst);
        self.member.note_end(epoch);
        let (signals, clock) = (&self.signals, self.member.clock());
        signals.until(|| signals.is_closed.load(SeqCst) || clock.epoch() != epoch).await;
        !signals.is_closed.load(SeqCst)
    }

    async fn pass(&mut self, index: usize, checked: Checked<T>) {
        let Some((item, is_bad)) = checked else { return };
        if is_bad {
            self.member.node.meter.bad_timestamps.add(1);
        }
        let before = self.tracks[index].time.as_mut().map(|it| std::mem::replace(it, item.time));
        let needed = self.needed(item.time);
        self.before_sending(index, item.time, needed);
        if item.time >= self.reached {
            self.reached = item.time;
            self.member.clock().extend_horizon(item.time);
        }
        if self.is_prerolling && item.time >= self.clock().start() {
            self.preroll().await;
        }
        if (self.access != Access::Live && needed > self.passed && !self.clock().is_offline())
            || self.clock().is_paused()
        {
            self.pace(needed).await;
            if self.access != Access::Live && self.is_interrupted() {
                return pending().await;
            }
        }
        self.signals.is_sending.store(true, Relaxed);
        self.tracks[index].out.pass(Content::Item(item)).await;
        self.signals.is_sending.store(false, Relaxed);
        set_blocked(&self.buffering, false);
        self.member.node.meter.items.add(1);
        match before {
            // Its next item may be due as soon as this one, and costs little to read.
            Some(_) if self.access == Access::Seekable => self.run_for(needed),
            Some(before) => self.run_for(needed + needed.saturating_sub(before).min(MAX_JUMP)),
            // With nothing to wait for, it could otherwise be neither stopped nor terminated.
            None => yield_now().await,
        }
    }

    /// When what is at `time` has to be sent. It reads on while any track is behind, as one is in a badly
    /// interleaved file.
    fn needed(&self, time: Duration) -> Duration {
        let least = self.tracks.iter().filter_map(|track| track.time).min().unwrap_or(time);
        least.max(time.saturating_sub(MAX_INTERLEAVE))
    }

    fn before_sending(&self, index: usize, time: Duration, needed: Duration) {
        if let Some(buffering) = self.buffering.get() {
            buffering.note_sent(needed);
            buffering.set_blocked(self.tracks[index].out.would_wait(time));
        }
    }

    async fn pace(&mut self, position: Duration) {
        self.run_for(position);
        let (clock, epoch) = (self.member.clock(), self.epoch);
        let is_over = || clock.epoch() != epoch || self.signals.is_stopped.load(SeqCst);
        while clock.is_offline() && clock.is_paused() && !is_over() {
            let _ = self.changes.changed().await;
        }
        if !clock.is_offline() && self.access != Access::Live && position > clock.start() {
            clock.reach(position, &mut self.changes, is_over).await;
            self.passed = clock.position();
        }
    }

    async fn preroll(&mut self) {
        let give_up_at = self.clock().now() + MAX_PREROLL;
        while !self.tracks.iter().all(|track| track.out.is_drained())
            && self.clock().now() < give_up_at
            && !self.clock().is_offline()
        {
            time::sleep(PREROLL_CHECK).await;
        }
        self.end_preroll();
    }

    fn end_preroll(&mut self) {
        if std::mem::take(&mut self.is_prerolling) {
            self.clock().note_ready(self.member.node.id, self.epoch);
        }
    }

    /// Runs from now on at the deadline of the item at `time`.
    fn run_for(&mut self, time: Duration) {
        let time = match self.urgency {
            _ if self.clock().is_offline() => return,
            Some((last, _)) if last.abs_diff(time) >= GRAIN => time,
            Some((last, _)) if last >= time => return,
            // Were it more urgent than what it has sent, it would preempt the next stage for each item.
            Some((last, _)) => last.saturating_add(GRAIN),
            None => time,
        };
        let deadline = self.clock().deadline(time, self.member.node.latency());
        let mut urgency = scope(Constraint::new().with_deadline(deadline), pending());
        (&mut urgency).now_or_never();
        self.urgency = Some((time, urgency));
    }
}

fn set_blocked(buffering: &OnceLock<Arc<Buffering>>, is_blocked: bool) {
    buffering.get().inspect(|it| it.set_blocked(is_blocked));
}

impl<T> Drop for Feed<T> {
    fn drop(&mut self) {
        set_blocked(&self.buffering, true);
        // A seek may be waiting for a source whose branch has just ended.
        self.member.node.is_gone.store(true, SeqCst);
        if self.access == Access::Seekable {
            self.member.clock().note_ready(self.member.node.id, self.member.clock().epoch());
        }
    }
}

impl<T> fmt::Debug for Feed<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Feed").field(&self.member.node.name).finish()
    }
}

impl Signals {
    pub(crate) fn raise(&self, signal: Signal) {
        match signal {
            Signal::Seek(_) | Signal::Hurry(_) => {}
            Signal::Stop => self.is_stopped.store(true, SeqCst),
            Signal::Close => self.is_closed.store(true, SeqCst),
        }
        self.waker.wake();
    }

    /// Asks `is_so` after each signal, and whenever else its thread is woken.
    pub(crate) async fn until(&self, is_so: impl Fn() -> bool) {
        poll_fn(|cx| {
            self.waker.register(cx.waker());
            if is_so() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await
    }
}

//! The task that reads a connection, and notices when its peer has gone.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cool_jazz::time::{self, Sleep, Time};
use cool_jazz::{Constraint, Handle, scope, thread};
use futures::FutureExt;

use super::frame::{Frame, PART};
use super::handshake::Proven;
use super::inbox::Inbox;
use super::outbox::BATCH;
use super::{Ending, Outbox, Stream, Wire};
use crate::budget::Budget;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::transport::Connection;

/// How many beats make up the patience. Counting them, and not time, spares the peer the blame when
/// it is this process that stood still.
pub(crate) const BEATS: u32 = 4;
/// How many reads and writes a reader does before its equals get a turn.
const ROUNDS: usize = 16;

/// What differs between the link's end and the server's. The reader flushes after a frame or a beat.
pub(crate) trait Role: Send + 'static {
    fn receive(&mut self, frame: Frame<'_>) -> Result<(), Error>;

    /// Called a few times in each span of patience.
    fn beat(&mut self) -> Result<(), Error>;

    /// Called whenever the reader has done its work. It is ready once the connection is to end.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>>;

    /// Called once, even if the task panics or never runs.
    fn end(&mut self, ending: &Ending);
}

/// Starts the reader of `connection`, in the role that `cast` makes.
pub(crate) fn start<R: Role>(
    runtime: &Handle,
    config: &Config,
    budget: &Arc<Budget>,
    connection: Connection,
    proven: Proven,
    cast: impl FnOnce(&Arc<Wire>) -> R,
) -> Result<(), Error> {
    let wire = Wire::new(connection, config.window, proven.limits, budget);
    let priority = config.priority.unwrap_or(config.max_priority);
    let task = |name| runtime.task(name).priority(priority).deadline(Time::NEVER);
    let sentry = Sentry(wire.clone());
    task(format!("remote sentry {}", wire.peer)).spawn(sentry.watch())?;
    let task = task(format!("remote {}", wire.peer));
    let reader = Reader {
        role: cast(&wire),
        runtime: runtime.clone(),
        wire,
        inbox: proven.inbox,
        patience: config.patience,
        unreported: 0,
        silent_beats: 0,
        stuck_beats: 0,
        is_working: false,
    };
    task.spawn(reader.run())?;
    Ok(())
}

/// A shutdown terminates tasks without a word. So the reader is protected, and the end of this task
/// tells it to finish.
struct Sentry(Arc<Wire>);

impl Sentry {
    async fn watch(self) {
        self.0.closed().await;
    }
}

impl Drop for Sentry {
    fn drop(&mut self) {
        self.0.finish();
    }
}

struct Reader<R: Role> {
    role: R,
    runtime: Handle,
    wire: Arc<Wire>,
    inbox: Inbox,
    patience: Duration,
    /// What has been read since the last `Read` frame.
    unreported: usize,
    silent_beats: u32,
    stuck_beats: u32,
    /// It stays set if a panic cuts the work short.
    is_working: bool,
}

impl<R: Role> Reader<R> {
    async fn run(mut self) {
        // This puts it ahead of every deadline. A scope that never finishes is never a miss, as the
        // task's own deadline would be. One poll opens it.
        let mut lift = pin!(scope(Constraint::new().with_deadline(Time::ZERO), pending::<()>()));
        lift.as_mut().now_or_never();
        let _until_finished = thread::protect();
        let mut beat = time::sleep(self.patience / BEATS);
        let outcome = poll_fn(|cx| {
            self.wire.reader.get_or_init(|| cx.waker().clone());
            self.is_working = true;
            let outcome = self.work(cx, &mut beat);
            self.is_working = false;
            if outcome.is_ok() && !self.wire.is_ended() {
                self.role.poll(cx)
            } else {
                outcome.into()
            }
        });
        if let Err(error) = outcome.await {
            let _ = self.wire.ending.set(Ending::Failed(error));
        }
    }

    fn work(&mut self, cx: &mut Context<'_>, beat: &mut Sleep) -> Result<(), Error> {
        for _ in 0..ROUNDS {
            self.take_frames()?;
            self.wire.account.enforce();
            if self.wire.is_ended() {
                return Ok(());
            }
            if !self.exchange(cx)? && !self.beat_if_due(cx, beat)? {
                return Ok(());
            }
        }
        cx.waker().wake_by_ref();
        self.beat_if_due(cx, beat).map(drop)
    }

    fn beat_if_due(&mut self, cx: &mut Context<'_>, beat: &mut Sleep) -> Result<bool, Error> {
        if beat.poll_unpin(cx).is_pending() {
            return Ok(false);
        }
        *beat = time::sleep(self.patience / BEATS);
        self.beat().map(|()| true)
    }

    /// Writes and reads once. Returns whether there may be more to do.
    fn exchange(&mut self, cx: &mut Context<'_>) -> Result<bool, Error> {
        let mut done = Vec::new();
        let (written, read) = {
            let mut stream = self.wire.stream.lock();
            let stream = stream.as_mut().expect("only the reader takes the stream");
            (self.wire.write(stream, cx, &mut done), stream.poll_read(cx, self.inbox.room()))
        };
        done.into_iter().for_each(Waker::wake);
        if let Poll::Ready(count) = read {
            self.silent_beats = 0;
            return self.inbox.fill(count?).map(|()| true);
        }
        Ok(written == Poll::Ready(true))
    }

    fn take_frames(&mut self) -> Result<(), Error> {
        while !self.wire.is_ended()
            && let Some(frame) = self.inbox.next()?
        {
            self.unreported += frame.load();
            match frame {
                Frame::Ping { mark } => self.wire.push(&Frame::Pong { mark }),
                Frame::Read { bytes } => {
                    self.wire.with_outbox(|outbox| outbox.note_read(bytes)).transpose()?;
                }
                Frame::Goodbye { reason: Some(reason) } => return Err(reason.into()),
                Frame::Goodbye { reason: None } => drop(self.wire.ending.set(Ending::Left)),
                frame => self.role.receive(frame)?,
            }
        }
        if self.unreported >= PART {
            self.wire.push(&Frame::Read { bytes: std::mem::take(&mut self.unreported) as u32 });
        }
        Ok(())
    }

    fn beat(&mut self) -> Result<(), Error> {
        let is_blocked = self.wire.stream.lock().as_ref().is_some_and(|it| !it.batch.is_empty());
        let is_stuck = self.wire.with_outbox(|outbox| {
            outbox.pay();
            outbox.is_stuck(is_blocked)
        });
        self.stuck_beats = if is_stuck == Some(true) { self.stuck_beats + 1 } else { 0 };
        self.silent_beats += 1;
        let patience = self.patience;
        if self.silent_beats > BEATS {
            return Err(Error::connection(format_args!("the peer was silent for {patience:?}")));
        }
        if self.stuck_beats > BEATS {
            return Err(Error::connection(format_args!("the peer read nothing for {patience:?}")));
        }
        if self.silent_beats > 1 {
            self.wire.ping();
        }
        self.role.beat()
    }

    /// A peer that is refused is still there, and must be told why. Any other goodbye goes out only
    /// if that takes no waiting.
    fn hang_up(&self, mut stream: Stream, ending: &Ending) {
        self.wire.with_outbox(|outbox| stream.batch.append(outbox.framed()));
        if !matches!(ending, Ending::Failed(error) if error.kind() != ErrorKind::Connection) {
            return stream.close_now();
        }
        let (charge, patience) =
            (self.wire.account.charge(BATCH + stream.batch.len()), self.patience);
        // Once the runtime has shut down, the connection is just dropped.
        let _ = self.runtime.task(format!("remote goodbye {}", self.wire.peer)).spawn(async move {
            let _ = time::timeout(patience, stream.linger()).await;
            drop(charge);
        });
    }
}

impl<R: Role> Drop for Reader<R> {
    fn drop(&mut self) {
        let ending = self.wire.ending.get_or_init(|| match self.is_working {
            true => Ending::Failed(Error::connection("the connection's task panicked")),
            false => Ending::Dismissed,
        });
        let reason = if let Ending::Failed(error) = ending { Some(error.reason()) } else { None };
        self.wire.push(&Frame::Goodbye { reason });

        let stream = self.wire.stream.lock().take();
        stream.into_iter().for_each(|stream| self.hang_up(stream, ending));
        let outbox = self.wire.outbox.lock().take();
        self.role.end(ending);
        outbox.into_iter().flat_map(Outbox::into_senders).for_each(Waker::wake);
        self.wire.watchers.wake();
    }
}

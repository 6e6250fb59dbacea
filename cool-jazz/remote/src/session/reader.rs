//! The task that reads a connection, and notices when its peer has gone.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use cool_jazz::time::{self, Sleep, Time};
use cool_jazz::{Constraint, Handle, scope, thread};
use futures::FutureExt;

use super::handshake::Authenticated;
use super::read_buffer::ReadBuffer;
use super::send_queue::BATCH;
use super::{BufferedIo, EndReason, SendQueue, Session};
use crate::budget::Budget;
use crate::config::Config;
use crate::error::{Error, ErrorKind};
use crate::frame::{Frame, PART};
use crate::transport::Connection;

/// How many ticks make up the patience. Counting them, and not time, spares the peer the blame when
/// it is this process that stood still.
pub(crate) const TICKS_PER_PATIENCE: u32 = 4;
/// How many reads and writes a reader does before its equals get a turn.
const MAX_ROUNDS: usize = 16;

/// What differs between the link's end and the server's. The reader flushes after a frame or a
/// tick.
pub(crate) trait Role: Send + 'static {
    fn receive(&mut self, frame: Frame<'_>) -> Result<(), Error>;

    /// Called a few times in each span of patience.
    fn tick(&mut self) -> Result<(), Error>;

    /// Called whenever the reader has done its work. It is ready once the connection is to end.
    fn poll(&mut self, cx: &mut Context<'_>) -> Poll<Result<(), Error>>;

    /// Called once, even if the task panics or never runs.
    fn end(&mut self, end_reason: &EndReason);
}

/// Starts the reader of `connection`, in the role that `make_role` makes.
pub(crate) fn start<R: Role>(
    runtime: &Handle,
    config: &Config,
    budget: &Arc<Budget>,
    connection: Connection,
    authenticated: Authenticated,
    make_role: impl FnOnce(&Arc<Session>) -> R,
) -> Result<(), Error> {
    let session = Session::new(connection, config.window, authenticated.limits, budget);
    let priority = config.priority.unwrap_or(config.max_priority);
    let task = |name| runtime.task(name).priority(priority).deadline(Time::NEVER);
    let guard = ShutdownGuard(session.clone());
    task(format!("remote sentry {}", session.peer)).spawn(guard.watch())?;
    let task = task(format!("remote {}", session.peer));
    let reader = Reader {
        role: make_role(&session),
        runtime: runtime.clone(),
        session,
        read_buffer: authenticated.read_buffer,
        patience: config.patience,
        bytes_to_ack: 0,
        silent_ticks: 0,
        blocked_ticks: 0,
        is_working: false,
    };
    task.spawn(reader.run())?;
    Ok(())
}

/// A shutdown terminates tasks silently. So the reader is protected, and the end of this task
/// tells it to finish.
struct ShutdownGuard(Arc<Session>);

impl ShutdownGuard {
    async fn watch(self) {
        self.0.closed().await;
    }
}

impl Drop for ShutdownGuard {
    fn drop(&mut self) {
        self.0.drain();
    }
}

struct Reader<R: Role> {
    role: R,
    runtime: Handle,
    session: Arc<Session>,
    read_buffer: ReadBuffer,
    patience: Duration,
    /// What has been read since the last `Read` frame.
    bytes_to_ack: usize,
    silent_ticks: u32,
    blocked_ticks: u32,
    /// It stays set if a panic cuts the work short.
    is_working: bool,
}

impl<R: Role> Reader<R> {
    async fn run(mut self) {
        // This puts it ahead of every deadline. A scope that never finishes is never a miss, as the
        // task's own deadline would be. One poll opens it.
        let mut boost = pin!(scope(Constraint::new().with_deadline(Time::ZERO), pending::<()>()));
        boost.as_mut().now_or_never();
        let _until_finished = thread::protect();
        let mut tick = time::sleep(self.patience / TICKS_PER_PATIENCE);
        let outcome = poll_fn(|cx| {
            self.session.reader.get_or_init(|| cx.waker().clone());
            self.is_working = true;
            let outcome = self.drive(cx, &mut tick);
            self.is_working = false;
            if outcome.is_ok() && !self.session.is_ended() {
                self.role.poll(cx)
            } else {
                outcome.into()
            }
        });
        if let Err(error) = outcome.await {
            self.session.set_end_reason(EndReason::Failed(error));
        }
    }

    fn drive(&mut self, cx: &mut Context<'_>, tick: &mut Sleep) -> Result<(), Error> {
        for _ in 0..MAX_ROUNDS {
            self.take_frames()?;
            self.session.account.enforce();
            if self.session.is_ended() {
                return Ok(());
            }
            if !self.poll_io(cx)? && !self.tick_if_due(cx, tick)? {
                return Ok(());
            }
        }
        cx.waker().wake_by_ref();
        self.tick_if_due(cx, tick).map(drop)
    }

    fn tick_if_due(&mut self, cx: &mut Context<'_>, tick: &mut Sleep) -> Result<bool, Error> {
        if tick.poll_unpin(cx).is_pending() {
            return Ok(false);
        }
        *tick = time::sleep(self.patience / TICKS_PER_PATIENCE);
        self.tick().map(|()| true)
    }

    /// Writes and reads once. Returns whether there may be more to do.
    fn poll_io(&mut self, cx: &mut Context<'_>) -> Result<bool, Error> {
        let mut done = Vec::new();
        let (written, read) = {
            let mut io = self.session.io.lock();
            let io = io.as_mut().expect("only the reader takes the stream");
            (self.session.write(io, cx, &mut done), io.poll_read(cx, self.read_buffer.unfilled()))
        };
        done.into_iter().for_each(Waker::wake);
        if let Poll::Ready(count) = read {
            self.silent_ticks = 0;
            return self.read_buffer.advance(count?).map(|()| true);
        }
        Ok(written == Poll::Ready(true))
    }

    fn take_frames(&mut self) -> Result<(), Error> {
        while !self.session.is_ended()
            && let Some(frame) = self.read_buffer.next_frame()?
        {
            self.bytes_to_ack += frame.payload_len();
            match frame {
                Frame::Ping { mark } => self.session.push(&Frame::Pong { mark }),
                Frame::Read { bytes } => {
                    self.session
                        .with_send_queue(|send_queue| send_queue.on_ack(bytes))
                        .transpose()?;
                }
                Frame::Goodbye { reason: Some(reason) } => return Err(reason.into()),
                Frame::Goodbye { reason: None } => self.session.set_end_reason(EndReason::Remote),
                frame => self.role.receive(frame)?,
            }
        }
        if self.bytes_to_ack >= PART {
            self.session
                .push(&Frame::Read { bytes: std::mem::take(&mut self.bytes_to_ack) as u32 });
        }
        Ok(())
    }

    fn tick(&mut self) -> Result<(), Error> {
        let is_blocked = self.session.io.lock().as_ref().is_some_and(|it| !it.batch.is_empty());
        let is_stuck = self.session.with_send_queue(|send_queue| {
            send_queue.write_credit();
            send_queue.is_stuck(is_blocked)
        });
        self.blocked_ticks = if is_stuck == Some(true) { self.blocked_ticks + 1 } else { 0 };
        self.silent_ticks += 1;
        let patience = self.patience;
        if self.silent_ticks > TICKS_PER_PATIENCE {
            return Err(Error::connection(format_args!("the peer was silent for {patience:?}")));
        }
        if self.blocked_ticks > TICKS_PER_PATIENCE {
            return Err(Error::connection(format_args!("the peer read nothing for {patience:?}")));
        }
        if self.silent_ticks > 1 {
            self.session.ping();
        }
        self.role.tick()
    }

    /// A peer that is refused is still there, and must be told why. Any other goodbye goes out only
    /// if that takes no waiting.
    fn disconnect(&self, mut io: BufferedIo, end_reason: &EndReason) {
        self.session.with_send_queue(|send_queue| io.batch.append(send_queue.encoded()));
        if !matches!(end_reason, EndReason::Failed(error) if error.kind() != ErrorKind::Connection)
        {
            return io.close_now();
        }
        let (charge, patience) =
            (self.session.account.charge(BATCH + io.batch.len()), self.patience);
        // Once the runtime has shut down, the connection is just dropped.
        let _ =
            self.runtime.task(format!("remote goodbye {}", self.session.peer)).spawn(async move {
                let _ = time::timeout(patience, io.linger()).await;
                drop(charge);
            });
    }
}

impl<R: Role> Drop for Reader<R> {
    fn drop(&mut self) {
        let end_reason = self.session.end_reason.get_or_init(|| match self.is_working {
            true => EndReason::Failed(Error::connection("the connection's task panicked")),
            false => EndReason::Local,
        });
        self.session.account.close();
        let reason =
            if let EndReason::Failed(error) = end_reason { Some(error.reason()) } else { None };
        self.session.push(&Frame::Goodbye { reason });

        let io = self.session.io.lock().take();
        io.into_iter().for_each(|io| self.disconnect(io, end_reason));
        let send_queue = self.session.send_queue.lock().take();
        self.role.end(end_reason);
        send_queue.into_iter().flat_map(SendQueue::into_senders).for_each(Waker::wake);
        self.session.close_waiters.wake();
    }
}

use std::fs::File;
use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use futures::Stream;

use crate::platform::constants;
use crate::platform::signal::{self as platform, Subscription};
use crate::readiness::Direction;
use crate::{Async, host};

/// A signal of the operating system.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Signal(i32);

impl Signal {
    /// `SIGINT`, which Ctrl-C sends.
    #[doc(alias = "ctrl_c")]
    pub const INTERRUPT: Signal = Signal(constants::SIGINT);
    /// `SIGTERM`, with which service managers ask a program to end.
    pub const TERMINATE: Signal = Signal(constants::SIGTERM);
    /// `SIGHUP`: the terminal has gone, or settings should be read again.
    pub const HANGUP: Signal = Signal(constants::SIGHUP);
    /// `SIGCHLD`: a child process has ended or stopped.
    pub const CHILD: Signal = Signal(constants::SIGCHLD);
    /// `SIGUSR1`.
    pub const USER1: Signal = Signal(constants::SIGUSR1);
    /// `SIGUSR2`.
    pub const USER2: Signal = Signal(constants::SIGUSR2);

    /// The signal with this number.
    pub const fn from_raw(number: i32) -> Signal {
        Signal(number)
    }

    /// Its number.
    pub const fn as_raw(self) -> i32 {
        self.0
    }

    fn check(self) -> io::Result<()> {
        let why = match self.0 {
            constants::SIGKILL | constants::SIGSTOP => "it cannot be caught",
            constants::SIGILL | constants::SIGFPE | constants::SIGSEGV | constants::SIGBUS => {
                "it reports a fault"
            }
            number if host::preempts_with(number) => "cool-jazz preempts with it",
            number if (1..=platform::highest()).contains(&number) => return Ok(()),
            _ => "there is no such signal",
        };
        let text = format!("cannot listen for signal {}: {why}", self.0);
        Err(io::Error::new(io::ErrorKind::InvalidInput, text))
    }
}

/// An endless stream of the signals that reach the process. Every stream gets each of its signals,
/// but one that comes while an equal one has yet to be received is merged with that.
///
/// While any stream listens for a signal, that has no default action, so Ctrl-C does not end the
/// process. A handler that was installed earlier is still called. When the last stream is dropped,
/// the earlier action is put back, unless the program has installed another handler since. A signal
/// can interrupt a call that the kernel never restarts, such as `poll`, in any kernel thread.
///
/// ```no_run
/// use cool_jazz_io_reactor::{Signal, Signals};
///
/// # futures::executor::block_on(async {
/// Signals::new([Signal::INTERRUPT, Signal::TERMINATE])?.recv().await?;
/// # Ok::<(), std::io::Error>(())
/// # }).unwrap();
/// ```
#[derive(Debug)]
pub struct Signals {
    subscriptions: Vec<Subscription>,
    events: Async<File>,
    blocked: Option<Async<File>>,
}

impl Signals {
    /// Listens from now on.
    ///
    /// # Errors
    /// For no signals, or for one that does not exist, cannot be caught, reports a fault, is
    /// `SIGURG` or is one that a runtime preempts with. If the process is out of descriptors.
    pub fn new(signals: impl IntoIterator<Item = Signal>) -> io::Result<Signals> {
        let mut signals: Vec<_> = signals.into_iter().collect();
        signals.sort_unstable_by_key(|signal| signal.0);
        signals.dedup();
        signals.iter().try_for_each(|signal| signal.check())?;
        if signals.is_empty() {
            return Err(io::Error::new(io::ErrorKind::InvalidInput, "no signal to listen for"));
        }
        let numbers = signals.iter().map(|signal| signal.0);
        let events = Async::of_nonblocking(platform::events()?);
        let blocked = platform::blocked(numbers.clone())?.map(Async::of_nonblocking);
        let subscriptions = numbers.map(Subscription::new).collect::<io::Result<_>>()?;
        Ok(Signals { subscriptions, events, blocked })
    }

    /// Waits for the next signal.
    ///
    /// # Errors
    /// If the kernel refuses to poll one more descriptor.
    ///
    /// # Cancel safety
    /// Dropping it loses no signal.
    pub async fn recv(&mut self) -> io::Result<Signal> {
        std::future::poll_fn(|cx| self.poll_recv(cx)).await
    }

    fn poll_recv(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<Signal>> {
        if let Some(blocked) = &self.blocked {
            // What it forwards is an event, so the caller is woken to look for more.
            let _ = blocked.poll_shared(Direction::Read, cx, platform::forward_blocked)?;
        }
        self.events.poll_shared(Direction::Read, cx, |_| {
            let pending = self.subscriptions.iter_mut().filter_map(|it| Some((it.pending()?, it)));
            let (_, first) = pending.min_by_key(|it| it.0).ok_or(io::ErrorKind::WouldBlock)?;
            Ok(Signal(first.take()))
        })
    }
}

impl Stream for Signals {
    type Item = io::Result<Signal>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_recv(cx).map(Some)
    }
}

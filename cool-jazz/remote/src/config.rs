use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::error::{Error, ErrorKind};
use crate::frame::PART;

/// A reader reports once it has read a part's worth, so a window must be larger than that.
const MIN_WINDOW: usize = 2 * PART;

/// The settings of one end: a [`Server`](crate::Server) or a [`Link`](crate::Link). Only the token
/// must be the same at both.
#[derive(Clone)]
#[must_use]
pub struct Config {
    pub(crate) token: Arc<[u8]>,
    pub(crate) patience: Duration,
    pub(crate) priority: Option<i32>,
    pub(crate) max_message: u32,
    max_memory: Option<usize>,
    pub(crate) window: usize,
    pub(crate) max_priority: i32,
    pub(crate) min_deadline: Option<Duration>,
}

impl Config {
    /// The default settings, with the secret that both ends must prove to know.
    ///
    /// The token is never sent, but whoever sees a proof can test guesses against it. So make it
    /// long and random.
    pub fn new(token: impl AsRef<[u8]>) -> Config {
        Config {
            token: token.as_ref().into(),
            patience: Duration::from_secs(3),
            priority: None,
            max_message: 16 << 20,
            max_memory: None,
            window: 128 << 10,
            max_priority: i32::MAX,
            min_deadline: None,
        }
    }

    /// Sets how long a peer may be silent, or take to connect, before it counts as lost. The default
    /// is 3 s. An idle connection is probed four times in that span. A server that closes gets this
    /// long to finish, and a link that closes waits ten times as long for any progress.
    pub fn patience(self, patience: Duration) -> Config {
        Config { patience, ..self }
    }

    /// Sets the priority at which connections are read, ahead of every deadline at that priority.
    ///
    /// A message's urgency is unknown until it has been read, so the default is the highest that it
    /// could have: [`max_priority`](Config::max_priority). A lax port is read only as far
    /// ahead of its receiver as its credit allows.
    pub fn priority(self, priority: i32) -> Config {
        Config { priority: Some(priority), ..self }
    }

    /// Sets the size of the largest encoded message or answer that this end takes. The default is
    /// 16 MiB, and the most is 4 GiB. The peer is told, and drops a larger one without sending it.
    pub fn max_message(self, bytes: usize) -> Config {
        Config { max_message: u32::try_from(bytes).unwrap_or(u32::MAX), ..self }
    }

    /// Sets how much all peers together can make this end hold, in queued messages and answers,
    /// pending calls and channels. The default is 2 GiB, or four times
    /// [`max_message`](Config::max_message) if that is more, which is also the least.
    ///
    /// One peer may take half. Past either limit, the connection that holds the most is ended.
    pub fn max_memory(self, bytes: usize) -> Config {
        Config { max_memory: Some(bytes), ..self }
    }

    /// Sets how many bytes of large messages this end sends ahead of what the peer has read. Small
    /// ones may go twice as far. The default is 128 KiB, and the least is 32 KiB.
    ///
    /// That is all that an urgent message can find in front of it, and all that is carried in one
    /// round trip.
    pub fn window(self, bytes: usize) -> Config {
        Config { window: bytes, ..self }
    }

    /// On a server, lowers any higher priority that a peer claims to this. By default there is no
    /// cap. A message without a priority runs at its receiver's, as it does locally.
    pub fn max_priority(self, priority: i32) -> Config {
        Config { max_priority: priority, ..self }
    }

    /// On a server, moves any nearer deadline that a peer claims to this long after arrival. By
    /// default there is no cap, and a late message arrives late.
    pub fn min_deadline(self, remaining: Duration) -> Config {
        Config { min_deadline: Some(remaining), ..self }
    }

    pub(crate) fn memory_limit(&self) -> usize {
        self.max_memory.unwrap_or(self.min_memory().max(2 << 30))
    }

    fn min_memory(&self) -> usize {
        (4 * self.max_message as usize).max(1 << 20)
    }

    pub(crate) fn checked(self) -> Result<Config, Error> {
        let problem = if self.token.is_empty() {
            "the token is empty"
        } else if self.patience < Duration::from_millis(1) {
            "the patience must be at least 1 ms"
        } else if self.window < MIN_WINDOW {
            "the window must be at least 32 KiB"
        } else if self.memory_limit() < self.min_memory() {
            "`max_memory` must be at least 1 MiB, and four times `max_message`"
        } else {
            return Ok(self);
        };
        Err(Error::new(ErrorKind::Invalid, problem))
    }
}

/// It leaves out the token.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config")
            .field("patience", &self.patience)
            .field("priority", &self.priority)
            .field("max_message", &self.max_message)
            .field("max_memory", &self.memory_limit())
            .field("window", &self.window)
            .field("max_priority", &self.max_priority)
            .field("min_deadline", &self.min_deadline)
            .finish_non_exhaustive()
    }
}

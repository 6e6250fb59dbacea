//! A channel's own thread, for messages that are large or must wait for room.
//!
//! It runs at their urgency. The reader could do neither job: it would hold up other channels, and
//! lend the receiver an urgency that no peer may claim.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use cool_jazz::{Context, Flow, Handler, Result};
use futures::future::{Either, select};

use super::export::{Envelope, Export, Fate};
use crate::error::Error;
use crate::wire::frame::Frame;
use crate::wire::{Ending, Wire};

pub(super) struct Courier {
    lane: Arc<Lane>,
    /// It stays set if a panic cuts a job short.
    is_working: bool,
}

/// What a channel's reader and its courier share. Once both have let go, the link is told that the
/// channel has closed.
pub(super) struct Lane {
    wire: Arc<Wire>,
    channel: u64,
    /// The bytes of the jobs that the courier has yet to finish, each counting for at least one.
    pub(super) backlog: AtomicU64,
}

pub(super) struct Job {
    pub(super) export: Arc<dyn Export>,
    pub(super) envelope: Envelope,
    pub(super) bytes: Vec<u8>,
}

impl Job {
    pub(super) fn weight(&self) -> u64 {
        self.bytes.len().max(1) as u64
    }
}

impl Courier {
    pub(super) fn new(wire: Arc<Wire>, channel: u64) -> (Courier, Arc<Lane>) {
        let lane = Arc::new(Lane { wire, channel, backlog: AtomicU64::new(0) });
        (Courier { lane: lane.clone(), is_working: false }, lane)
    }

    async fn deliver(&self, job: Job) -> Result<(), Error> {
        let Lane { wire, channel, backlog } = &*self.lane;
        let delivery = job.export.deliver(&job.envelope, &job.bytes);
        // Room may never come, and nothing is delivered for a connection that has ended.
        let fate = match select(delivery, pin!(wire.closed())).await {
            Either::Left((fate, _)) => fate?,
            Either::Right(_) => return Ok(()),
        };
        // The reader delivers by itself again once it sees no backlog, and must come after us.
        backlog.fetch_sub(job.weight(), Ordering::Release);
        let is_dropped = fate != Fate::Delivered;
        if fate == Fate::NoRoom {
            job.envelope.turn_away(job.bytes.len());
            wire.flush();
        } else if wire.credit(*channel, job.bytes.len(), is_dropped) || is_dropped {
            wire.flush();
        }
        Ok(())
    }
}

impl Handler for Courier {
    type Message = Job;

    async fn handle(&mut self, job: Job, _: &mut Context<Job>) -> Result<Flow> {
        if !self.lane.wire.is_ended() {
            self.is_working = true;
            if let Err(error) = self.deliver(job).await {
                self.lane.wire.end(Ending::Failed(error));
            }
            self.is_working = false;
        }
        Ok(Flow::Continue)
    }
}

/// A message's `Deserialize` may panic, and the link must not wait for its credit.
impl Drop for Courier {
    fn drop(&mut self) {
        if self.is_working {
            let error = Error::connection("a channel's thread panicked or was stopped");
            self.lane.wire.end(Ending::Failed(error));
        }
    }
}

impl Drop for Lane {
    fn drop(&mut self) {
        self.wire.send(&Frame::Closed { channel: self.channel });
    }
}

//! A channel's own thread, for messages that have a priority, are large or must wait for room.
//!
//! It runs at their urgency. The reader would hold up other channels, and do lax work ahead of urgent.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use cool_jazz::{Context, Flow, Handler, Result};
use futures::future::{Either, select};

use super::Shared;
use super::export::{Envelope, Export, Fate};
use crate::budget::{CHANNEL_COST, Charge};
use crate::error::Error;
use crate::wire::frame::{Frame, LinkId};
use crate::wire::{Ending, Wire};

/// What a queued message counts for beside its bytes, with the longest label.
const PARCEL_COST: usize = 1536;

pub(super) struct Courier {
    lane: Arc<Lane>,
    /// It stays set if a panic cuts a job short.
    is_working: bool,
}

/// What a channel's reader and its courier share. Once both have let go, the link is told that the
/// channel has closed.
pub(super) struct Lane {
    pub(super) shared: Arc<Shared>,
    pub(super) link: LinkId,
    pub(super) wire: Arc<Wire>,
    pub(super) channel: u64,
    /// How many messages the courier has yet to finish.
    pub(super) backlog: AtomicU32,
    /// A [`Job::Resume`] is in its mailbox.
    pub(super) will_resume: AtomicBool,
    _charge: Charge,
}

pub(super) enum Job {
    Deliver(Parcel),
    /// Pays the credit that is owed, even if the [throttle](super::throttle) has deferred it. Until
    /// then it lifts the courier, and so the receiver, as any message would.
    Resume {
        export: Arc<Export>,
        _charge: Charge,
    },
}

pub(super) struct Parcel {
    export: Arc<Export>,
    pub(super) envelope: Envelope,
    bytes: Vec<u8>,
    _charge: Charge,
}

impl Job {
    pub(super) fn resume(lane: &Lane, export: &Arc<Export>) -> Job {
        Job::Resume { export: export.clone(), _charge: lane.wire.account().charge(PARCEL_COST) }
    }
}

impl Parcel {
    pub(super) fn new(export: Arc<Export>, envelope: Envelope, bytes: Vec<u8>) -> Parcel {
        let _charge = envelope.lane.wire.account().charge(PARCEL_COST + bytes.len());
        Parcel { export, envelope, bytes, _charge }
    }
}

impl Lane {
    pub(super) fn new(
        shared: Arc<Shared>,
        link: LinkId,
        wire: Arc<Wire>,
        channel: u64,
    ) -> Arc<Lane> {
        let (backlog, will_resume) = Default::default();
        let _charge = wire.account().charge(CHANNEL_COST);
        Arc::new(Lane { shared, link, wire, channel, backlog, will_resume, _charge })
    }
}

impl Courier {
    pub(super) fn new(lane: Arc<Lane>) -> Courier {
        Courier { lane, is_working: false }
    }

    async fn deliver(&self, parcel: Parcel) {
        let Lane { wire, backlog, .. } = &*self.lane;
        let delivery = parcel.export.port.deliver(&parcel.envelope, &parcel.bytes);
        // Room may never come, and nothing is delivered for a connection that has ended.
        let Either::Left((fate, _)) = select(delivery, pin!(wire.closed())).await else { return };
        // The reader delivers by itself again once it sees no backlog, and must come after us.
        backlog.fetch_sub(1, Ordering::Release);
        if parcel.envelope.settle(fate) || fate != Fate::Delivered || wire.is_finishing() {
            wire.flush();
        }
    }
}

impl Handler for Courier {
    type Message = Job;

    async fn handle(&mut self, job: Job, _: &mut Context<Job>) -> Result<Flow> {
        match job {
            _ if self.lane.wire.is_ended() => {}
            Job::Deliver(parcel) => {
                self.is_working = true;
                self.deliver(parcel).await;
                self.is_working = false;
            }
            Job::Resume { export, .. } => {
                export.debt.clear();
                self.lane.will_resume.store(false, Ordering::Relaxed);
                self.lane.wire.resume_credit(self.lane.channel);
            }
        }
        Ok(Flow::Continue)
    }
}

/// An admission test may panic, and the link must not wait for its credit.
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

//! A channel's own thread, for messages that have a priority, are large or must wait for room.
//!
//! It runs at their urgency. The reader would hold up other channels, and do lax work ahead of urgent.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use cool_jazz::{Context, Flow, Handler, Result};
use futures::future::{Either, select};

use super::channel_context::ChannelContext;
use super::export::{DeliveryResult, Envelope, Export};
use crate::budget::Charge;
use crate::error::Error;
use crate::session::EndReason;

/// What a queued message counts for beside its bytes, with the longest label.
const COMMAND_COST: usize = 1536;

pub(super) struct ChannelThread {
    context: Arc<ChannelContext>,
    /// It stays set if a panic cuts a job short.
    is_working: bool,
}

pub(super) enum Command {
    Deliver(QueuedMessage),
    /// Sends the pending credit, even if the [throttle](super::throttle) has paused it. Until
    /// then it boosts the channel thread, and so the receiver, as any message would.
    Resume {
        export: Arc<Export>,
        _charge: Charge,
    },
}

pub(super) struct QueuedMessage {
    export: Arc<Export>,
    pub(super) envelope: Envelope,
    bytes: Vec<u8>,
    _charge: Charge,
}

impl Command {
    pub(super) fn resume(context: &ChannelContext, export: &Arc<Export>) -> Command {
        Command::Resume {
            export: export.clone(),
            _charge: context.session.account().charge(COMMAND_COST),
        }
    }
}

impl QueuedMessage {
    pub(super) fn new(export: Arc<Export>, envelope: Envelope, bytes: Vec<u8>) -> QueuedMessage {
        let _charge = envelope.context.session.account().charge(COMMAND_COST + bytes.len());
        QueuedMessage { export, envelope, bytes, _charge }
    }
}

impl ChannelThread {
    pub(super) fn new(context: Arc<ChannelContext>) -> ChannelThread {
        ChannelThread { context, is_working: false }
    }

    async fn deliver(&self, message: QueuedMessage) {
        let ChannelContext { session, queued, .. } = &*self.context;
        let delivery = message.export.port.deliver(&message.envelope, &message.bytes);
        // Room may never come, and nothing is delivered for a connection that has ended.
        let Either::Left((result, _)) = select(delivery, pin!(session.closed())).await else {
            return;
        };
        // The reader delivers by itself again once it sees no backlog, and must come after us.
        queued.fetch_sub(1, Ordering::Release);
        if message.envelope.complete(result)
            || result != DeliveryResult::Delivered
            || session.is_draining()
        {
            session.flush();
        }
    }
}

impl Handler for ChannelThread {
    type Message = Command;

    async fn handle(&mut self, command: Command, _: &mut Context<Command>) -> Result<Flow> {
        match command {
            _ if self.context.session.is_ended() => {}
            Command::Deliver(message) => {
                self.is_working = true;
                self.deliver(message).await;
                self.is_working = false;
            }
            Command::Resume { export, .. } => {
                export.rate_limiter.clear();
                self.context.is_resume_queued.store(false, Ordering::Relaxed);
                self.context.session.resume_credit(self.context.channel);
            }
        }
        Ok(Flow::Continue)
    }
}

/// An admission test may panic, and the link must not wait for its credit.
impl Drop for ChannelThread {
    fn drop(&mut self) {
        if self.is_working {
            let error = Error::connection("a channel's thread panicked or was stopped");
            self.context.session.end(EndReason::Failed(error));
        }
    }
}

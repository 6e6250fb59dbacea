//! An open channel, at the server's end.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32};

use super::Shared;
use crate::budget::{CHANNEL_COST, Charge};
use crate::frame::{Frame, LinkId};
use crate::session::Session;

/// What a channel's reader and its thread share. Once both have let go, the link is told that the
/// channel has closed.
pub(super) struct ChannelContext {
    pub(super) shared: Arc<Shared>,
    pub(super) link: LinkId,
    pub(super) session: Arc<Session>,
    pub(super) channel: u64,
    /// How many messages the channel thread has yet to finish.
    pub(super) queued: AtomicU32,
    /// A command to resume is in its mailbox.
    pub(super) is_resume_queued: AtomicBool,
    _charge: Charge,
}

impl ChannelContext {
    pub(super) fn new(
        shared: Arc<Shared>,
        link: LinkId,
        session: Arc<Session>,
        channel: u64,
    ) -> Arc<ChannelContext> {
        let (queued, is_resume_queued) = Default::default();
        let _charge = session.account().charge(CHANNEL_COST);
        Arc::new(ChannelContext {
            shared,
            link,
            session,
            channel,
            queued,
            is_resume_queued,
            _charge,
        })
    }
}

impl Drop for ChannelContext {
    fn drop(&mut self) {
        self.session.send(&Frame::Closed { channel: self.channel });
    }
}

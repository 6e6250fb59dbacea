//! Keeps the reader from working for a receiver that does not keep up.
//!
//! A message without a priority is as urgent as its receiver, which we cannot ask. So the reader
//! delivers it, and a mailbox that fills then stops the sender. One that drops messages never
//! would. There credit is paused until the channel thread, which has no urgency, gets a processor.
//! In case the receiver is more urgent than whatever keeps the channel thread waiting, a timer
//! resumes it too.
//!
//! Nor would a mailbox with a huge capacity, and nothing shows that it grows. So credit is also
//! paused once an export has had more than its share of the readers' time since a channel thread
//! last ran.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Context;
use std::time::Duration;

use cool_jazz::Port;
use cool_jazz::time::{self, Sleep, Time};
use futures::FutureExt;

use super::channel_context::ChannelContext;
use super::channel_thread::Command;
use super::export::Export;

const INITIAL_BACKOFF: Duration = Duration::from_millis(1);
const MAX_BACKOFF: Duration = Duration::from_secs(1);

/// The channels whose last message was dropped, pushed another out, or was over the share.
#[derive(Default)]
pub(super) struct Throttles {
    channels: BTreeMap<u64, Throttle>,
    /// When each pause ends, with its channel.
    ends: BTreeSet<(Time, u64)>,
    /// For the first of those.
    timer: Option<(Time, Sleep)>,
}

struct Throttle {
    /// It doubles for as long as that goes on.
    backoff: Duration,
    end: Option<Time>,
}

impl Throttles {
    pub(super) fn pause(
        &mut self,
        context: &ChannelContext,
        export: &Arc<Export>,
        thread: &Port<Command>,
    ) {
        let new = Throttle { backoff: INITIAL_BACKOFF, end: None };
        let Throttle { backoff, end } = self.channels.entry(context.channel).or_insert(new);
        if !context.session.pause_credit(context.channel) {
            return;
        }
        self.ends.insert((*end.get_or_insert_with(|| time::now() + *backoff), context.channel));
        if !context.is_resume_queued.swap(true, Ordering::Relaxed) {
            // If a shutdown has closed the channel thread, the timer is left.
            let _ = thread.send(Command::resume(context, export)).inherit_nothing().try_now();
        }
    }

    /// Returns whether `channel` was among them.
    pub(super) fn remove(&mut self, channel: u64) -> bool {
        let Some(throttle) = self.channels.remove(&channel) else { return false };
        if let Some(end) = throttle.end {
            self.ends.remove(&(end, channel));
        }
        true
    }

    /// A channel whose pause has just ended.
    pub(super) fn next_due(&mut self, cx: &mut Context<'_>) -> Option<u64> {
        let first = self.ends.first().copied();
        self.timer.take_if(|(set_for, _)| first.is_none_or(|(end, _)| end != *set_for));
        let (end, channel) = first?;
        let (_, timer) = self.timer.get_or_insert_with(|| (end, time::sleep(end)));
        if timer.poll_unpin(cx).is_pending() {
            return None;
        }
        self.timer = None;
        self.ends.pop_first();
        let throttle = self.channels.get_mut(&channel)?;
        *throttle = Throttle { backoff: (2 * throttle.backoff).min(MAX_BACKOFF), end: None };
        Some(channel)
    }
}

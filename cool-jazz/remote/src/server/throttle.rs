//! Keeps the reader from working for a receiver that does not keep up.
//!
//! A message without a priority is as urgent as its receiver, which we cannot ask. So the reader
//! delivers it, and a mailbox that fills then stops the sender. One that drops messages never would.
//! There credit is deferred until the courier, which has no urgency, gets a processor. In case the
//! receiver is more urgent than whatever keeps the courier waiting, a timer resumes it too.

use std::sync::atomic::Ordering;
use std::task::Context;
use std::time::Duration;

use cool_jazz::Port;
use cool_jazz::time::{self, Sleep};
use futures::FutureExt;

use super::courier::{Job, Lane};

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// That of a channel whose last message was dropped, or pushed another out.
pub(super) struct Throttle {
    /// It doubles for as long as the receiver takes nothing.
    pause: Duration,
    timer: Option<Sleep>,
}

impl Throttle {
    pub(super) fn new() -> Throttle {
        Throttle { pause: FIRST_PAUSE, timer: None }
    }

    pub(super) fn defer(&mut self, lane: &Lane, courier: &Port<Job>) {
        if !lane.wire.defer_credit(lane.channel) {
            return;
        }
        self.timer.get_or_insert_with(|| time::sleep(self.pause));
        if !lane.will_resume.swap(true, Ordering::Relaxed) {
            // If a shutdown has closed the courier, the timer is left.
            let _ = courier.send(Job::resume(lane)).inherit_nothing().try_now();
        }
    }

    /// Whether the pause has just ended.
    pub(super) fn is_due(&mut self, cx: &mut Context<'_>) -> bool {
        let is_due = self.timer.take_if(|timer| timer.poll_unpin(cx).is_ready()).is_some();
        if is_due {
            self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        }
        is_due
    }
}

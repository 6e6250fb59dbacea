//! A supervised thread replaces its own handler, so its mailbox and ports are simply kept.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::panic::{AssertUnwindSafe, resume_unwind};
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures::FutureExt;
use sched_policies::Time;

use super::life::{HandlerGuard, run_stop_hook, serve};
use super::{Context, Flow, Handler, Stop};
use crate::domain::release_ports;
use crate::error::{Result, contain, describe, panic_text};
use crate::exit_state::Cause;
use crate::report::report;
use crate::time::{self, Tickers};

/// How often, and how soon, a [supervised](super::ThreadBuilder::spawn_supervised) handler is
/// replaced.
///
/// ```
/// # use std::time::Duration;
/// # let (ms, secs) = (Duration::from_millis, Duration::from_secs);
/// // Up to five times a minute, after 10, 20, 40, 80 and 100 ms.
/// cool_jazz::thread::Restart::times(5).within(secs(60)).back_off(ms(10), ms(100));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Restart {
    limit: usize,
    window: Duration,
    first_pause: Duration,
    longest_pause: Duration,
}

const DOUBLINGS: usize = 31;

impl Restart {
    /// The first failure ends the thread.
    pub const NEVER: Restart = Restart::times(0);
    /// No number of failures ends the thread. Give it a [`back_off`](Restart::back_off), or a
    /// factory that always fails keeps a processor busy.
    pub const ALWAYS: Restart = Restart::times(usize::MAX);

    /// At most `limit` times in the thread's life, each at once.
    pub const fn times(limit: usize) -> Restart {
        let none = Duration::ZERO;
        Restart { limit, window: Duration::MAX, first_pause: none, longest_pause: none }
    }

    /// Forgets a restart once `window` has passed, for both the limit and the back-off.
    #[must_use]
    pub const fn within(self, window: Duration) -> Restart {
        Restart { window, ..self }
    }

    /// Pauses for `first` before the first restart, and twice as long before each further one, up
    /// to `longest`. Messages queue meanwhile.
    #[must_use]
    pub const fn back_off(self, first: Duration, longest: Duration) -> Restart {
        Restart { first_pause: first, longest_pause: longest, ..self }
    }

    /// The pause before a restart after those at the times in `past`, if one is allowed.
    fn allow(&self, past: &mut VecDeque<Time>, now: Time) -> Option<Duration> {
        while past.front().is_some_and(|&then| now - then >= self.window) {
            past.pop_front();
        }
        let doubled = self.first_pause.saturating_mul(1 << past.len().min(DOUBLINGS));
        // With no limit to count toward, only the back-off needs the past.
        if self.limit == usize::MAX && past.len() > DOUBLINGS {
            past.pop_front();
        }
        past.push_back(now);
        (past.len() <= self.limit).then(|| doubled.min(self.longest_pause))
    }
}

pub(super) async fn supervise<H: Handler>(
    name: Arc<str>,
    restart: Restart,
    mut factory: impl FnMut() -> Result<H> + Send,
    mut cx: Context<H::Message>,
) -> Result<H> {
    let mut past = VecDeque::new();
    loop {
        let (mut instance, tickers) = (None, Tickers::default());
        let attempt = async {
            let guard = instance.insert(HandlerGuard::new(factory()?, H::abort));
            serve!(guard, cx)
        };
        let served = {
            let mut attempt = pin!(AssertUnwindSafe(attempt).catch_unwind());
            poll_fn(|cx| tickers.collect(|| attempt.as_mut().poll(cx))).await
        };
        let has_failed = !matches!(served, Ok(Ok(_)));
        let pause = has_failed.then(|| restart.allow(&mut past, cx.shared.now())).flatten();
        let Some(pause) = pause else {
            let served = served.unwrap_or_else(|panic| {
                cx.shared.record_failure(cx.thread, Cause::Panic(panic_text(&*panic).into()));
                resume_unwind(panic)
            });
            let Some(mut guard) = instance else {
                let error = served.expect_err("only a failed factory leaves no handler");
                cx.record_failure(&error);
                return Err(error);
            };
            return run_stop_hook!(guard, cx, served);
        };
        let what = match served {
            Ok(served) => format!("failed: {}", served.expect_err("it has failed")),
            Err(panic) => {
                let what = format!("panicked: {}", panic_text(&*panic));
                contain(|| drop((panic, instance.as_mut().map(HandlerGuard::end))));
                what
            }
        };
        contain(|| drop(instance));
        tickers.stop();
        release_ports();
        report(format!("{} {what}, and is restarted", describe(Some(&name))));
        cx.shared.lock().finish(cx.thread);
        cx.replay_queue(None);
        time::sleep(pause).await;
    }
}

#[test]
fn restarting_always_takes_bounded_memory() {
    let (first, longest) = (Duration::from_nanos(1), Duration::from_secs(1));
    let (restart, mut past) = (Restart::ALWAYS.back_off(first, longest), VecDeque::new());
    let pauses: Vec<_> = (0..1000).map(|_| restart.allow(&mut past, Time::ZERO)).collect();
    assert_eq!((pauses[0], pauses[999], past.len()), (Some(first), Some(longest), DOUBLINGS + 1));
}

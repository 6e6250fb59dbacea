use std::any::Any;
use std::cell::RefCell;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use sched_policies::Constraint;

use super::When;
use crate::domain::{Shared, ThreadAddress, current};
use crate::error::StartError;
use crate::scheduler::{InputId, MakeTick, TickerConfig, TickerId};

/// Configures a periodic message; see [`Port::every`](crate::Port::every).
#[must_use = "nothing ticks until `start` is called"]
pub struct TickerBuilder<'a> {
    shared: &'a Arc<Shared>,
    input: InputId,
    first: When,
    config: TickerConfig,
}

impl<'a> TickerBuilder<'a> {
    pub(crate) fn new(
        shared: &'a Arc<Shared>,
        input: InputId,
        period: Duration,
        make: MakeTick,
    ) -> TickerBuilder<'a> {
        let constraint = Constraint::NONE;
        let config = TickerConfig { period, deadline: period, catches_up: false, constraint, make };
        TickerBuilder { shared, input, first: period.into(), config }
    }

    /// Sets the time of the first tick. The default is one period from the start.
    pub fn first(self, first: impl Into<When>) -> Self {
        TickerBuilder { first: first.into(), ..self }
    }

    /// Sets how long after its time each tick is due. The default is one period.
    pub fn deadline(mut self, after: Duration) -> Self {
        self.config.deadline = after;
        self
    }

    /// Sets the priority of each tick. The default is the thread's.
    pub fn priority(mut self, priority: i32) -> Self {
        self.config.constraint.set_priority(priority);
        self
    }

    /// Tells the policy how long a tick is expected to take.
    pub fn cost(mut self, cost: Duration) -> Self {
        self.config.constraint.set_cost(cost);
        self
    }

    /// Sets the label that traces show for each tick.
    pub fn label(mut self, label: impl AsRef<str>) -> Self {
        self.config.constraint.set_label(label.as_ref().into());
        self
    }

    /// Attaches data for a policy of your own; see [`Constraint::custom`].
    pub fn custom(mut self, data: impl Any + Send + Sync) -> Self {
        self.config.constraint.set_custom(Arc::new(data));
        self
    }

    /// Delivers every tick, however late, each with its own deadline.
    ///
    /// By default a thread that has fallen behind gets only the latest tick, because a burst of
    /// overdue ones would outrank everything else.
    pub fn catch_up(mut self) -> Self {
        self.config.catches_up = true;
        self
    }

    /// Starts ticking.
    ///
    /// # Errors
    /// If the period is zero, or the port is closed.
    pub fn start(self) -> Result<Ticker, StartError> {
        if self.config.period.is_zero() {
            return Err(StartError::invalid("a period must be longer than zero"));
        }
        let first = self.first.on(self.shared);
        let mut locked = self.shared.lock();
        locked.update_time();
        let id = locked.start_ticker(self.input, first, self.config);
        drop(locked);
        let id = id.ok_or_else(StartError::closed)?;
        let ticker_ref = Arc::new(TickerRef { shared: self.shared.clone(), id });
        Tickers::current().inspect(|tickers| tickers.add(ticker_ref.clone()));
        Ok(Ticker(ticker_ref))
    }
}

impl fmt::Debug for TickerBuilder<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("TickerBuilder").field("period", &self.config.period).finish_non_exhaustive()
    }
}

/// A periodic message. It ticks until it is stopped or its thread's mailbox closes, whether or not
/// this handle is kept, and does not keep the thread alive. One that a supervised handler has started
/// also stops when that handler is replaced.
pub struct Ticker(Arc<TickerRef>);

/// Keeps the id from being used again.
struct TickerRef {
    shared: Arc<Shared>,
    id: TickerId,
}

impl Ticker {
    /// Stops it, and withdraws a tick that is queued.
    pub fn stop(&self) {
        self.0.shared.lock().stop_ticker(self.0.id);
    }

    /// How many ticks have been skipped before the last one delivered.
    pub fn skipped(&self) -> u64 {
        self.0.shared.lock().skipped_ticks(self.0.id)
    }
}

impl Drop for TickerRef {
    fn drop(&mut self) {
        self.shared.lock().drop_ticker_handle(self.id);
    }
}

thread_local! {
    static STARTED: RefCell<Option<(Option<ThreadAddress>, Tickers)>> = const { RefCell::new(None) };
}

/// The tickers that one supervised handler has started.
#[derive(Clone, Default)]
pub(crate) struct Tickers(Arc<Mutex<Vec<Ticker>>>);

impl Tickers {
    /// Those that the caller's tickers are added to.
    pub(crate) fn current() -> Option<Tickers> {
        let started = STARTED.try_with(|started| started.borrow().clone()).ok()?;
        started.filter(|(thread, _)| *thread == current::thread()).map(|(_, tickers)| tickers)
    }

    /// Runs `work`, and adds the tickers that it starts. After a panic this kernel thread must end.
    pub(crate) fn collect<R>(&self, work: impl FnOnce() -> R) -> R {
        let outer = STARTED.replace(Some((current::thread(), self.clone())));
        let output = work();
        STARTED.set(outer);
        output
    }

    pub(crate) fn stop(self) {
        self.0.lock().drain(..).for_each(|ticker| ticker.stop());
    }

    fn add(&self, ticker_ref: Arc<TickerRef>) {
        let mut all = self.0.lock();
        if all.len() == all.capacity() {
            all.retain(|Ticker(it)| it.shared.lock().is_ticking(it.id));
            let len = all.len();
            all.reserve(len);
        }
        all.push(Ticker(ticker_ref));
    }
}

impl fmt::Debug for Ticker {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Ticker").finish_non_exhaustive()
    }
}

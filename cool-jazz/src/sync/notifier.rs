use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::{Arc, Weak};

use super::Wait;
use super::label::SemaphoreKind;
use super::permits::PermitRequest;
use super::raw_semaphore::RawSemaphore;
use crate::domain::{Handle, RelayId, Relayed, Shared};
use crate::platform;

/// Wakes a thread from where nothing else may be called, such as a sound card's callback or a signal
/// handler. Clones are the same notifier.
///
/// ```
/// # fn main() -> cool_jazz::Result<()> {
/// # let runtime = cool_jazz::Runtime::builder().build()?;
/// let hungry = cool_jazz::sync::Notifier::new(&runtime);
/// let for_callback = hungry.clone();
/// let feeder = runtime.task("feed").priority(9).spawn(async move { hungry.notified().await })?;
/// for_callback.notify();
/// feeder.blocking()?;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Notifier(Arc<NotifierInner>);

struct NotifierInner {
    shared: Arc<Shared>,
    /// `None` in a simulation.
    relay_id: Option<RelayId>,
    /// The notifications that have yet to be passed on.
    pending: AtomicU64,
    raw: RawSemaphore,
}

impl Notifier {
    /// One whose notifications `runtime` passes on, for as long as that runs.
    #[track_caller]
    pub fn new(runtime: &Handle) -> Notifier {
        let raw = RawSemaphore::new(SemaphoreKind::Semaphore, 0);
        Notifier(Arc::new_cyclic(|own: &Weak<NotifierInner>| {
            let relay_id = runtime.shared.real_driver().map(|it| it.relay.add(own.clone()));
            NotifierInner { shared: runtime.shared.clone(), relay_id, pending: 0.into(), raw }
        }))
    }

    /// Ends the most urgent wait, or else the next to begin. Notifications that nobody has waited
    /// for yet count as one.
    ///
    /// It never locks, waits or allocates, and is async-signal-safe, except in a simulation. Dropping
    /// the last clone is not.
    pub fn notify(&self) {
        if self.0.pending.fetch_add(1, SeqCst) == 0 {
            match self.0.shared.real_driver().zip(self.0.relay_id) {
                Some((driver, id)) => platform::keeping_errno(|| driver.request_relay(id)),
                None => self.0.run_pending(),
            }
        }
    }

    /// Waits for a notification.
    pub fn notified(&self) -> Wait<impl Future<Output = ()>> {
        Wait::new(async {
            self.0.run_pending();
            self.0.raw.consume(self.0.raw.acquire(PermitRequest::ONE).await);
        })
    }
}

impl Relayed for NotifierInner {
    fn run_pending(&self) {
        for _ in 0..self.pending.swap(0, SeqCst) {
            self.raw.post(1);
            if self.raw.available() > 0 {
                break;
            }
        }
    }
}

impl Drop for NotifierInner {
    fn drop(&mut self) {
        self.shared
            .real_driver()
            .zip(self.relay_id)
            .inspect(|(driver, id)| driver.relay.remove(*id));
    }
}

impl fmt::Debug for Notifier {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Notifier")
    }
}

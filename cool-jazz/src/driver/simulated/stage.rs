//! A simulation's clock and homes. A home is a real kernel thread, as in real time, but the
//! simulation waits for each of its steps, so only one thing ever happens at once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use sched_policies::{ThreadId, Time};

use crate::domain::{Shared, current};
use crate::driver::home::no_more_homes;
use crate::driver::residents;
use crate::error::{StartError, contain};
use crate::scheduler::{BoxedBody, Host, StepOutcome};
use crate::stack::{STACK_SIZE, SignalStack};

type Errand = (ThreadId, BoxedBody, mpsc::SyncSender<(BoxedBody, StepOutcome)>);

pub(crate) struct Stage {
    nanos: AtomicU64,
    most_homes: usize,
    homes: Mutex<Vec<Home>>,
}

struct Home {
    /// `None` once it has been dismissed.
    errands: Option<mpsc::Sender<Errand>>,
    kernel_thread: JoinHandle<()>,
}

impl Stage {
    pub(crate) fn new(most_homes: usize) -> Stage {
        Stage { nanos: AtomicU64::new(0), most_homes, homes: Mutex::default() }
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        Time::from_nanos(self.nanos.load(Relaxed))
    }

    pub(super) fn set_time(&self, time: Time) {
        self.nanos.store(time.as_nanos(), Relaxed);
    }

    pub(crate) fn start_home(&self, shared: &Arc<Shared>) -> Result<Host, StartError> {
        let mut homes = self.homes.lock();
        let index = homes.iter().position(|home| home.errands.is_none()).unwrap_or(homes.len());
        if index >= self.most_homes {
            return Err(no_more_homes(self.most_homes));
        }
        let ((errands, inbox), shared) = (mpsc::channel(), shared.clone());
        let builder = std::thread::Builder::new().name("jazz-home".into()).stack_size(STACK_SIZE);
        let started = builder.spawn(move || serve(&shared, &inbox));
        let kernel_thread = started.map_err(|error| StartError::system("start a home", error))?;
        let home = Home { errands: Some(errands), kernel_thread };
        match homes.get_mut(index) {
            Some(dismissed) => *dismissed = home,
            None => homes.push(home),
        }
        Ok(Host::new(index))
    }

    pub(crate) fn dismiss_home(&self, host: Host) {
        if let Some(home) = self.homes.lock().get_mut(host.index()) {
            home.errands = None;
        }
    }

    /// Ends the homes one after another, each once it has dropped what lives there.
    pub(crate) fn close_homes(&self) {
        let homes = std::mem::take(&mut *self.homes.lock());
        for Home { errands, kernel_thread } in homes {
            drop(errands);
            // Threads' panics are caught, and the panic hook has reported any other.
            drop(kernel_thread.join());
        }
    }

    pub(super) fn step_at(
        &self,
        host: Host,
        thread: ThreadId,
        body: BoxedBody,
    ) -> (BoxedBody, StepOutcome) {
        const OPEN: &str = "a home stays open while a thread lives there";
        let errands = self.homes.lock()[host.index()].errands.clone().expect(OPEN);
        let (reply, outcome) = mpsc::sync_channel(1);
        errands.send((thread, body, reply)).ok().and_then(|()| outcome.recv().ok()).expect(OPEN)
    }
}

fn serve(shared: &Arc<Shared>, errands: &mpsc::Receiver<Errand>) {
    // Without it, the standard library's smaller one serves to report an overflow.
    let _signal_stack = SignalStack::install();
    shared.tracer.in_scope(|| {
        current::enter(shared, || {
            // Suspended sections may borrow from this scope, so they must end inside it.
            contain(|| {
                for (thread, mut body, reply) in errands {
                    let step = crate::driver::step_in_span(shared, thread, &mut body);
                    drop(reply.send((body, step)));
                }
            });
            residents::evict_all();
        });
    });
}

//! A simulation's clock and homes. A home is a real kernel thread, as in real time, but the
//! simulation waits for each of its steps, so only one thing ever happens at once.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;

use parking_lot::Mutex;
use sched_policies::{ThreadId, Time};

use crate::domain::{Shared, current};
use crate::driver::home::no_more_homes;
use crate::driver::local_futures;
use crate::error::{StartError, contain};
use crate::scheduler::{ActivationId, BoxedBody, StepOutcome};
use crate::stack::{STACK_SIZE, SignalStack};

type StepRequest = (ThreadId, BoxedBody, mpsc::SyncSender<(BoxedBody, StepOutcome)>);

pub(crate) struct SimulatedDriver {
    nanos: AtomicU64,
    max_homes: usize,
    homes: Mutex<Vec<HomeThread>>,
}

struct HomeThread {
    /// `None` once it has been stopped.
    requests: Option<mpsc::Sender<StepRequest>>,
    kernel_thread: JoinHandle<()>,
}

impl SimulatedDriver {
    pub(crate) fn new(max_homes: usize) -> SimulatedDriver {
        SimulatedDriver { nanos: AtomicU64::new(0), max_homes, homes: Mutex::default() }
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        Time::from_nanos(self.nanos.load(Relaxed))
    }

    pub(super) fn set_time(&self, time: Time) {
        self.nanos.store(time.as_nanos(), Relaxed);
    }

    pub(crate) fn start_home(&self, shared: &Arc<Shared>) -> Result<ActivationId, StartError> {
        let mut homes = self.homes.lock();
        let index = homes.iter().position(|home| home.requests.is_none()).unwrap_or(homes.len());
        if index >= self.max_homes {
            return Err(no_more_homes(self.max_homes));
        }
        let ((requests, inbox), shared) = (mpsc::channel(), shared.clone());
        let builder = std::thread::Builder::new().name("jazz-home".into()).stack_size(STACK_SIZE);
        let started = builder.spawn(move || serve(&shared, &inbox));
        let kernel_thread = started.map_err(|error| StartError::system("start a home", error))?;
        let home = HomeThread { requests: Some(requests), kernel_thread };
        match homes.get_mut(index) {
            Some(stopped) => *stopped = home,
            None => homes.push(home),
        }
        Ok(ActivationId::new(index))
    }

    pub(crate) fn stop_home(&self, activation_id: ActivationId) {
        if let Some(home) = self.homes.lock().get_mut(activation_id.index()) {
            home.requests = None;
        }
    }

    /// Ends the homes one after another, each once it has dropped what lives there.
    pub(crate) fn close_homes(&self) {
        let homes = std::mem::take(&mut *self.homes.lock());
        for HomeThread { requests, kernel_thread } in homes {
            drop(requests);
            // Threads' panics are caught, and the panic hook has reported any other.
            drop(kernel_thread.join());
        }
    }

    pub(super) fn step_at(
        &self,
        activation_id: ActivationId,
        thread: ThreadId,
        body: BoxedBody,
    ) -> (BoxedBody, StepOutcome) {
        const OPEN: &str = "a home stays open while a thread lives there";
        let requests = self.homes.lock()[activation_id.index()].requests.clone().expect(OPEN);
        let (reply, outcome) = mpsc::sync_channel(1);
        requests.send((thread, body, reply)).ok().and_then(|()| outcome.recv().ok()).expect(OPEN)
    }
}

fn serve(shared: &Arc<Shared>, requests: &mpsc::Receiver<StepRequest>) {
    // Without it, the standard library's smaller one serves to report an overflow.
    let _signal_stack = SignalStack::install();
    shared.tracer.in_scope(|| {
        current::enter(shared, || {
            // Suspended sections may borrow from this scope, so they must end inside it.
            contain(|| {
                for (thread, mut body, reply) in requests {
                    let step = crate::driver::step_in_span(shared, thread, &mut body);
                    drop(reply.send((body, step)));
                }
            });
            local_futures::drop_all();
        });
    });
}

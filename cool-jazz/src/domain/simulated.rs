//! A simulation's clock, work and homes. A home is a real kernel thread, as in real time, but the
//! simulation waits for each of its steps, so only one thing ever happens at once.

use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::mpsc;
use std::thread::JoinHandle;

use parking_lot::Mutex;
use sched_policies::{ThreadId, Time};

use super::free_ids::FreeIds;
use super::work_queues::WorkQueues;
use crate::error::StartError;
use crate::platform::stack::STACK_SIZE;
use crate::scheduler::{ActivationId, BoxedBody, StepOutcome};

pub(crate) type StepRequest = (ThreadId, BoxedBody, mpsc::SyncSender<(BoxedBody, StepOutcome)>);

pub(crate) struct SimulatedDriver {
    nanos: AtomicU64,
    /// The processor whose step is running, or `usize::MAX`.
    acting: AtomicUsize,
    max_homes: usize,
    homes: Mutex<Vec<HomeThread>>,
    /// The indices of `homes` that are unused or stopped.
    free_homes: Mutex<FreeIds>,
    pub(crate) work_queues: Mutex<WorkQueues>,
}

struct HomeThread {
    /// `None` once it has been stopped.
    requests: Option<mpsc::Sender<StepRequest>>,
    kernel_thread: JoinHandle<()>,
}

impl SimulatedDriver {
    pub(crate) fn new(max_homes: usize) -> SimulatedDriver {
        SimulatedDriver {
            nanos: AtomicU64::new(0),
            acting: usize::MAX.into(),
            max_homes,
            homes: Mutex::default(),
            free_homes: Mutex::new(FreeIds::new(0..max_homes)),
            work_queues: Mutex::default(),
        }
    }

    #[inline]
    pub(crate) fn now(&self) -> Time {
        Time::from_nanos(self.nanos.load(Relaxed))
    }

    pub(crate) fn set_time(&self, time: Time) {
        self.nanos.store(time.as_nanos(), Relaxed);
    }

    #[inline]
    pub(super) fn acting(&self) -> Option<usize> {
        Some(self.acting.load(Relaxed)).filter(|&p| p != usize::MAX)
    }

    pub(crate) fn set_acting(&self, processor: Option<usize>) {
        self.acting.store(processor.unwrap_or(usize::MAX), Relaxed);
    }

    /// Starts a kernel thread that runs `serve`.
    pub(crate) fn start_home(
        &self,
        serve: impl FnOnce(mpsc::Receiver<StepRequest>) + Send + 'static,
    ) -> Result<ActivationId, StartError> {
        let mut homes = self.homes.lock();
        let mut free = self.free_homes.lock();
        let index = free.first().ok_or_else(|| StartError::no_more_homes(self.max_homes))?;
        let (requests, inbox) = mpsc::channel();
        let builder = std::thread::Builder::new().name("jazz-home".into()).stack_size(STACK_SIZE);
        let started = builder.spawn(move || serve(inbox));
        let kernel_thread = started.map_err(|error| StartError::system("start a home", error))?;
        free.take_first();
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
            self.free_homes.lock().release(activation_id.index());
        }
    }

    /// Ends the homes one after another, each once it has dropped what lives there.
    pub(crate) fn close_homes(&self) {
        let homes = std::mem::take(&mut *self.homes.lock());
        *self.free_homes.lock() = FreeIds::new(0..self.max_homes);
        for HomeThread { requests, kernel_thread } in homes {
            drop(requests);
            // Threads' panics are caught, and the panic hook has reported any other.
            drop(kernel_thread.join());
        }
    }

    pub(crate) fn step_at(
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

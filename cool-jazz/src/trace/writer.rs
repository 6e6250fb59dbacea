//! Moves records from the ring to a file.
//!
//! In real time a kernel thread does that, and sleeps while there is nothing to write. A simulation
//! outruns any file, so it writes for itself whenever the ring is half full, and loses nothing.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Wake, Waker};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use sched_policies::Time;

use super::files::naming;
use super::history::History;
use super::miss_files::MissFiles;
use super::stream::Stream;
use crate::domain::Shared;
use crate::platform::{self, Parker};
use crate::report::report;
use crate::scheduler::WakeWhen;

/// How long events gather before they are streamed.
const BATCH_TIME: Duration = Duration::from_millis(50);
/// How long after a miss its file is written, so as not to add to the trouble.
const DUMP_DELAY: Duration = Duration::from_millis(200);
/// How long after an error it tries again.
const RETRY_DELAY: Duration = Duration::from_secs(1);

/// What a [`Recording`](super::Recording) has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// How many events there have been, the lost ones included.
    pub events: u64,
    /// How many found the ring full of what had yet to be written. Old events that make way in
    /// a ring that keeps only the last moments do not count. A miss whose file could not be
    /// written counts as one.
    pub lost: u64,
    /// How often a file has been written [for a miss](super::Recorder::on_miss).
    pub dumps: u64,
}

pub(super) struct TraceWriter {
    shared: Arc<Shared>,
    preamble: Vec<u8>,
    /// With the path that the program gave, for errors.
    output: Mutex<Option<(Output, PathBuf)>>,
    dumps: AtomicU64,
    parker: Parker,
    is_finished: AtomicBool,
}

pub(super) enum Output {
    Stream(Stream),
    OnMiss(MissFiles),
}

impl TraceWriter {
    pub(super) fn new(shared: Arc<Shared>, preamble: Vec<u8>) -> TraceWriter {
        let (output, parker) = (Mutex::new(None), Parker::default());
        TraceWriter { shared, preamble, output, dumps: 0.into(), parker, is_finished: false.into() }
    }

    /// Begins to write to `output`, on the kernel thread returned, if any.
    pub(super) fn begin(
        self: Arc<Self>,
        output: Output,
        path: PathBuf,
    ) -> io::Result<Option<JoinHandle<()>>> {
        let is_stream = matches!(output, Output::Stream(_));
        *self.output.lock() = Some((output, path));
        if self.shared.is_simulated() {
            self.wake();
            return Ok(None);
        }
        let builder = std::thread::Builder::new().name("jazz-record".into());
        builder.spawn(move || self.serve(is_stream)).map(Some)
    }

    pub(super) fn totals(&self) -> Totals {
        let mut locked = self.shared.lock();
        let ring = &locked.trace_buffer().ring;
        Totals { events: ring.events, lost: ring.lost, dumps: self.dumps.load(Relaxed) }
    }

    pub(super) fn finish(&self, kernel_thread: Option<JoinHandle<()>>) -> io::Result<Totals> {
        self.shared.lock().stop_recording();
        self.is_finished.store(true, SeqCst);
        self.parker.unpark();
        // A panic there has been reported by the panic hook.
        drop(kernel_thread.map(JoinHandle::join));
        let (mut written, output) = (self.write(), self.output.lock().take());
        if let Some((Output::Stream(mut stream), path)) = output {
            let lost = self.shared.lock().trace_buffer().ring.lost_lately;
            written = written.and_then(|()| stream.close(lost).map_err(naming(&path)));
        }
        let totals = self.totals();
        // It is freed after the lock is released.
        let trace_buffer = self.shared.lock().take_trace_buffer();
        drop(trace_buffer);
        written.map(|()| totals)
    }

    pub(super) fn dump(&self, path: &Path) -> io::Result<()> {
        History::copy(&self.shared, 0).write(path, &self.preamble).map_err(naming(path))
    }

    fn serve(self: Arc<Self>, is_stream: bool) {
        let waker = Waker::from(self.clone());
        let wait = |what, until| {
            while !self.is_finished.load(SeqCst)
                && platform::now() < until
                && self.shared.lock().trace_buffer().wait(&waker, what)
            {
                self.parker.park_until(until);
            }
        };
        let delay = if is_stream { BATCH_TIME } else { DUMP_DELAY };
        while !self.is_finished.load(SeqCst) {
            wait(WakeWhen::Data, Time::NEVER);
            wait(WakeWhen::Pressure, platform::now() + delay);
            let Err(error) = self.write() else { continue };
            // The program may run for days before anybody finishes.
            let fault = format!("recording failed, and will be tried again: {error}");
            self.shared.tracer.in_scope(|| report(fault));
            while !self.is_finished.load(SeqCst) {
                let until = platform::now() + RETRY_DELAY;
                // A stream that cannot write stays under pressure, whereas a miss is copied out.
                if is_stream {
                    self.parker.park_until(until);
                } else {
                    wait(WakeWhen::Pressure, until);
                }
                if self.write().is_ok() {
                    break;
                }
            }
        }
    }

    /// Writes whatever is due, beginning with what an error has left over.
    fn write(&self) -> io::Result<()> {
        let mut output = self.output.lock();
        let Some((output, path)) = output.as_mut() else { return Ok(()) };
        self.shared.lock().trace_buffer().take_has_data();
        match output {
            Output::Stream(stream) => stream.write(&self.shared),
            Output::OnMiss(files) => files.write(&self.shared, &self.dumps),
        }
        .map_err(naming(path))
    }
}

impl Wake for TraceWriter {
    fn wake(self: Arc<Self>) {
        if !self.shared.is_simulated() {
            return self.parker.unpark();
        }
        if !self.is_finished.load(SeqCst) {
            // An error that lasts is told at the finish. Until then, new data prompts a new try.
            let until = if self.write().is_ok() { WakeWhen::Pressure } else { WakeWhen::Data };
            let waker = Waker::from(self.clone());
            self.shared.lock().trace_buffer().wait(&waker, until);
        }
    }
}

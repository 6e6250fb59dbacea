//! Moves records from the ring to a file.
//!
//! In real time a kernel thread does that, and sleeps while there is nothing to write. A simulation
//! outruns any file, so it writes for itself whenever the ring is half full, and loses nothing.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::task::{Wake, Waker};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use sched_policies::Time;

use crate::domain::Shared;
use crate::platform::{self, Parker};
use crate::records::format::Frame;
use crate::records::ring::{BLOCK, Cursor};
use crate::report::report;
use crate::scheduler::WakeWhen;

/// How long events gather before they are streamed.
const BATCH_TIME: Duration = Duration::from_millis(50);
/// How long after a miss its file is written, so as not to add to the trouble.
const DUMP_DELAY: Duration = Duration::from_millis(200);

/// What a [`Recording`](super::Recording) has come to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Totals {
    /// How many events there have been, the lost ones included.
    pub events: u64,
    /// How many found the ring full of what had yet to be written. Old events that make way in
    /// a ring that keeps only the last moments do not count.
    pub lost: u64,
    /// How often a file has been written [for a miss](super::Recorder::on_miss).
    pub dumps: u64,
}

pub(super) struct TraceWriter {
    shared: Arc<Shared>,
    preamble: Vec<u8>,
    /// An error ends the writing, and is kept for whoever finishes.
    output: Mutex<Option<io::Result<Output>>>,
    dumps: AtomicU64,
    parker: Parker,
    is_finished: AtomicBool,
}

pub(super) enum Output {
    Stream { path: PathBuf, file: File, cursor: Cursor, buffer: Vec<u8> },
    OnMiss { path: PathBuf, draft: PathBuf },
}

/// Copies of the ring's blocks, the newest first.
pub(super) struct History {
    blocks: Vec<Vec<u8>>,
    lost_after: u64,
}

impl Output {
    pub(super) fn stream(path: PathBuf, preamble: &[u8]) -> io::Result<Output> {
        let mut file = File::create(&path).map_err(naming(&path))?;
        file.write_all(preamble).map_err(naming(&path))?;
        Ok(Output::Stream { path, file, cursor: Cursor::START, buffer: Vec::with_capacity(BLOCK) })
    }

    /// Finds out now whether it will be able to write.
    pub(super) fn on_miss(given: &Path) -> io::Result<Output> {
        let prepare = || {
            // A link is followed, and the program may change its directory later.
            let path = fs::canonicalize(given).or_else(|_| std::path::absolute(given))?;
            if path.exists() && !path.is_file() {
                return Err(io::Error::new(io::ErrorKind::InvalidInput, "it is no plain file"));
            }
            let mut draft = path.clone();
            draft.as_mut_os_string().push(format!(".{}.part", std::process::id()));
            File::create(&draft).and_then(|_| fs::remove_file(&draft))?;
            Ok(Output::OnMiss { path, draft })
        };
        prepare().map_err(naming(given))
    }
}

impl TraceWriter {
    pub(super) fn new(shared: Arc<Shared>, preamble: Vec<u8>) -> TraceWriter {
        let (output, parker) = (Mutex::new(None), Parker::default());
        TraceWriter { shared, preamble, output, dumps: 0.into(), parker, is_finished: false.into() }
    }

    pub(super) fn preamble(&self) -> &[u8] {
        &self.preamble
    }

    /// Begins to write to `output`, on the kernel thread returned, if any.
    pub(super) fn begin(self: Arc<Self>, output: Output) -> io::Result<Option<JoinHandle<()>>> {
        let delay = if let Output::Stream { .. } = output { BATCH_TIME } else { DUMP_DELAY };
        *self.output.lock() = Some(Ok(output));
        if self.shared.is_simulated() {
            self.wake();
            return Ok(None);
        }
        let builder = std::thread::Builder::new().name("jazz-record".into());
        builder.spawn(move || self.serve(delay)).map(Some)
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
        self.write();
        let mut output = self.output.lock().take().transpose();
        if let Ok(Some(Output::Stream { path, file, .. })) = &mut output {
            let lost = self.shared.lock().trace_buffer().ring.lost_lately;
            output = close(file, lost).map_err(naming(path)).map(|()| None);
        }
        let totals = self.totals();
        // It is freed after the lock is released.
        let trace_buffer = self.shared.lock().take_trace_buffer();
        drop(trace_buffer);
        output.map(|_| totals)
    }

    /// Goes back from the newest block for as long as they have not been overwritten.
    pub(super) fn copy_history(&self) -> History {
        let (mut history, mut next) = (History { blocks: Vec::new(), lost_after: 0 }, None);
        loop {
            let mut copy = Vec::with_capacity(BLOCK);
            let mut locked = self.shared.lock();
            if next.is_none() {
                locked.record_time();
                history.lost_after = locked.trace_buffer().ring.lost_lately;
            }
            let ring = &locked.trace_buffer().ring;
            let number = next.unwrap_or(ring.head());
            let Some(block) = ring.block(number) else { return history };
            copy.extend_from_slice(block);
            drop(locked);
            history.blocks.push(copy);
            next = Some(number - 1);
        }
    }

    pub(super) fn write_history(&self, mut file: File, history: History) -> io::Result<()> {
        file.write_all(&self.preamble)?;
        history.blocks.iter().rev().try_for_each(|block| file.write_all(block))?;
        close(&mut file, history.lost_after)
    }

    fn serve(self: Arc<Self>, delay: Duration) {
        let waker = Waker::from(self.clone());
        let wait = |what, until| {
            while !self.is_finished.load(SeqCst)
                && platform::now() < until
                && self.shared.lock().trace_buffer().wait(&waker, what)
            {
                self.parker.park_until(until);
            }
        };
        while !self.is_finished.load(SeqCst) {
            wait(WakeWhen::Data, Time::NEVER);
            wait(WakeWhen::Pressure, platform::now() + delay);
            if let Some(error) = self.write() {
                // The program may run for days before anybody finishes.
                return self
                    .shared
                    .tracer
                    .in_scope(|| report(format!("recording failed: {error}")));
            }
        }
    }

    /// Writes whatever is due. If that has ever failed, it tells why.
    fn write(&self) -> Option<String> {
        let mut output = self.output.lock();
        let output = output.as_mut()?;
        if let Ok(open) = output
            && let Err(error) = self.write_to(open)
        {
            *output = Err(error);
        }
        output.as_ref().err().map(io::Error::to_string)
    }

    fn write_to(&self, output: &mut Output) -> io::Result<()> {
        let has_data = self.shared.lock().trace_buffer().take_has_data();
        match output {
            Output::Stream { path, file, cursor, buffer } => loop {
                buffer.clear();
                let has_more = self.shared.lock().trace_buffer().ring.read(cursor, buffer);
                file.write_all(buffer).map_err(naming(path))?;
                if !has_more {
                    return Ok(());
                }
            },
            Output::OnMiss { .. } if !has_data => Ok(()),
            Output::OnMiss { path, draft } => {
                let history = self.copy_history();
                self.shared.lock().trace_buffer().release_history();
                let written =
                    File::create(&*draft).and_then(|file| self.write_history(file, history));
                if let Err(error) = written.and_then(|()| fs::rename(&*draft, &*path)) {
                    // The first error is the one to tell of.
                    let _ = fs::remove_file(&*draft);
                    return Err(naming(path)(error));
                }
                self.dumps.fetch_add(1, Relaxed);
                Ok(())
            }
        }
    }
}

impl Wake for TraceWriter {
    fn wake(self: Arc<Self>) {
        if !self.shared.is_simulated() {
            return self.parker.unpark();
        }
        if !self.is_finished.load(SeqCst) && self.write().is_none() {
            let waker = Waker::from(self.clone());
            self.shared.lock().trace_buffer().wait(&waker, WakeWhen::Pressure);
        }
    }
}

/// Makes an error say which file it is about.
pub(super) fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
}

fn close(file: &mut File, lost: u64) -> io::Result<()> {
    let mut bytes = Vec::new();
    Frame::Close { lost }.append_to(&mut bytes);
    file.write_all(&bytes)
}

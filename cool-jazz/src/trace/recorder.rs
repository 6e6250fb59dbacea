use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::{fmt, io};

use super::files::naming;
use super::miss_files::MissFiles;
use super::stream::Stream;
use super::writer::{Output, Totals, TraceWriter};
use crate::blocking::blocking;
use crate::domain::Handle;
use crate::records::{Ring, WorstMisses, format};
use crate::report::report;
use crate::scheduler::{Retention, TraceBuffer};

/// Configures a recording of every decision of a runtime or a simulation.
///
/// Events go into a ring of fixed size, and no handler ever waits for a file. The constructor says
/// what becomes of them.
///
/// ```
/// use cool_jazz::Runtime;
/// use cool_jazz::trace::Recorder;
///
/// # fn main() -> cool_jazz::Result<()> {
/// # let folder = tempfile::tempdir()?;
/// # let path = folder.path().join("run.jazz");
/// let runtime = Runtime::builder().build()?;
/// let recording = Recorder::to_file(path).start(&runtime)?;
/// runtime.task("hello").label("greeting").spawn(async {})?.blocking()?;
/// assert_eq!(recording.finish()?.lost, 0);
/// # Ok(())
/// # }
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing is recorded without `start`"]
pub struct Recorder {
    destination: Destination,
    capacity: usize,
    max_files: usize,
    max_file_size: u64,
}

#[derive(Clone, Debug)]
enum Destination {
    Memory,
    File(PathBuf),
    OnMiss(PathBuf),
}

impl Recorder {
    /// Streams every event to the file at `path`.
    ///
    /// The file is about 50 ms behind, and can be read at any time. Events that come faster than
    /// it takes them, or while it cannot be written, are lost once the ring is full, and counted.
    ///
    /// An earlier run's file, and one that is [full](Recorder::max_file_size), moves to `path.1`,
    /// that one to `path.2`, and [so on](Recorder::max_files). Each is a trace by itself. A pipe or
    /// a device is only written to, and a file that the program may not rename is emptied.
    pub fn to_file(path: impl Into<PathBuf>) -> Recorder {
        let destination = Destination::File(path.into());
        Recorder { destination, max_files: 5, ..Recorder::in_memory() }
    }

    /// Keeps the last moments in memory, and writes them to a file when a message finishes, or is
    /// dropped, after its deadline.
    ///
    /// `path` holds the recording's worst miss, with at least about half of the capacity that led
    /// up to it. Until there is a miss, it is left as it is.
    ///
    /// `path.1`, `path.2` and [so on](Recorder::max_files) hold the worst miss of each other
    /// period, and the files of earlier runs. Periods end a second, a minute and an hour after the
    /// start, and then with each day since the start.
    pub fn on_miss(path: impl Into<PathBuf>) -> Recorder {
        let destination = Destination::OnMiss(path.into());
        Recorder { destination, max_files: 40, ..Recorder::in_memory() }
    }

    /// Keeps the last moments in memory, for [`Recording::dump`].
    pub fn in_memory() -> Recorder {
        let destination = Destination::Memory;
        Recorder { destination, capacity: 4 << 20, max_files: 1, max_file_size: 1 << 30 }
    }

    /// Sets how many files there may be, `path` among them. The one with the highest number makes
    /// way for a new one. The default is 5 for [`to_file`](Recorder::to_file), and 40 for
    /// [`on_miss`](Recorder::on_miss). With 1 or less, `path` is overwritten.
    pub fn max_files(self, count: usize) -> Recorder {
        Recorder { max_files: count.max(1), ..self }
    }

    /// Sets the size within which [`to_file`](Recorder::to_file) keeps each file, which is at least
    /// 64 KiB. The default is 1 GiB, and `u64::MAX` keeps any run in one file.
    pub fn max_file_size(self, bytes: u64) -> Recorder {
        Recorder { max_file_size: bytes, ..self }
    }

    /// Sets the size of the ring, which is at least 128 KiB. The default of 4 MiB holds about
    /// 25,000 messages with all that happens to them.
    pub fn capacity(self, bytes: usize) -> Recorder {
        Recorder { capacity: bytes, ..self }
    }

    /// Starts to record `runtime`, which may be running already.
    ///
    /// # Errors
    /// If the file cannot be written, the system refuses the memory or a kernel thread, or the
    /// runtime has a recording already.
    pub fn start(self, runtime: &Handle) -> io::Result<Recording> {
        let shared = &runtime.shared;
        let ring = Ring::new(self.capacity).ok_or_else(|| {
            let why = format!("there is no memory for a ring of {} bytes", self.capacity);
            io::Error::new(io::ErrorKind::OutOfMemory, why)
        })?;
        let mut buffer = TraceBuffer::new(ring, self.destination.retention());
        if matches!(self.destination, Destination::OnMiss(_)) && self.max_files > 1 {
            buffer.misses = WorstMisses::new(runtime.now());
        }
        let mut locked = shared.lock();
        locked.update_time();
        let refused = locked.start_recording(buffer);
        drop(locked);
        if refused.is_some() {
            let why = "the runtime has a recording already";
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
        }
        let preamble = format::preamble(&runtime.policy_name(), shared.is_simulated());
        let writer = Arc::new(TraceWriter::new(shared.clone(), preamble.clone()));
        // From here on, dropping it takes the trace buffer out again.
        let mut recording = Recording { writer: Some(writer.clone()), kernel_thread: None };
        let (files, size) = (self.max_files, self.max_file_size);
        let (output, path) = match self.destination {
            Destination::Memory => return Ok(recording),
            Destination::File(path) => {
                (blocking(|| Stream::open(&path, files, size, preamble)).map(Output::Stream), path)
            }
            Destination::OnMiss(path) => {
                (blocking(|| MissFiles::open(&path, files, preamble)).map(Output::OnMiss), path)
            }
        };
        recording.kernel_thread = writer.begin(output.map_err(naming(&path))?, path)?;
        Ok(recording)
    }
}

impl Destination {
    fn retention(&self) -> Retention {
        match self {
            Destination::Memory => Retention::Nothing,
            Destination::File(_) => Retention::Everything,
            Destination::OnMiss(_) => Retention::WorstMiss,
        }
    }
}

/// A recording under way. Dropping it [finishes](Recording::finish) it.
///
/// It may outlive its runtime, and then holds the shutdown too.
#[must_use = "dropping it ends the recording"]
pub struct Recording {
    /// `None` once it is finished.
    writer: Option<Arc<TraceWriter>>,
    kernel_thread: Option<JoinHandle<()>>,
}

impl Recording {
    /// Writes what is in the ring to the file at `path`, and goes on recording. It
    /// [blocks](fn@crate::blocking) meanwhile.
    ///
    /// # Errors
    /// If the file cannot be written.
    pub fn dump(&self, path: impl AsRef<Path>) -> io::Result<()> {
        let path = path.as_ref();
        blocking(|| self.writer().dump(path))
    }

    /// The counts so far.
    pub fn totals(&self) -> Totals {
        self.writer().totals()
    }

    /// Stops, and [blocks](fn@crate::blocking) until the file is complete.
    ///
    /// # Errors
    /// If the file cannot be written. What an error that has passed has cost is in [`Totals::lost`].
    pub fn finish(mut self) -> io::Result<Totals> {
        self.stop().expect("it is finished only once")
    }

    fn writer(&self) -> &TraceWriter {
        self.writer.as_ref().expect("it is not finished")
    }

    fn stop(&mut self) -> Option<io::Result<Totals>> {
        let writer = self.writer.take()?;
        Some(blocking(|| writer.finish(self.kernel_thread.take())))
    }
}

impl Drop for Recording {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.stop() {
            report(format!("the recording is incomplete: {error}"));
        }
    }
}

impl fmt::Debug for Recording {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Recording").field(&self.totals()).finish()
    }
}

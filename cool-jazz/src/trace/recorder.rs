use std::fs::File;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::{fmt, io};

use super::writer::{Output, Totals, TraceWriter, naming};
use crate::blocking::blocking;
use crate::domain::Handle;
use crate::records::{Ring, format};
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
}

#[derive(Clone, Debug)]
enum Destination {
    Memory,
    File(PathBuf),
    OnMiss(PathBuf),
}

impl Recorder {
    /// Streams every event to the file at `path`, which is created or emptied.
    ///
    /// The file is about 50 ms behind, and can be read at any time. Events that come faster than
    /// it takes them are lost, and counted.
    pub fn to_file(path: impl Into<PathBuf>) -> Recorder {
        Recorder { destination: Destination::File(path.into()), ..Recorder::in_memory() }
    }

    /// Keeps the last moments in memory, and writes them to `path` when a message finishes, or is
    /// dropped, after its deadline.
    ///
    /// The file is replaced, in one step, only for a miss that is later than all before it. So it
    /// holds the worst miss, with at least about half of the capacity that led up to it. Until
    /// there is a miss, `path` is left as it is.
    pub fn on_miss(path: impl Into<PathBuf>) -> Recorder {
        Recorder { destination: Destination::OnMiss(path.into()), ..Recorder::in_memory() }
    }

    /// Keeps the last moments in memory, for [`Recording::dump`].
    pub fn in_memory() -> Recorder {
        Recorder { destination: Destination::Memory, capacity: 4 << 20 }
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
        let (buffer, mut locked) =
            (TraceBuffer::new(ring, self.destination.retention()), shared.lock());
        locked.update_time();
        let refused = locked.start_recording(buffer);
        drop(locked);
        if refused.is_some() {
            let why = "the runtime has a recording already";
            return Err(io::Error::new(io::ErrorKind::AlreadyExists, why));
        }
        let preamble = format::preamble(&runtime.policy_name(), shared.is_simulated());
        let writer = Arc::new(TraceWriter::new(shared.clone(), preamble));
        // From here on, dropping it takes the trace buffer out again.
        let mut recording = Recording { writer: Some(writer.clone()), kernel_thread: None };
        let output = match self.destination {
            Destination::Memory => return Ok(recording),
            Destination::File(path) => blocking(|| Output::stream(path, writer.preamble()))?,
            Destination::OnMiss(path) => blocking(|| Output::on_miss(&path))?,
        };
        recording.kernel_thread = writer.begin(output)?;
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
        let (path, history) = (path.as_ref(), self.writer().copy_history());
        blocking(|| File::create(path).and_then(|file| self.writer().write_history(file, history)))
            .map_err(naming(path))
    }

    /// The counts so far.
    pub fn totals(&self) -> Totals {
        self.writer().totals()
    }

    /// Stops, and [blocks](fn@crate::blocking) until the file is complete.
    ///
    /// # Errors
    /// If the file could not be written, now or earlier.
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

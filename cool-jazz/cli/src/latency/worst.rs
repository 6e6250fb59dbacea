//! Keeps the trace of the worst sample among those of several runtimes.

use std::fs::{self, File};
use std::io;
use std::path::Path;

use cool_jazz::Runtime;
use cool_jazz::trace::{Recorder, Recording};
use tempfile::TempDir;

/// About a second of samples. Writing more would disturb the later ones more.
const CAPACITY: usize = 512 << 10;

pub(super) struct Worst<'a> {
    path: &'a Path,
    /// Where each runtime's own worst goes.
    drafts: TempDir,
    latency: f64,
}

impl<'a> Worst<'a> {
    /// Finds out at once whether `path` can be written.
    pub(super) fn new(path: &'a Path) -> io::Result<Self> {
        let worst = Self { path, drafts: tempfile::tempdir()?, latency: -1.0 };
        File::options().create(true).append(true).open(path).map_err(|it| worst.with_path(it))?;
        Ok(worst)
    }

    pub(super) fn record(&self, runtime: &Runtime) -> io::Result<Recording> {
        let recorder = Recorder::on_miss(self.drafts.path().join("trace"));
        recorder.capacity(CAPACITY).max_files(1).start(runtime)
    }

    /// The last recording has finished, and `latency` was its worst.
    pub(super) fn keep_if_worse(&mut self, latency: f64) -> io::Result<()> {
        if latency > self.latency {
            let trace = fs::read(self.drafts.path().join("trace"))?;
            fs::write(self.path, trace).map_err(|error| self.with_path(error))?;
            self.latency = latency;
        }
        Ok(())
    }

    fn with_path(&self, error: io::Error) -> io::Error {
        io::Error::new(error.kind(), format!("cannot write {}: {error}", self.path.display()))
    }
}

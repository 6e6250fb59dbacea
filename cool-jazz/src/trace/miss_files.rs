//! Writes the worst miss of all to `path`, and the worst of each other period to a numbered file.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use super::files::Files;
use super::history::History;
use crate::domain::Shared;
use crate::records::Miss;

pub(super) struct MissFiles {
    files: Files,
    draft: PathBuf,
    preamble: Vec<u8>,
    last_written: Option<Miss>,
    /// Only one waits for the disk, so that memory is bounded too.
    unwritten: Option<(Miss, History)>,
}

impl MissFiles {
    /// Finds out now whether it will be able to write.
    pub(super) fn open(path: &Path, max_files: usize, preamble: Vec<u8>) -> io::Result<MissFiles> {
        let files = Files::new(path, max_files)?
            .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidInput, "it is no plain file"))?;
        let draft = files.with_suffix(&format!("{}.part", std::process::id()));
        File::create(&draft).and_then(|_| fs::remove_file(&draft))?;
        Ok(MissFiles { files, draft, preamble, last_written: None, unwritten: None })
    }

    /// Writes the misses that are due, and counts them in `dumps`.
    pub(super) fn write(&mut self, shared: &Shared, dumps: &AtomicU64) -> io::Result<()> {
        let new = shared.lock().trace_buffer().misses.take();
        let new = new.map(|miss| {
            // `jazz why` explains a trace's worst miss, so that of an earlier period is left out.
            (miss, History::copy(shared, if miss.is_worst_of_all { 0 } else { miss.period }))
        });
        shared.lock().trace_buffer().release_history();
        let retried = self.flush(dumps);
        let Some((miss, history)) = new else { return retried };
        if let Some((waiting, _)) = self.unwritten {
            shared.lock().trace_buffer().ring.lost += u64::from(waiting.period != miss.period);
            if waiting.is_worst_of_all && !miss.is_worst_of_all {
                return retried;
            }
        }
        self.unwritten = Some((miss, history));
        retried.and_then(|()| self.flush(dumps))
    }

    fn flush(&mut self, dumps: &AtomicU64) -> io::Result<()> {
        let Some((miss, history)) = &self.unwritten else { return Ok(()) };
        let miss = *miss;
        let written = history.write(&self.draft, &self.preamble).and_then(|()| self.publish(miss));
        if written.is_err() {
            // The first error is the one to tell of.
            let _ = fs::remove_file(&self.draft);
            return written;
        }
        (self.last_written, self.unwritten) = (Some(miss), None);
        dumps.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Gives the draft its name. It replaces no file but that of its own period.
    fn publish(&mut self, miss: Miss) -> io::Result<()> {
        let number = |miss: Miss| usize::from(!miss.is_worst_of_all);
        let superseded = self.last_written.filter(|last| last.period == miss.period).map(number);
        if superseded != Some(number(miss)) {
            self.last_written = None;
            if superseded == Some(1) {
                // If it stays, it is only one file more.
                let _ = fs::remove_file(self.files.path(1));
            }
            self.files.move_aside(number(miss))?;
        }
        fs::rename(&self.draft, self.files.path(number(miss)))
    }
}

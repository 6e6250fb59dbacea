//! The recorder, the statistics, the spans and the monitor, through the public API.

mod format;
mod monitor;
mod recorder;
mod rotation;
mod spans;
mod stats;
#[allow(dead_code, reason = "the runtime's tests use the rest")]
#[path = "../runtime/support.rs"]
mod support;

use std::path::PathBuf;

use cool_jazz::time::Time;
use cool_jazz::trace::format::{Entry, Reader};
use tempfile::TempDir;

/// A path in a folder that lives as long as the first.
fn scratch() -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("trace");
    (folder, path)
}

/// The entries of a trace, and whether it is whole.
fn entries(bytes: &[u8]) -> (Vec<(Time, Entry<'_>)>, bool) {
    let mut reader = Reader::new(bytes).unwrap();
    (reader.by_ref().collect(), reader.is_whole)
}

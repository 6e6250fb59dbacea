//! Decides whether an output may be written at a path.

use std::fs::{self, File, Metadata};
use std::io::Read;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::Path;

use anyhow::{Result, bail, ensure};

/// A kind of output, and how to tell one by its first bytes.
pub(crate) struct FileKind(&'static str, fn(&[u8]) -> bool);

pub(crate) const Y4M: FileKind = FileKind("a Y4M file", |head| head.starts_with(b"YUV4MPEG2"));
pub(crate) const WAV: FileKind =
    FileKind("a WAV file", |head| head.starts_with(b"RIFF") && head.ends_with(b"WAVE"));
pub(crate) const TRACE: FileKind = FileKind("a trace", |head| head.starts_with(b"JAZZTRAC"));

const HEAD_BYTES: u64 = 12;

/// Checks that `path` can be written, is no other name for one of the files `in_use`, and holds
/// nothing of another kind. It leaves what the file holds.
pub(crate) fn check(path: &Path, FileKind(name, is_one): FileKind, in_use: &[&Path]) -> Result<()> {
    let identity =
        |path| fs::metadata(path).ok().filter(Metadata::is_file).map(|m| (m.dev(), m.ino()));
    if let Some(target) = identity(path) {
        if let Some(other) = in_use.iter().find(|other| identity(other) == Some(target)) {
            bail!("that would overwrite {}", other.display());
        }
        // An option whose value was left out takes the input that follows it.
        let mut head = Vec::new();
        File::open(path)?.take(HEAD_BYTES).read_to_end(&mut head)?;
        ensure!(head.is_empty() || is_one(&head), "it exists and is not {name}");
    }
    // To open and close a pipe would end its reader.
    if !fs::metadata(path).is_ok_and(|it| it.file_type().is_fifo()) {
        File::options().create(true).append(true).open(path)?;
    }
    Ok(())
}

//! A file that gets its name only once it is complete.

use std::fs::{self, File, Permissions};
use std::io::{self, Seek, SeekFrom, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{self, Path, PathBuf};

use cool_jazz::blocking;
use tempfile::NamedTempFile;

/// Dropping it removes what has been written.
pub(super) struct PartialFile {
    file: NamedTempFile,
    /// Where it will be, with no link in the way.
    pub(super) path: PathBuf,
}

pub(super) struct Writer(File);

impl PartialFile {
    pub(super) fn create(path: &Path) -> io::Result<(PartialFile, Writer)> {
        let path = match path.canonicalize() {
            Err(error) if error.kind() == io::ErrorKind::NotFound => path::absolute(path),
            found => found,
        }?;
        let old = path.metadata().ok();
        let is_file = old.as_ref().is_none_or(fs::Metadata::is_file);
        let (Some(folder), Some(name), true) = (path.parent(), path.file_name(), is_file) else {
            return Err(io::Error::other("it is not a regular file"));
        };
        let folder = folder.canonicalize()?;
        let permissions = old.map_or(Permissions::from_mode(0o666), |it| it.permissions());
        let file = tempfile::Builder::new()
            .suffix(".part")
            .permissions(permissions)
            .tempfile_in(&folder)?;
        let writer = Writer(file.as_file().try_clone()?);
        Ok((PartialFile { file, path: folder.join(name) }, writer))
    }

    pub(super) fn complete(self) -> io::Result<()> {
        // After a power cut the name must not be there without the contents.
        self.file.as_file().sync_data()?;
        self.file.persist(self.path)?;
        Ok(())
    }
}

impl Write for Writer {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        blocking(|| self.0.write(bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Seek for Writer {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

//! The numbered files of a recording: `path`, `path.1`, `path.2` and so on.

use std::path::{Path, PathBuf};
use std::{fs, io};

pub(super) struct Files {
    path: PathBuf,
    count: usize,
}

impl Files {
    /// `None` if `path` leads to something that must not be renamed, such as a pipe or a device.
    pub(super) fn new(path: &Path, count: usize) -> io::Result<Option<Files>> {
        // A link is followed, and the program may change its directory later.
        Ok(match fs::canonicalize(path) {
            Ok(path) => path.is_file().then_some(Files { path, count }),
            // It names a descriptor, whose pipe or file has no name of its own.
            Err(_) if path.exists() => None,
            Err(_) => Some(Files { path: std::path::absolute(path)?, count }),
        })
    }

    pub(super) fn path(&self, number: usize) -> PathBuf {
        if number == 0 { self.path.clone() } else { self.with_suffix(&number.to_string()) }
    }

    pub(super) fn with_suffix(&self, suffix: &str) -> PathBuf {
        let mut path = self.path.clone();
        path.as_mut_os_string().push(format!(".{suffix}"));
        path
    }

    /// Moves file `number` and those after it up by one, over the last if there is no gap. So it
    /// can be tried again after an error. The last file itself stays, to be overwritten.
    pub(super) fn move_aside(&self, number: usize) -> io::Result<()> {
        let is_free = |&it: &usize| !fs::metadata(self.path(it)).is_ok_and(|it| it.len() > 0);
        let last = self.count - 1;
        let gap = (number..last).find(is_free).unwrap_or(last);
        (number..gap).rev().try_for_each(|it| fs::rename(self.path(it), self.path(it + 1)))
    }
}

/// Makes an error say which file it is about.
pub(super) fn naming(path: &Path) -> impl Fn(io::Error) -> io::Error {
    move |error| io::Error::new(error.kind(), format!("cannot write {}: {error}", path.display()))
}

//! Writes every event, to one file after another.
//!
//! After an error it goes on at the very byte where it stopped. Meanwhile the ring keeps what is
//! unread, and counts the events that find no room.

use std::fs::{self, File};
use std::io::ErrorKind::{Interrupted, PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
use std::io::{self, Write};
use std::path::Path;

use super::files::Files;
use crate::domain::Shared;
use crate::records::format::Frame;
use crate::records::ring::{BLOCK, Cursor};

pub(super) struct Stream {
    /// A pipe or a device has none, and no limit.
    files: Option<Files>,
    max_file_size: u64,
    preamble: Vec<u8>,
    file: File,
    /// How much has been written to `file`.
    size: u64,
    is_closed: bool,
    cursor: Cursor,
    unwritten: Vec<u8>,
}

impl Stream {
    pub(super) fn open(
        path: &Path,
        max_files: usize,
        max_file_size: u64,
        preamble: Vec<u8>,
    ) -> io::Result<Stream> {
        if !path.exists() {
            // A link has to lead somewhere before it can be followed.
            File::create(path)?;
        }
        let files = Files::new(path, max_files)?;
        let mut stream = Stream {
            file: files.as_ref().map_or_else(|| File::create(path), next_file)?,
            files,
            max_file_size,
            size: 0,
            is_closed: false,
            cursor: Cursor::START,
            unwritten: preamble.clone(),
            preamble,
        };
        stream.flush().map(|()| stream)
    }

    /// Writes all that is in the ring.
    pub(super) fn write(&mut self, shared: &Shared) -> io::Result<()> {
        self.flush()?;
        loop {
            if self.cursor.is_at_block_start() && self.is_full() {
                self.rotate()?;
            }
            // Nothing may be allocated under the lock.
            self.unwritten.reserve(BLOCK);
            let has_more =
                shared.lock().trace_buffer().ring.read(&mut self.cursor, &mut self.unwritten);
            self.flush()?;
            if !has_more {
                return Ok(());
            }
        }
    }

    /// Marks the file as whole, but for `lost` events at its end.
    pub(super) fn close(&mut self, lost: u64) -> io::Result<()> {
        if !std::mem::replace(&mut self.is_closed, true) {
            Frame::Close { lost }.append_to(&mut self.unwritten);
        }
        self.flush()
    }

    /// A file takes at least one block. Two leave room for the record that closes it.
    fn is_full(&self) -> bool {
        let has_block = self.size > self.preamble.len() as u64;
        self.files.is_some() && has_block && self.size + 2 * BLOCK as u64 > self.max_file_size
    }

    fn rotate(&mut self) -> io::Result<()> {
        self.close(0)?;
        self.file = next_file(self.files.as_ref().expect("only a plain file gets full"))?;
        (self.size, self.is_closed) = (0, false);
        self.unwritten.extend_from_slice(&self.preamble);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        while !self.unwritten.is_empty() {
            match self.file.write(&self.unwritten) {
                Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
                Ok(length) => {
                    self.unwritten.drain(..length);
                    self.size += length as u64;
                }
                Err(error) if error.kind() == Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(())
    }
}

fn next_file(files: &Files) -> io::Result<File> {
    let (path, earlier) = (files.path(0), fs::metadata(files.path(0)));
    match files.move_aside(0) {
        // The program has been given this one file, as by a mount, and can only empty it.
        Err(it) if matches!(it.kind(), PermissionDenied | ReadOnlyFilesystem | ResourceBusy) => {}
        moved => moved?,
    }
    let file = File::create(path)?;
    // A private trace stays private, on a file system that has permissions.
    let _ = earlier.and_then(|earlier| file.set_permissions(earlier.permissions()));
    Ok(file)
}

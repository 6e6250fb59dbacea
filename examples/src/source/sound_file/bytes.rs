//! A file as symphonia reads it.

use std::fs::File;
use std::io::{self, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use symphonia::core::io::MediaSource;

/// Each clone has a position of its own.
#[derive(Clone)]
pub(super) struct Bytes {
    file: Arc<File>,
    length: u64,
    position: u64,
    /// Where sizes lie that are to read as unknown.
    unknown_sizes: Vec<u64>,
    is_seekable: bool,
}

impl Bytes {
    pub(super) fn new(file: File, length: u64, head: &[u8]) -> Self {
        let unknown_sizes = unfinished_wav_sizes(head).unwrap_or_default();
        // Where it can seek, the reader of AIFF looks beyond the sound, and fails if that is cut off.
        let form = head.strip_prefix(b"FORM").and_then(<[u8]>::first_chunk);
        let is_seekable =
            form.is_none_or(|size| u64::from(u32::from_be_bytes(*size)) + 8 <= length);
        Self { file: Arc::new(file), length, position: 0, unknown_sizes, is_seekable }
    }
}

/// A recorder that is interrupted leaves the sizes in a WAV header as they were at the start.
fn unfinished_wav_sizes(head: &[u8]) -> Option<Vec<u64>> {
    let size = |at: usize| Some(u32::from_le_bytes(*head.get(at + 4..)?.first_chunk()?) as usize);
    let mut chunk = head.starts_with(b"RIFF").then_some(12)?;
    while !head.get(chunk..)?.starts_with(b"data") {
        chunk += 8 + size(chunk)?.next_multiple_of(2);
    }
    Some(if size(chunk)? == 0 { vec![4, chunk as u64 + 4] } else { vec![4] })
}

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.position)?;
        for at in self.unknown_sizes.iter().flat_map(|&start| start..start + 4) {
            if let Some(byte) =
                at.checked_sub(self.position).and_then(|it| buffer.get_mut(it as usize))
            {
                *byte = 0xff;
            }
        }
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for Bytes {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        let position = match to {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::End(by) => self.length.checked_add_signed(by),
            SeekFrom::Current(by) => self.position.checked_add_signed(by),
        };
        self.position = position.ok_or(io::ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}

impl MediaSource for Bytes {
    fn is_seekable(&self) -> bool {
        self.is_seekable
    }

    fn byte_len(&self) -> Option<u64> {
        Some(self.length)
    }
}

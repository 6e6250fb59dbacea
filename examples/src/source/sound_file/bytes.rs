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
    patches: Vec<Patch>,
    is_seekable: bool,
}

/// A position in the header, and the bytes that are read in place of those there.
type Patch = (usize, Vec<u8>);

impl Bytes {
    pub(super) fn new(file: File, length: u64, head: &[u8]) -> Self {
        let patches =
            unfinished_wav_sizes(head).or_else(|| cut_caf_size(head, length)).unwrap_or_default();
        // Where it can seek, the reader of AIFF looks beyond the sound, and fails if that is cut off.
        let form = head.strip_prefix(b"FORM").and_then(<[u8]>::first_chunk);
        let is_seekable =
            form.is_none_or(|size| u64::from(u32::from_be_bytes(*size)) + 8 <= length);
        Self { file: Arc::new(file), length, position: 0, patches, is_seekable }
    }
}

/// A recorder that is interrupted leaves the sizes in a WAV header as they were at the start. They
/// are made to read as unknown.
fn unfinished_wav_sizes(head: &[u8]) -> Option<Vec<Patch>> {
    let size = |at: usize| Some(u32::from_le_bytes(*head.get(at + 4..)?.first_chunk()?) as usize);
    let mut chunk = head.starts_with(b"RIFF").then_some(12)?;
    while !head.get(chunk..)?.starts_with(b"data") {
        chunk += 8 + size(chunk)?.next_multiple_of(2);
    }
    let chunks = [Some(0), (size(chunk)? == 0).then_some(chunk)];
    Some(chunks.into_iter().flatten().map(|at| (at + 4, vec![0xff; 4])).collect())
}

/// The reader of CAF fails on sound that is shorter than its stated size.
fn cut_caf_size(head: &[u8], length: u64) -> Option<Vec<Patch>> {
    let size = |at: usize| Some(u64::from_be_bytes(*head.get(at + 4..)?.first_chunk()?));
    let mut chunk = head.starts_with(b"caff").then_some(8)?;
    while !head.get(chunk..)?.starts_with(b"data") {
        chunk += 12 + size(chunk)?.min(head.len() as u64) as usize;
    }
    let present = length.checked_sub(chunk as u64 + 12)?;
    (size(chunk)? > present).then(|| vec![(chunk + 4, present.to_be_bytes().into())])
}

impl Read for Bytes {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.position)?;
        for (at, &byte) in
            self.patches.iter().flat_map(|(start, bytes)| (*start as u64..).zip(bytes))
        {
            if let Some(old) =
                at.checked_sub(self.position).and_then(|it| buffer.get_mut(it as usize))
            {
                *old = byte;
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

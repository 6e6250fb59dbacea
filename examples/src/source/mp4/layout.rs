//! Walks the top level of a file, loading the index and stepping over the media.

use std::cell::Cell;
use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use mp4_atom::{Decode, Header};

use super::boxes::Boxes;
use crate::source::search;

/// Far more than the index of a day of video.
const MAX_INDEX_BYTES: u64 = 1 << 29;

pub(super) struct Layout {
    pub(super) file_length: u64,
    /// Set by whatever finds a part of the file missing or corrupt.
    pub(super) is_damaged: Cell<bool>,
    movie: Vec<u8>,
    /// The position and body of each `moof` box.
    fragments: Vec<(u64, Vec<u8>)>,
}

impl Layout {
    pub(super) fn read(file: &File, file_length: u64) -> Result<Self> {
        let read = |start: u64, length: u64| {
            ensure!(length <= MAX_INDEX_BYTES, "corrupt index: it claims {length} bytes");
            let mut bytes = vec![0; length as usize];
            file.read_exact_at(&mut bytes, start)?;
            Ok(bytes)
        };
        let (mut movie, mut fragments, mut position) = (None, Vec::new(), 0);
        let mut is_damaged = false;
        while position < file_length {
            let bytes = read(position, (file_length - position).min(16))?;
            let mut rest = bytes.as_slice();
            let header = Header::decode(&mut rest).ok();
            let is_box =
                |it: &Header| it.kind.as_ref().iter().all(|byte| (b' '..=b'~').contains(byte));
            let Some(header) = header.filter(is_box) else {
                // Some cameras append data of their own, so only fragments are looked for.
                if fragments.is_empty() {
                    break;
                }
                is_damaged = true;
                let next = search::find(file, position + 5..file_length, *b"moof")?;
                position = next.map_or(file_length, |kind| kind - 4);
                continue;
            };
            let body = position + (bytes.len() - rest.len()) as u64;
            let claimed = header.size.map_or(file_length - body, |size| size as u64);
            let (kind, length) = (header.kind.as_ref(), claimed.min(file_length - body));
            is_damaged |= length < claimed && matches!(kind, b"moov" | b"moof" | b"mdat");
            match kind {
                b"moov" if movie.is_none() => movie = Some(read(body, length)?),
                b"moof" if length == claimed => fragments.push((position, read(body, length)?)),
                _ => {}
            }
            position = body + length;
        }
        let movie =
            movie.context("the file is truncated or corrupt: it has no index (`moov` box)")?;
        Ok(Self { file_length, is_damaged: Cell::new(is_damaged), movie, fragments })
    }

    pub(super) fn movie(&self) -> Boxes<'_> {
        Boxes::new(&self.movie)
    }

    pub(super) fn fragments(&self) -> impl Iterator<Item = (u64, Boxes<'_>)> {
        self.fragments.iter().map(|(position, body)| (*position, Boxes::new(body)))
    }

    pub(super) fn is_fragmented(&self) -> bool {
        !self.fragments.is_empty()
    }
}

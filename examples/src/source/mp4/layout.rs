//! Walks the top level of a file, loading the index and stepping over the media.

use std::fs::File;
use std::os::unix::fs::FileExt;

use anyhow::{Context, Result, ensure};
use mp4_atom::{Decode, Header};

use super::boxes::Boxes;

/// Far more than the index of a day of video.
const MAX_INDEX_BYTES: u64 = 1 << 29;
const FIRST_BOXES: [&[u8]; 7] = [b"ftyp", b"styp", b"moov", b"mdat", b"free", b"skip", b"wide"];

pub(super) struct Layout {
    pub(super) file_length: u64,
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
        let first = read(0, file_length.min(8))?;
        ensure!(
            FIRST_BOXES.contains(&first.get(4..).unwrap_or_default()),
            "not an MP4 file, a Matroska file or an SDP file"
        );

        let (mut movie, mut fragments, mut position) = (None, Vec::new(), 0);
        while position < file_length {
            let bytes = read(position, (file_length - position).min(16))?;
            let mut rest = bytes.as_slice();
            let Ok(header) = Header::decode(&mut rest) else {
                ensure!(fragments.is_empty(), "the file is truncated or corrupt after a fragment");
                break;
            };
            let body = position + (bytes.len() - rest.len()) as u64;
            let length = header.size.map_or(file_length - body, |size| size as u64);
            let kind = header.kind.as_ref();
            if length > file_length - body {
                // Some cameras append data of their own, which is no box at all.
                ensure!(
                    !matches!(kind, b"moov" | b"moof" | b"mdat"),
                    "the file is truncated: it ends inside its `{}` box",
                    header.kind
                );
                break;
            }
            match kind {
                b"moov" if movie.is_none() => movie = Some(read(body, length)?),
                b"moof" => fragments.push((position, read(body, length)?)),
                _ => {}
            }
            position = body + length;
        }
        let movie =
            movie.context("the file is truncated or corrupt: it has no index (`moov` box)")?;
        Ok(Self { file_length, movie, fragments })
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

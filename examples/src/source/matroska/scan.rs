//! Walks a file once, reading the head of each block and stepping over the media.

use std::fs::File;
use std::io::{BufReader, Read, Seek};

use anyhow::{Context, Result, ensure};

use super::ebml::{self, Element};

const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_a966;
const TRACKS: u64 = 0x1654_ae6b;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const REFERENCE_BLOCK: u64 = 0xfb;

/// The limits keep a corrupt file from exhausting memory.
const MAX_ELEMENT_BYTES: u64 = 1 << 27;
const MAX_FRAMES: usize = 1 << 24;
/// Enough for an id and a size, or for a block's track, time and flags.
const HEAD_BYTES: u64 = 16;
const LACING: u8 = 0b110;
const TRUNCATED: &str = "the file is truncated: it ends inside an element";

#[derive(Default)]
pub(super) struct Contents {
    pub(super) info: Vec<u8>,
    pub(super) tracks: Vec<u8>,
    pub(super) frames: Vec<Frame>,
}

pub(super) struct Frame {
    pub(super) track: u64,
    pub(super) offset: u64,
    pub(super) size: u32,
    /// The time of its block, in the file's ticks.
    pub(super) ticks: i128,
    /// How many frames come before it in that block.
    pub(super) lace: u32,
    pub(super) is_key: bool,
}

pub(super) fn scan(mut file: &File, mut end: u64) -> Result<Contents> {
    file.rewind()?;
    let (mut reader, mut read_to) = (BufReader::new(file), 0);
    let mut read = |start: u64, length: u64| {
        ensure!(length <= MAX_ELEMENT_BYTES, "corrupt Matroska: an element claims {length} bytes");
        let mut bytes = vec![0; length as usize];
        reader.seek_relative(start as i64 - read_to as i64)?;
        reader.read_exact(&mut bytes)?;
        read_to = start + length;
        Ok(bytes)
    };
    let (mut contents, mut position) = (Contents::default(), 0);
    let (mut cluster_ticks, mut group_start) = (0, 0);
    while position < end {
        let bytes = read(position, HEAD_BYTES.min(end - position))?;
        let mut rest = bytes.as_slice();
        let (id, size) = ebml::header(&mut rest)
            .with_context(|| format!("the file is truncated or corrupt at byte {position}"))?;
        position += (bytes.len() - rest.len()) as u64;
        ensure!(size.is_none_or(|size| size <= end - position), TRUNCATED);
        // The children of these follow at once, so their sizes need not be known.
        if matches!(id, SEGMENT | CLUSTER | BLOCK_GROUP) {
            end = size.filter(|_| id == SEGMENT).map_or(end, |size| position + size);
            group_start = contents.frames.len();
            continue;
        }
        let size = size.context("corrupt Matroska: an element has no size")?;
        match id {
            INFO => contents.info = read(position, size)?,
            TRACKS => contents.tracks = read(position, size)?,
            TIMESTAMP => cluster_ticks = Element(&read(position, size)?).number().into(),
            REFERENCE_BLOCK => {
                contents.frames[group_start..].iter_mut().for_each(|frame| frame.is_key = false);
            }
            SIMPLE_BLOCK | BLOCK => {
                let corrupt = || format!("corrupt Matroska: a bad block at byte {position}");
                let mut bytes = read(position, HEAD_BYTES.min(size))?;
                let (track, ticks, flags, _) = head(&bytes).with_context(corrupt)?;
                if flags & LACING != 0 || size > MAX_ELEMENT_BYTES {
                    bytes = read(position, size)?;
                }
                let sizes = frame_sizes(&bytes, size).with_context(corrupt)?;
                let mut offset = position + size - sizes.iter().sum::<u64>();
                let (ticks, is_key) = (cluster_ticks + ticks, id == BLOCK || flags >= 0x80);
                for (lace, size) in (0..).zip(sizes) {
                    let frame = Frame { track, offset, size: size as u32, ticks, lace, is_key };
                    contents.frames.push(frame);
                    offset += size;
                }
                ensure!(contents.frames.len() <= MAX_FRAMES, "corrupt Matroska: too many frames");
            }
            _ => {}
        }
        position += size;
    }
    Ok(contents)
}

/// A block's track, its time within its cluster, its flags, and what follows them.
fn head(mut block: &[u8]) -> Option<(u64, i128, u8, &[u8])> {
    let (track, _) = ebml::vint(&mut block)?;
    let (&[high, low, flags], rest) = block.split_first_chunk()?;
    Some((track, i16::from_be_bytes([high, low]).into(), flags, rest))
}

/// A block may be *laced*: it holds several frames, and lists the sizes of all but the last.
fn frame_sizes(block: &[u8], block_size: u64) -> Option<Vec<u64>> {
    let (_, _, flags, mut rest) = head(block)?;
    let listed = if flags & LACING == 0 { 0 } else { *rest.split_off_first()? };
    let mut sizes: Vec<u64> = Vec::new();
    for _ in 0..listed {
        sizes.push(match (flags & LACING, sizes.last()) {
            (0b010, _) => {
                let length = rest.iter().position(|&byte| byte != 255)? + 1;
                rest.split_off(..length)?.iter().copied().map(u64::from).sum()
            }
            (0b100, _) => rest.len() as u64 / (u64::from(listed) + 1),
            (_, None) => ebml::vint(&mut rest)?.0,
            (_, Some(before)) => {
                let (change, bits) = ebml::vint(&mut rest)?;
                (before + change).checked_sub((1 << (bits - 1)) - 1)?
            }
        });
    }
    let media = block_size - (block.len() - rest.len()) as u64;
    sizes.push(sizes.iter().try_fold(media, |left, &size| left.checked_sub(size))?);
    Some(sizes)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sizes(flags: u8, list: &[u8], media: usize) -> Option<Vec<u64>> {
        let block = [&[0x81, 0, 0, flags], list, &vec![0; media]].concat();
        frame_sizes(&block, block.len() as u64)
    }

    #[test]
    fn each_kind_of_lacing_gives_its_sizes() {
        let expected = Some(vec![800, 500, 1000]);
        assert_eq!(sizes(0b000, &[], 7), Some(vec![7]));
        assert_eq!(sizes(0b010, &[2, 255, 255, 255, 35, 255, 245], 2300), expected);
        assert_eq!(sizes(0b110, &[2, 0x43, 0x20, 0x5e, 0xd3], 2300), expected);
        assert_eq!(sizes(0b100, &[2], 2400), Some(vec![800; 3]));
        assert_eq!(sizes(0b010, &[1, 200], 100), None);
    }
}

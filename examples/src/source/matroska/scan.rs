//! Walks a file once, reading the head of each block and stepping over the media.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek};

use anyhow::{Context, Result, ensure};

use super::ebml::{self, Element};
use crate::source::search;

const SEGMENT: u64 = 0x1853_8067;
const INFO: u64 = 0x1549_a966;
const TRACKS: u64 = 0x1654_ae6b;
const CLUSTER: u64 = 0x1f43_b675;
const TIMESTAMP: u64 = 0xe7;
const SIMPLE_BLOCK: u64 = 0xa3;
const BLOCK_GROUP: u64 = 0xa0;
const BLOCK: u64 = 0xa1;
const REFERENCE_BLOCK: u64 = 0xfb;
const DISCARD_PADDING: u64 = 0x75a2;

/// The limits keep a corrupt file from exhausting memory.
const MAX_ELEMENT_BYTES: u64 = 1 << 27;
const MAX_FRAMES: usize = 1 << 24;
/// Enough for an id and a size, or for a block's track, time and flags.
const HEAD_BYTES: u64 = 16;
const LACING: u8 = 0b110;

#[derive(Default)]
pub(super) struct Segment {
    pub(super) info: Vec<u8>,
    pub(super) tracks: Vec<u8>,
    pub(super) frames: Vec<Frame>,
    pub(super) is_damaged: bool,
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
    pub(super) first_byte: u8,
    /// The nanoseconds of sound to cut from its end.
    pub(super) padding: u32,
}

/// After damage it goes on at the next cluster.
pub(super) fn scan(mut file: &File, end: u64) -> Result<Segment> {
    file.rewind()?;
    let mut scanner = Scanner {
        reader: BufReader::new(file),
        read_to: 0,
        end,
        cluster_end: 0,
        cluster_ticks: 0,
        group_start: 0,
        segment: Segment::default(),
    };
    let mut position = 0;
    while position < scanner.end {
        position = match scanner.element(position) {
            Ok(next) => next,
            Err(why) if why.is::<io::Error>() => return Err(why),
            Err(_) => {
                (scanner.segment.is_damaged, scanner.cluster_end) = (true, 0);
                let mark = (CLUSTER as u32).to_be_bytes();
                search::find(file, position + 1..scanner.end, mark)?.unwrap_or(scanner.end)
            }
        };
        ensure!(scanner.segment.frames.len() <= MAX_FRAMES, "corrupt Matroska: too many frames");
    }
    Ok(scanner.segment)
}

struct Scanner<'a> {
    reader: BufReader<&'a File>,
    read_to: u64,
    end: u64,
    /// Where the last cluster of known size ends.
    cluster_end: u64,
    cluster_ticks: i128,
    /// The first frame of the last group of blocks.
    group_start: usize,
    segment: Segment,
}

impl Scanner<'_> {
    /// Takes in the element that starts here, and gives the position of the next.
    fn element(&mut self, start: u64) -> Result<u64> {
        let bytes = self.read(start, HEAD_BYTES.min(self.end - start))?;
        let mut rest = bytes.as_slice();
        let (id, size) = ebml::header(&mut rest).context("no element starts here")?;
        let body = start + (bytes.len() - rest.len()) as u64;
        // The children of these follow at once, so their sizes need not be known, or true.
        if matches!(id, SEGMENT | CLUSTER | BLOCK_GROUP) {
            self.segment.is_damaged |= size > Some(self.end - body);
            match (id, size) {
                (SEGMENT, Some(size @ 1..)) => self.end = self.end.min(body + size),
                (CLUSTER, _) => self.cluster_end = body + size.unwrap_or(0),
                _ => {}
            }
            self.group_start = self.segment.frames.len();
            return Ok(body);
        }
        let size = size.context("the element has no size")?;
        let end = if start < self.cluster_end { self.cluster_end.min(self.end) } else { self.end };
        ensure!(body + size <= end, "the element overruns its parent");
        match id {
            INFO => self.segment.info = self.read(body, size)?,
            TRACKS => self.segment.tracks = self.read(body, size)?,
            TIMESTAMP => self.cluster_ticks = Element(&self.read(body, size)?).number().into(),
            REFERENCE_BLOCK => self.group().iter_mut().for_each(|frame| frame.is_key = false),
            DISCARD_PADDING => {
                // It is signed, and a negative one is not for the end.
                let bytes = self.read(body, size)?;
                let nanos = Element(&bytes)
                    .number()
                    .try_into()
                    .ok()
                    .filter(|_| bytes.first() < Some(&0x80));
                self.group().last_mut().into_iter().for_each(|it| it.padding = nanos.unwrap_or(0));
            }
            SIMPLE_BLOCK | BLOCK => self.block(body, size, id == BLOCK)?,
            _ => {}
        }
        Ok(body + size)
    }

    fn block(&mut self, start: u64, size: u64, is_in_group: bool) -> Result<()> {
        let mut bytes = self.read(start, HEAD_BYTES.min(size))?;
        let (track, ticks, flags, _) = head(&bytes).context("the block has no head")?;
        if flags & LACING != 0 || size > MAX_ELEMENT_BYTES {
            bytes = self.read(start, size)?;
        }
        let sizes = frame_sizes(&bytes, size).context("the block's lacing is corrupt")?;
        let mut at = size - sizes.iter().sum::<u64>();
        let (ticks, is_key) = (self.cluster_ticks + ticks, is_in_group || flags >= 0x80);
        for (lace, size) in (0..).zip(sizes) {
            let (offset, first_byte) = (start + at, bytes.get(at as usize).copied().unwrap_or(0));
            at += size;
            let size = size as u32;
            let frame = Frame { track, offset, size, ticks, lace, is_key, first_byte, padding: 0 };
            self.segment.frames.push(frame);
        }
        Ok(())
    }

    fn group(&mut self) -> &mut [Frame] {
        &mut self.segment.frames[self.group_start..]
    }

    fn read(&mut self, start: u64, length: u64) -> Result<Vec<u8>> {
        ensure!(length <= MAX_ELEMENT_BYTES, "the element claims {length} bytes");
        let mut bytes = vec![0; length as usize];
        self.reader.seek_relative(start as i64 - self.read_to as i64)?;
        self.reader.read_exact(&mut bytes)?;
        self.read_to = start + length;
        Ok(bytes)
    }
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

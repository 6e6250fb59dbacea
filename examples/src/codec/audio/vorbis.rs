//! Guards against two faults in symphonia 0.6.1, each of which garbles surround Vorbis.
//!
//! - Channel coupling must be undone from the last step to the first, and it starts at the first.
//!   So it is given a setup header that lists the steps backwards, which mends 5.1.
//! - Where uncoupled channels share a residue whose partitions do not fill their last classword,
//!   one channel's classes spill into the next's. Such a stream is refused.

use std::ops::Range;

use anyhow::{Result, ensure};

use crate::codec::unsupported;

pub(super) const IDENTIFICATION: &[u8] = b"\x01vorbis";
const SETUP: &[u8] = b"\x05vorbis";

#[derive(Default)]
struct Setup {
    /// The bits that each mapping's coupling steps take.
    couplings: Vec<Range<usize>>,
    step_bits: usize,
    spills: bool,
}

struct Residue {
    is_interleaved: bool,
    coded: Range<usize>,
    partition_size: usize,
    partitions_per_classword: usize,
}

/// Headers that are malformed are left for the decoder to refuse.
pub(super) fn prepare(headers: &mut [u8]) -> Result<()> {
    let Setup { couplings, step_bits, spills } = read_setup(headers).unwrap_or_default();
    ensure!(!spills, unsupported("Vorbis with uncoupled channels"));
    for steps in couplings {
        let bits: Vec<_> = steps.clone().map(|at| headers[at / 8] >> (at % 8) & 1).collect();
        for (at, bit) in steps.zip(bits.rchunks(step_bits).flatten()) {
            headers[at / 8] = headers[at / 8] & !(1 << (at % 8)) | bit << (at % 8);
        }
    }
    Ok(())
}

fn read_setup(headers: &[u8]) -> Option<Setup> {
    let identification = &headers[headers.windows(7).position(|it| it == IDENTIFICATION)?..];
    let channels = usize::from(*identification.get(11).filter(|&&count| count > 1)?);
    let windows = identification.get(28).map(|sizes| [1 << (sizes & 15), 1 << (sizes >> 4)])?;
    let start = headers.windows(7).rposition(|it| it == SETUP)? + SETUP.len();
    let bits = &mut Bits { bytes: headers, at: 8 * start };
    let books =
        (0..=bits.read(8)?).map(|_| codebook_dimensions(bits)).collect::<Option<Vec<_>>>()?;
    (0..=bits.read(6)?).try_for_each(|_| bits.skip(16))?;
    (0..=bits.read(6)?).try_for_each(|_| skip_floor(bits))?;
    let residues =
        (0..=bits.read(6)?).map(|_| residue(bits, &books)).collect::<Option<Vec<_>>>()?;

    let mut setup = Setup { step_bits: 2 * width(channels - 1), ..Setup::default() };
    // For each mapping, the residues that several channels share.
    let mut shared = Vec::new();
    for _ in 0..=bits.read(6)? {
        bits.skip(16)?;
        let submaps = if bits.flag()? { bits.read(4)? + 1 } else { 1 };
        let steps = if bits.flag()? { bits.read(8)? + 1 } else { 0 };
        setup.couplings.push(bits.at..bits.at + steps * setup.step_bits);
        bits.skip(steps * setup.step_bits + 2)?;
        let submap_bits = if submaps > 1 { 4 } else { 0 };
        let multiplex =
            (0..channels).map(|_| bits.read(submap_bits)).collect::<Option<Vec<_>>>()?;
        let mut own = Vec::new();
        for submap in 0..submaps {
            let residue = residues.get(bits.read(24)? >> 16)?;
            own.extend(multiplex.iter().filter(|&&it| it == submap).nth(1).map(|_| residue));
        }
        shared.push(own);
    }
    for _ in 0..=bits.read(6)? {
        let window = windows[bits.read(1)?];
        bits.skip(32)?;
        setup.spills |= shared.get(bits.read(8)?)?.iter().any(|residue| residue.spills(window));
    }
    Some(setup)
}

impl Residue {
    fn spills(&self, window: usize) -> bool {
        let length = self.coded.end.min(window / 2).saturating_sub(self.coded.start);
        let partitions = length / self.partition_size;
        !self.is_interleaved && !partitions.is_multiple_of(self.partitions_per_classword)
    }
}

/// Steps over the rest of the codebook too.
fn codebook_dimensions(bits: &mut Bits<'_>) -> Option<usize> {
    bits.skip(24)?;
    let (dimensions, entries) = (bits.read(16)?, bits.read(24)?);
    let is_ordered = bits.flag()?;
    if is_ordered {
        bits.skip(5)?;
        let mut left = entries;
        while left > 0 {
            left = left.checked_sub(bits.read(width(left))?)?;
        }
    } else {
        let is_sparse = bits.flag()?;
        for _ in 0..entries {
            if !is_sparse || bits.flag()? {
                bits.skip(5)?;
            }
        }
    }
    let fits = |side: &usize| side.checked_pow(dimensions as u32).is_some_and(|it| it <= entries);
    let values = match bits.read(4)? {
        0 => return Some(dimensions),
        1 => (1..=entries).take_while(fits).count(),
        _ => entries * dimensions,
    };
    bits.skip(64)?;
    let value_bits = bits.read(4)? + 1;
    bits.skip(1 + values * value_bits)?;
    Some(dimensions)
}

fn skip_floor(bits: &mut Bits<'_>) -> Option<()> {
    if bits.read(16)? == 0 {
        bits.skip(54)?;
        return (0..=bits.read(4)?).try_for_each(|_| bits.skip(8));
    }
    let classes = (0..bits.read(5)?).map(|_| bits.read(4)).collect::<Option<Vec<_>>>()?;
    let mut dimensions = Vec::new();
    for _ in 0..classes.iter().max().map_or(0, |last| last + 1) {
        dimensions.push(bits.read(3)? + 1);
        let subclass_bits = bits.read(2)?;
        bits.skip(8 * (usize::from(subclass_bits > 0) + (1 << subclass_bits)))?;
    }
    bits.skip(2)?;
    let range_bits = bits.read(4)?;
    classes.iter().try_for_each(|&class| bits.skip(dimensions[class] * range_bits))
}

fn residue(bits: &mut Bits<'_>, book_dimensions: &[usize]) -> Option<Residue> {
    let (is_interleaved, coded) = (bits.read(16)? == 2, bits.read(24)?..bits.read(24)?);
    let (partition_size, classes, mut books) = (bits.read(24)? + 1, bits.read(6)? + 1, 0);
    let partitions_per_classword = *book_dimensions.get(bits.read(8)?)?;
    for _ in 0..classes {
        books += bits.read(3)?.count_ones();
        books += if bits.flag()? { bits.read(5)?.count_ones() } else { 0 };
    }
    bits.skip(8 * books as usize)?;
    Some(Residue { is_interleaved, coded, partition_size, partitions_per_classword })
}

/// The bits that it takes to write a number.
fn width(number: usize) -> usize {
    (usize::BITS - number.leading_zeros()) as usize
}

/// Vorbis packs the lowest bit first.
struct Bits<'a> {
    bytes: &'a [u8],
    at: usize,
}

impl Bits<'_> {
    fn skip(&mut self, count: usize) -> Option<()> {
        self.at += count;
        (self.at <= 8 * self.bytes.len()).then_some(())
    }

    fn read(&mut self, count: usize) -> Option<usize> {
        self.skip(count)?;
        let bit = |at: usize| usize::from(self.bytes[at / 8] >> (at % 8) & 1);
        Some((self.at - count..self.at).rev().fold(0, |number, at| number << 1 | bit(at)))
    }

    fn flag(&mut self) -> Option<bool> {
        Some(self.read(1)? == 1)
    }
}

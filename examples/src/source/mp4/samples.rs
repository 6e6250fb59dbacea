//! Expands a track's run-length tables and fragments into one list of samples.

use std::iter::{repeat, repeat_n};

use anyhow::{Context, Result, ensure};
use mp4_atom::{Co64, Ctts, Stco, Stsc, Stss, Stsz, StszSamples, Stts};
use mp4_atom::{Tfdt, Tfhd, Tkhd, Trex, Trun};

use super::boxes::Boxes;
use super::layout::Layout;

/// Three days at 60 frames a second. The limits keep a corrupt count from exhausting memory.
pub(super) const MAX_SAMPLES: usize = 1 << 24;
const MAX_SAMPLE_BYTES: u32 = 1 << 27;
/// Blocks of sound are joined into packets of about this many sample frames.
const PACKET_FRAMES: u32 = 1024;
const NOT_A_KEY_FRAME: u32 = 1 << 16;

/// Where a packet lies in the file, and its times in the track's own ticks.
#[derive(Clone, Copy)]
pub(super) struct Sample {
    pub(super) offset: u64,
    pub(super) size: u32,
    pub(super) dts: i128,
    pub(super) pts: i128,
    pub(super) duration: u32,
    pub(super) is_key: bool,
}

/// Leaves out what the file lacks. Uncompressed sound and ADPCM have a `block`: its sample frames
/// and its bytes.
pub(super) fn list(
    layout: &Layout,
    trak: Boxes<'_>,
    table: Boxes<'_>,
    block: Option<(u32, u32)>,
) -> Result<Vec<Sample>> {
    let mut list = List { samples: Vec::new(), listed: 0, dts: 0, block, layout };
    list.add_table(table)?;
    if layout.is_fragmented() {
        let track_id = trak.parse::<Tkhd>()?.track_id;
        let defaults = layout.movie().child(b"mvex")?.all(b"trex").map(Boxes::parse_self);
        let defaults = defaults.collect::<Result<Vec<Trex>>>()?;
        for (position, fragment) in layout.fragments() {
            if list.add_fragment(position, fragment, track_id, &defaults).is_err() {
                layout.is_damaged.set(true);
            }
        }
    }
    Ok(list.samples)
}

struct List<'a> {
    samples: Vec<Sample>,
    /// Counts those that the file lacks too.
    listed: usize,
    /// The decoding time of the next sample.
    dts: i128,
    block: Option<(u32, u32)>,
    layout: &'a Layout,
}

impl List<'_> {
    fn add_table(&mut self, table: Boxes<'_>) -> Result<()> {
        let mut sizes: Box<dyn Iterator<Item = u32>> = match table.parse::<Stsz>()?.samples {
            StszSamples::Identical { count, size } => Box::new(repeat_n(size, count as usize)),
            StszSamples::Different { sizes } => Box::new(sizes.into_iter()),
        };
        let durations = table.parse::<Stts>()?.entries;
        // QuickTime then counts sample frames as samples, and their sizes mean nothing.
        let block = self.block.filter(|_| durations.iter().all(|run| run.sample_delta == 1));
        let durations = durations.into_iter();
        let mut durations =
            durations.flat_map(|run| repeat_n(run.sample_delta, run.sample_count as usize));
        let cts_offsets = table.parse_optional::<Ctts>()?.unwrap_or_default().entries.into_iter();
        let cts_offsets =
            cts_offsets.flat_map(|run| repeat_n(run.sample_offset, run.sample_count as usize));
        let mut cts_offsets = cts_offsets.chain(repeat(0));
        let keys = table.parse_optional::<Stss>()?.filter(|keys| !keys.entries.is_empty());
        let runs = table.parse::<Stsc>()?.entries;
        let chunks = match table.parse_optional::<Co64>()? {
            Some(chunks) => chunks.entries,
            None => table.parse::<Stco>()?.entries.into_iter().map(u64::from).collect(),
        };

        for (chunk, mut offset) in (1..).zip(chunks) {
            let started = &runs[..runs.partition_point(|run| run.first_chunk <= chunk)];
            let count = started.last().map_or(0, |run| run.samples_per_chunk);
            if let Some(block) = block {
                self.add_frames(offset, count, block)?;
                continue;
            }
            for size in sizes.by_ref().take(count as usize) {
                let number = self.listed as u32 + 1;
                let is_key = keys.as_ref().is_none_or(|k| k.entries.binary_search(&number).is_ok());
                let duration = durations.next().context("corrupt index: a sample has no time")?;
                self.add(offset, size, duration, cts_offsets.next(), is_key)?;
                offset = offset.saturating_add(size.into());
            }
        }
        if block.is_none() && sizes.next().is_some() {
            self.layout.is_damaged.set(true);
        }
        Ok(())
    }

    fn add_frames(
        &mut self,
        mut offset: u64,
        count: u32,
        (frames, bytes): (u32, u32),
    ) -> Result<()> {
        let mut blocks = count.div_ceil(frames);
        while blocks > 0 {
            let taken = blocks.min(PACKET_FRAMES.div_ceil(frames));
            self.add(offset, taken * bytes, taken * frames, None, true)?;
            (offset, blocks) = (offset.saturating_add((taken * bytes).into()), blocks - taken);
        }
        Ok(())
    }

    fn add_fragment(&mut self, at: u64, moof: Boxes<'_>, id: u32, defaults: &[Trex]) -> Result<()> {
        // Other tracks are walked too, because data without an offset follows theirs.
        let mut offset = at;
        for traf in moof.all(b"traf") {
            let header: Tfhd = traf.parse()?;
            let trex = defaults.iter().find(|trex| trex.track_id == header.track_id);
            let trex = trex.context("corrupt index: a fragment belongs to no track")?;
            let default_size = header.default_sample_size.unwrap_or(trex.default_sample_size);
            let duration = header.default_sample_duration.unwrap_or(trex.default_sample_duration);
            let flags = header.default_sample_flags.unwrap_or(trex.default_sample_flags);
            let implied_base = if header.default_base_is_moof { at } else { offset };
            let base = header.base_data_offset.unwrap_or(implied_base);
            offset = base;
            if let Some(start) = traf.parse_optional::<Tfdt>()?.filter(|_| header.track_id == id) {
                self.dts = start.base_media_decode_time.into();
            }
            for run in traf.all(b"trun") {
                let run: Trun = run.parse_self()?;
                ensure!(run.samples.len() <= MAX_SAMPLES, "corrupt index: too many samples");
                offset = run.data_offset.map_or(offset, |by| base.saturating_add_signed(by.into()));
                for sample in &run.samples {
                    let size = sample.size.unwrap_or(default_size);
                    if header.track_id == id {
                        let is_key = sample.flags.unwrap_or(flags) & NOT_A_KEY_FRAME == 0;
                        let duration = sample.duration.unwrap_or(duration);
                        self.add(offset, size, duration, sample.cts, is_key)?;
                    }
                    offset = offset.saturating_add(size.into());
                }
            }
        }
        Ok(())
    }

    fn add(
        &mut self,
        offset: u64,
        size: u32,
        duration: u32,
        cts_offset: Option<i64>,
        is_key: bool,
    ) -> Result<()> {
        // Some writers put negative composition offsets in the unsigned version of the box.
        let (dts, pts) = (self.dts, self.dts + i128::from(cts_offset.unwrap_or(0) as i32));
        self.dts += i128::from(duration);
        if let Some(last) = self.samples.last_mut().filter(|_| self.block.is_some())
            && (duration, last.dts + i128::from(last.duration)) == (1, dts)
            && (last.offset + u64::from(last.size) == offset && last.duration < PACKET_FRAMES)
            && (size < 1 << 10 && offset + u64::from(size) <= self.layout.file_length)
        {
            // A fragment may list each sample frame by itself.
            (last.size, last.duration) = (last.size + size, last.duration + 1);
            return Ok(());
        }
        self.listed += 1;
        ensure!(self.listed <= MAX_SAMPLES, "corrupt index: too many samples");
        let present = self.layout.file_length.saturating_sub(offset).min(size.into()) as u32;
        // Of a packet that is cut short, only whole blocks of sound can be decoded.
        let usable = match self.block {
            _ if size > MAX_SAMPLE_BYTES => 0,
            _ if present == size => size,
            Some((_, bytes)) => present - present % bytes,
            None => 0,
        };
        if usable < size {
            self.layout.is_damaged.set(true);
        }
        if usable > 0 {
            self.samples.push(Sample { offset, size: usable, dts, pts, duration, is_key });
        }
        Ok(())
    }
}

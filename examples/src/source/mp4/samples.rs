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

pub(super) fn list(layout: &Layout, trak: Boxes<'_>, table: Boxes<'_>) -> Result<Vec<Sample>> {
    let mut list = List { samples: Vec::new(), dts: 0, file_length: layout.file_length };
    list.add_table(table)?;
    if layout.is_fragmented() {
        let track_id = trak.parse::<Tkhd>()?.track_id;
        let defaults = layout.movie().child(b"mvex")?.all(b"trex").map(Boxes::parse_self);
        let defaults = defaults.collect::<Result<Vec<Trex>>>()?;
        for (position, fragment) in layout.fragments() {
            list.add_fragment(position, fragment, track_id, &defaults)?;
        }
    }
    Ok(list.samples)
}

struct List {
    samples: Vec<Sample>,
    /// The decoding time of the next sample.
    dts: i128,
    file_length: u64,
}

impl List {
    fn add_table(&mut self, table: Boxes<'_>) -> Result<()> {
        let mut sizes: Box<dyn Iterator<Item = u32>> = match table.parse::<Stsz>()?.samples {
            StszSamples::Identical { count, size } => Box::new(repeat_n(size, count as usize)),
            StszSamples::Different { sizes } => Box::new(sizes.into_iter()),
        };
        let durations = table.parse::<Stts>()?.entries.into_iter();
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
            for size in sizes.by_ref().take(count as usize) {
                let number = self.samples.len() as u32 + 1;
                let is_key = keys.as_ref().is_none_or(|k| k.entries.binary_search(&number).is_ok());
                let duration = durations.next().context("corrupt index: a sample has no time")?;
                self.add(offset, size, duration, cts_offsets.next(), is_key)?;
                offset += u64::from(size);
            }
        }
        ensure!(sizes.next().is_none(), "corrupt index: a sample is in no chunk");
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
        ensure!(self.samples.len() < MAX_SAMPLES, "corrupt index: too many samples");
        ensure!(size <= MAX_SAMPLE_BYTES, "corrupt index: a sample claims {size} bytes");
        ensure!(
            offset.saturating_add(size.into()) <= self.file_length,
            "the file is truncated: its index points past its end"
        );
        // Some writers put negative composition offsets in the unsigned version of the box.
        let pts = self.dts + i128::from(cts_offset.unwrap_or(0) as i32);
        self.samples.push(Sample { offset, size, dts: self.dts, pts, duration, is_key });
        self.dts += i128::from(duration);
        Ok(())
    }
}

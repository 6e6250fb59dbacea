//! Writes decoded pictures as YUV4MPEG2 and decoded sound as WAV.

use std::fs::File;
use std::io::{BufWriter, Write};

use anyhow::{Result, bail, ensure};
use hound::{SampleFormat, WavSpec, WavWriter};
use yuv::YuvRange;

use crate::codec::pixels::make_upright;
use crate::media::{Block, DisplayParams, PcmFormat, Picture, Size, VideoFormat};

/// A WAV file counts its bytes in 32 bits.
const MAX_WAV_SAMPLES: usize = (u32::MAX as usize - 100) / 2;

/// A file that takes pictures or blocks.
pub(crate) trait Writer: Send + 'static {
    type Item: Clone + Send + 'static;
    /// That of its stage.
    const NAME: &str;
    /// How many items may wait for the disk.
    const QUEUE: usize;

    fn write(&mut self, item: &Self::Item) -> Result<()>;

    /// Leaves the file complete.
    fn flush(&mut self) -> Result<()>;
}

/// Pictures are written upright. The first gives the header, as a stream may not say beforehand.
pub(crate) struct Y4m {
    file: BufWriter<File>,
    frame_rate: (u32, u32),
    size: Option<Size>,
}

impl Y4m {
    pub(crate) fn new(file: BufWriter<File>, format: &VideoFormat) -> Self {
        Self { file, frame_rate: format.frame_rate, size: None }
    }

    fn write_header(&mut self, size: Size, display: DisplayParams) -> Result<()> {
        let Size { width, height } = size.turned(display.quarter_turns);
        let aspect = Size { width: display.pixel_aspect.0, height: display.pixel_aspect.1 };
        let Size { width: across, height: down } = aspect.turned(display.quarter_turns);
        let (file, (frames, seconds)) = (&mut self.file, self.frame_rate);
        let range = if display.range == YuvRange::Full { "FULL" } else { "LIMITED" };
        write!(file, "YUV4MPEG2 W{width} H{height} F{frames}:{seconds} Ip A{across}:{down}")?;
        Ok(writeln!(file, " C420mpeg2 XCOLORRANGE={range}")?)
    }
}

impl Writer for Y4m {
    type Item = Picture;
    const NAME: &str = "dump-video";
    const QUEUE: usize = 2;

    fn write(&mut self, picture: &Picture) -> Result<()> {
        match self.size.replace(picture.size()) {
            None => self.write_header(picture.size(), picture.display)?,
            Some(size) if size == picture.size() => {}
            Some(_) => bail!("the picture size changes, and Y4M has only one"),
        }
        self.file.write_all(b"FRAME\n")?;
        let planes = &picture.planes;
        for (plane, shrink) in [(&planes.y, 1), (&planes.u, 2), (&planes.v, 2)] {
            if picture.display.is_upright() {
                self.file.write_all(plane)?;
            } else {
                let width = planes.width.div_ceil(shrink);
                self.file.write_all(&make_upright(plane.clone(), width, picture.display))?;
            }
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.file.flush()?)
    }
}

pub(crate) struct Wav(WavWriter<BufWriter<File>>);

impl Wav {
    pub(crate) fn new(file: BufWriter<File>, format: PcmFormat) -> Result<Self> {
        let spec = WavSpec {
            channels: format.channels,
            sample_rate: format.rate,
            bits_per_sample: 16,
            sample_format: SampleFormat::Int,
        };
        Ok(Self(WavWriter::new(file, spec)?))
    }
}

impl Writer for Wav {
    type Item = Block;
    const NAME: &str = "dump-audio";
    const QUEUE: usize = 256;

    fn write(&mut self, block: &Block) -> Result<()> {
        let samples = self.0.len() as usize + block.samples.len();
        ensure!(samples <= MAX_WAV_SAMPLES, "a WAV file cannot exceed 4 GiB");
        Ok(block.samples.iter().try_for_each(|&sample| self.0.write_sample(sample))?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

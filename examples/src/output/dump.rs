//! Writes decoded pictures as YUV4MPEG2 and decoded sound as WAV.

use std::fs::{self, File, Metadata};
use std::io::{BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, bail, ensure};
use hound::{SampleFormat, WavSpec, WavWriter};
use yuv::YuvRange;

use crate::media::{AudioFormat, Block, Picture, Size, VideoFormat};

/// A WAV file counts its bytes in 32 bits.
const MAX_WAV_SAMPLES: usize = (u32::MAX as usize - 100) / 2;

/// A file that takes pictures or blocks.
pub(crate) trait Writer: Send + 'static {
    type Item: Send + 'static;

    fn write(&mut self, item: &Self::Item) -> Result<()>;

    /// Leaves the file complete.
    fn flush(&mut self) -> Result<()>;
}

/// Creates a dump's file, unless `path` is another name for one of the files `in_use`.
pub(crate) fn create(path: &Path, in_use: &[Option<&Path>]) -> Result<BufWriter<File>> {
    let identity =
        |path| fs::metadata(path).ok().filter(Metadata::is_file).map(|m| (m.dev(), m.ino()));
    if let Some(target) = identity(path)
        && let Some(other) = in_use.iter().flatten().find(|other| identity(other) == Some(target))
    {
        bail!("that would overwrite {}", other.display());
    }
    Ok(BufWriter::new(File::create(path)?))
}

pub(crate) struct Y4m {
    file: BufWriter<File>,
    size: Size,
}

impl Y4m {
    pub(crate) fn new(mut file: BufWriter<File>, format: &VideoFormat) -> Result<Self> {
        let Size { width, height } = format.size;
        let ((frames, seconds), (across, down)) = (format.frame_rate, format.pixel_aspect);
        let range = if format.range == YuvRange::Full { "FULL" } else { "LIMITED" };
        write!(file, "YUV4MPEG2 W{width} H{height} F{frames}:{seconds} Ip A{across}:{down}")?;
        writeln!(file, " C420mpeg2 XCOLORRANGE={range}")?;
        Ok(Self { file, size: format.size })
    }
}

impl Writer for Y4m {
    type Item = Picture;

    fn write(&mut self, picture: &Picture) -> Result<()> {
        ensure!(picture.size() == self.size, "the picture size changes, and Y4M has only one");
        let planes = &picture.planes;
        for bytes in [b"FRAME\n".as_slice(), &planes.y, &planes.u, &planes.v] {
            self.file.write_all(bytes)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.file.flush()?)
    }
}

pub(crate) struct Wav(WavWriter<BufWriter<File>>);

impl Wav {
    pub(crate) fn new(file: BufWriter<File>, format: &AudioFormat) -> Result<Self> {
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

    fn write(&mut self, block: &Block) -> Result<()> {
        let samples = self.0.len() as usize + block.samples.len();
        ensure!(samples <= MAX_WAV_SAMPLES, "a WAV file cannot exceed 4 GiB");
        Ok(block.samples.iter().try_for_each(|&sample| self.0.write_sample(sample))?)
    }

    fn flush(&mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}

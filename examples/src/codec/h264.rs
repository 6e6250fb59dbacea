//! H.264 decoding.

use anyhow::{Context, Result, anyhow, ensure};
use h264_reader::nal::sps::{SeqParameterSet, VuiParameters};
use h264_reader::rbsp;
use rusty_h264_decoder::{DecodeError, Sps, au_is_idr};
use yuv::{YuvRange, YuvStandardMatrix};

use super::nal;
use super::reorder::Reorder;
use crate::media::{DisplayParams, Gap, Packet, Picture, Size, VideoFormat};

pub struct Decoder {
    inner: rusty_h264_decoder::Decoder,
    format: VideoFormat,
    /// Counts the key frames at which the stream resets its picture order count (POC).
    poc_resets: u64,
    reorder: Reorder,
    /// After an error, nothing is decoded until a key frame.
    is_broken: bool,
}

impl Decoder {
    pub fn new(format: &VideoFormat) -> Result<Self> {
        let (inner, reorder) = (start(format)?, Reorder::new(format.reorder_frames));
        Ok(Self { inner, format: format.clone(), poc_resets: 0, reorder, is_broken: false })
    }

    /// Decodes a packet, and gives the pictures whose turn has come. The last packet gives all.
    pub fn decode(&mut self, packet: &Packet) -> Result<Vec<Picture>> {
        if packet.gap == Some(Gap::Seek) {
            self.reorder.take_ready(None);
        }
        let decoded = self.prepare(packet);
        let decoded = decoded.and_then(|()| self.inner.decode(&packet.data).map_err(explain));
        // A picture that is cut out may fail: it can refer to one from before the cut.
        if let Some(pts) = packet.timing.pts {
            self.is_broken = decoded.is_err();
            if let Some(planes) = decoded.with_context(|| format!("bad video at {pts:.2?}"))? {
                let picture = Picture { pts, planes, display: self.format.display };
                self.reorder.push(picture, (self.poc_resets, self.inner.last_poc()));
            }
        }
        Ok(self.reorder.take_ready(packet.timing.next_dts))
    }

    /// At a key frame, takes in new parameters, and forgets what came before a gap or an error.
    fn prepare(&mut self, packet: &Packet) -> Result<()> {
        if !packet.is_key {
            ensure!(!self.is_broken, "it builds on a picture that could not be decoded");
            return Ok(());
        }
        let parameter_sets = nal::parameter_sets(&packet.data);
        let sps = nal::find_sps(&parameter_sets);
        if sps.is_some() && sps != nal::find_sps(&self.format.parameter_sets) {
            let quarter_turns = self.format.display.quarter_turns;
            self.format = format(parameter_sets)?;
            self.format.display.quarter_turns = quarter_turns;
        }
        let is_idr = au_is_idr(&packet.data);
        if self.is_broken || (packet.gap.is_some() && !is_idr) {
            self.inner = start(&self.format)?;
        }
        self.poc_resets += u64::from(is_idr || packet.gap.is_some());
        Ok(())
    }
}

fn start(format: &VideoFormat) -> Result<rusty_h264_decoder::Decoder> {
    let mut decoder = rusty_h264_decoder::Decoder::new();
    decoder.decode(&format.parameter_sets).map_err(explain)?;
    Ok(decoder)
}

/// Describes a stream from its parameter sets, or says why it cannot be decoded.
pub fn format(parameter_sets: Vec<u8>) -> Result<VideoFormat> {
    let sps = nal::find_sps(&parameter_sets).context("the H.264 parameters are missing")?;
    let sps = rbsp::decode_nal(sps).context("the H.264 parameters are corrupt")?;
    let coding = Sps::parse(&sps).map_err(explain)?;
    let size =
        Size { width: coding.display_width() as u32, height: coding.display_height() as u32 };

    // The decoder skips the part on display. Defaults will do if that part is malformed.
    let full_sps = SeqParameterSet::from_bits(rbsp::BitReader::new(&*sps)).ok();
    let VuiParameters {
        aspect_ratio_info, video_signal_type: signal, bitstream_restrictions, ..
    } = full_sps.and_then(|sps| sps.vui_parameters).unwrap_or_default();
    let (across, down) = aspect_ratio_info.and_then(|aspect| aspect.get()).unwrap_or((1, 1));
    let is_full_range = signal.as_ref().is_some_and(|signal| signal.video_full_range_flag);
    let matrix = signal.and_then(|signal| signal.colour_description);
    let display = DisplayParams {
        pixel_aspect: (across.into(), down.into()),
        quarter_turns: 0,
        matrix: match matrix.map(|colour| colour.matrix_coefficients) {
            Some(1) => YuvStandardMatrix::Bt709,
            Some(4) => YuvStandardMatrix::Fcc,
            Some(5 | 6) => YuvStandardMatrix::Bt601,
            Some(7) => YuvStandardMatrix::Smpte240,
            Some(9 | 10) => YuvStandardMatrix::Bt2020,
            // By convention, untagged video has the colours of television at its size.
            _ if size.width >= 1280 || size.height > 576 => YuvStandardMatrix::Bt709,
            _ => YuvStandardMatrix::Bt601,
        },
        range: if is_full_range { YuvRange::Full } else { YuvRange::Limited },
    };
    let reorder_frames = bitstream_restrictions.map_or(0, |r| r.max_num_reorder_frames as usize);
    Ok(VideoFormat { parameter_sets, size, display, reorder_frames, ..VideoFormat::default() })
}

fn explain(error: DecodeError) -> anyhow::Error {
    match error {
        DecodeError::Unsupported(what) => anyhow!("H.264 with {what} is not supported"),
        other => anyhow!("corrupt H.264: {other}"),
    }
}

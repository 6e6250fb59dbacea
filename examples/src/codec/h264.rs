//! H.264 decoding.

use anyhow::{Context, Result, anyhow};
use h264_reader::nal::sps::{SeqParameterSet, VuiParameters};
use h264_reader::rbsp;
use rusty_h264_common::nal::split_annex_b;
use rusty_h264_decoder::{DecodeError, Sps};
use yuv::{YuvRange, YuvStandardMatrix};

use super::reorder::Reorder;
use crate::media::{Packet, Picture, Size, VideoFormat};

const SEQUENCE_PARAMETER_SET: u8 = 7;

pub(crate) struct Decoder {
    inner: rusty_h264_decoder::Decoder,
    /// Counts the key frames at which the stream restarts its numbering of pictures.
    restarts: u64,
    reorder: Reorder,
}

impl Decoder {
    pub(crate) fn new(format: &VideoFormat) -> Result<Self> {
        let mut inner = rusty_h264_decoder::Decoder::new();
        inner.decode(&format.parameter_sets).map_err(explain)?;
        Ok(Self { inner, restarts: 0, reorder: Reorder::new(format.hidden_reordering) })
    }

    /// Decodes a packet, and gives the pictures whose turn has come. The last packet gives all.
    pub(crate) fn decode(&mut self, packet: &Packet) -> Result<Vec<Picture>> {
        let decoded = self.inner.decode(&packet.data).map_err(explain);
        self.restarts += u64::from(rusty_h264_decoder::au_is_idr(&packet.data));
        // A picture that is cut out may fail: it can refer to one from before the cut.
        if let Some(pts) = packet.timing.pts
            && let Some(planes) = decoded.with_context(|| format!("bad video at {pts:.2?}"))?
        {
            self.reorder.push(Picture { pts, planes }, (self.restarts, self.inner.last_poc()));
        }
        Ok(self.reorder.take_settled(packet.timing.next_dts))
    }
}

/// Describes a stream from its parameter sets, or says why it cannot be decoded.
pub(crate) fn format(parameter_sets: Vec<u8>) -> Result<VideoFormat> {
    let units = split_annex_b(&parameter_sets);
    let is_sps = |unit: &&[u8]| unit.first().is_some_and(|id| id & 0x1f == SEQUENCE_PARAMETER_SET);
    let sps = units.into_iter().find(is_sps).context("the H.264 parameters are missing")?;
    let sps = rbsp::decode_nal(sps).context("the H.264 parameters are corrupt")?;
    let coding = Sps::parse(&sps).map_err(explain)?;
    let size =
        Size { width: coding.display_width() as u32, height: coding.display_height() as u32 };

    // The decoder skips the part on display. Defaults will do if that part is malformed.
    let display = SeqParameterSet::from_bits(rbsp::BitReader::new(&*sps)).ok();
    let VuiParameters {
        aspect_ratio_info, video_signal_type: signal, bitstream_restrictions, ..
    } = display.and_then(|sps| sps.vui_parameters).unwrap_or_default();
    let (across, down) = aspect_ratio_info.and_then(|aspect| aspect.get()).unwrap_or((1, 1));
    let is_full_range = signal.as_ref().is_some_and(|signal| signal.video_full_range_flag);
    let matrix = signal.and_then(|signal| signal.colour_description);
    Ok(VideoFormat {
        size,
        pixel_aspect: (across.into(), down.into()),
        frame_rate: (30, 1),
        hidden_reordering: bitstream_restrictions.map_or(0, |r| r.max_num_reorder_frames as usize),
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
        parameter_sets,
    })
}

fn explain(error: DecodeError) -> anyhow::Error {
    match error {
        DecodeError::Unsupported(what) => anyhow!("H.264 with {what} is not supported"),
        other => anyhow!("corrupt H.264: {other}"),
    }
}

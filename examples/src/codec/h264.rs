//! H.264 decoding.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use h264_reader::nal::sps::{SeqParameterSet, VuiParameters};
use h264_reader::rbsp;
use rusty_h264_common::YuvFrame;
use rusty_h264_common::nal::emulation_unprevent;
use rusty_h264_decoder::{DecodeError, Pps, Sps, au_is_idr};
use yuv::{YuvRange, YuvStandardMatrix};

use super::conceal::Concealer;
use super::reorder::Reorder;
use super::slice::SliceHeader;
use super::{nal, unsupported};
use crate::media::{DisplayParams, Gap, Packet, Picture, Size, VideoFormat};

pub struct Decoder {
    inner: rusty_h264_decoder::Decoder,
    format: VideoFormat,
    /// Counts the key frames at which the stream resets its picture order count (POC).
    poc_resets: u64,
    reorder: Reorder,
    /// `None` until the stream has described itself.
    sps: Option<Sps>,
    concealer: Concealer,
    /// Whether a picture has failed since the last key frame. Until one has, gaps in the numbering
    /// are taken to be meant.
    is_damaged: bool,
    /// Why the last stand-in was needed.
    concealed: Option<anyhow::Error>,
    /// After parameters that cannot be used, nothing is decoded until a key frame.
    is_broken: bool,
}

impl Decoder {
    pub fn new(format: &VideoFormat) -> Result<Self> {
        Ok(Self {
            inner: start(format)?,
            format: format.clone(),
            poc_resets: 0,
            reorder: Reorder::new(format.reorder_frames),
            sps: parse_sps(format),
            concealer: Concealer::default(),
            is_damaged: false,
            concealed: None,
            is_broken: false,
        })
    }

    /// Decodes a packet, and gives the pictures whose turn has come. The last packet gives all.
    ///
    /// An earlier picture stands in for a damaged one. An error means that the packet's picture is
    /// lost altogether, and decoding can go on.
    pub fn decode(&mut self, packet: &Packet) -> Result<Vec<Picture>> {
        if packet.gap == Some(Gap::Seek) {
            self.reorder.take_ready(None);
        }
        let decoded = self.prepare(packet).and_then(|()| self.decode_or_conceal(packet));
        // A picture that is cut out may fail: it can refer to one from before the cut.
        if let Some(pts) = packet.timing.pts {
            match decoded.with_context(|| bad_video(pts)) {
                Ok(None) => {}
                Ok(Some(planes)) => {
                    let picture = Picture { pts, planes, display: self.format.display };
                    self.reorder.push(picture, (self.poc_resets, self.inner.last_poc()));
                }
                // No later call would give the pictures that are held.
                Err(why) if packet.timing.next_dts.is_none() => self.concealed = Some(why),
                Err(why) => return Err(why),
            }
        }
        Ok(self.reorder.take_ready(packet.timing.next_dts))
    }

    /// The damage that `decode` has hidden since this was last asked, if any.
    pub fn take_concealed(&mut self) -> Option<anyhow::Error> {
        self.concealed.take()
    }

    /// At a key frame, takes in new parameters, and forgets what came before a gap.
    fn prepare(&mut self, packet: &Packet) -> Result<()> {
        if !packet.is_key {
            ensure!(!self.is_broken, "it builds on a picture that could not be decoded");
            return Ok(());
        }
        let was_broken = std::mem::replace(&mut self.is_broken, true);
        let parameter_sets = nal::parameter_sets(&packet.data);
        let sps = nal::find_sps(&parameter_sets);
        if sps.is_some() && sps != nal::find_sps(&self.format.parameter_sets) {
            let DisplayParams { quarter_turns, is_mirrored, .. } = self.format.display;
            self.format = format(parameter_sets)?;
            self.format.display =
                DisplayParams { quarter_turns, is_mirrored, ..self.format.display };
            self.sps = parse_sps(&self.format);
        }
        let is_idr = au_is_idr(&packet.data);
        if was_broken || (packet.gap.is_some() && !is_idr) {
            (self.inner, self.concealer) = (start(&self.format)?, Concealer::default());
        }
        self.poc_resets += u64::from(is_idr || packet.gap.is_some());
        (self.is_broken, self.is_damaged) = (false, false);
        Ok(())
    }

    fn decode_or_conceal(
        &mut self,
        Packet { data, timing, .. }: &Packet,
    ) -> Result<Option<YuvFrame>> {
        let Self { inner, concealer, is_damaged, .. } = self;
        let Some((sps, header)) =
            self.sps.as_ref().and_then(|it| Some((it, SliceHeader::parse(data, it)?)))
        else {
            let is_lost =
                timing.pts.is_some() && (data.is_empty() || nal::first_slice(data).is_some());
            *is_damaged |= is_lost;
            ensure!(!is_lost, "corrupt H.264: the picture has no header");
            return inner.decode(data).map_err(corrupt);
        };
        if *is_damaged {
            concealer.fill_gap(inner, sps, header);
        }
        let mut decoded = inner.decode(data);
        if !matches!(decoded, Ok(Some(_))) {
            *is_damaged = true;
            if concealer.fill_gap(inner, sps, header) {
                decoded = inner.decode(data);
            }
        }
        let why = match decoded {
            Ok(Some(planes)) => {
                concealer.note(header, &planes);
                return Ok(Some(planes));
            }
            Ok(None) => anyhow!("corrupt H.264: a part of the picture is missing"),
            Err(why) => corrupt(why),
        };
        let Some(planes) = concealer.replace(inner, sps, header) else { return Err(why) };
        if let Some(pts) = timing.pts {
            self.concealed = Some(why.context(bad_video(pts)));
        }
        Ok(Some(planes))
    }
}

/// Refuses a stream whose first picture is a field. Its parameters only say that it may be.
pub(crate) fn check_first_picture(format: &VideoFormat, picture: &[u8]) -> Result<()> {
    let header = parse_sps(format).and_then(|sps| SliceHeader::parse(picture, &sps));
    ensure!(!header.is_some_and(|header| header.is_field), unsupported("H.264 with interlace"));
    Ok(())
}

fn parse_sps(format: &VideoFormat) -> Option<Sps> {
    Sps::parse(&rbsp::decode_nal(nal::find_sps(&format.parameter_sets)?).ok()?).ok()
}

fn bad_video(pts: Duration) -> String {
    format!("bad video at {pts:.2?}")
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

    // The decoder fails on these only within a picture, where that would pass for damage.
    ensure!(!coding.transform_bypass, unsupported("lossless H.264"));
    if let Some(pps) = nal::find_pps(&parameter_sets) {
        let pps = Pps::parse(&emulation_unprevent(&pps[1..])).map_err(explain)?;
        ensure!(pps.weighted_bipred_idc != 1, unsupported("H.264 with explicit B-frame weights"));
    }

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
        is_mirrored: false,
        matrix: match matrix.map(|colour| colour.matrix_coefficients) {
            Some(1) => YuvStandardMatrix::Bt709,
            Some(4) => YuvStandardMatrix::Fcc,
            Some(5 | 6) => YuvStandardMatrix::Bt601,
            Some(7) => YuvStandardMatrix::Smpte240,
            Some(9 | 10) => YuvStandardMatrix::Bt2020,
            _ => size.usual_matrix(),
        },
        range: if is_full_range { YuvRange::Full } else { YuvRange::Limited },
    };
    let reorder_frames = bitstream_restrictions.map_or(0, |r| r.max_num_reorder_frames as usize);
    Ok(VideoFormat { parameter_sets, size, display, reorder_frames, ..VideoFormat::default() })
}

fn explain(error: DecodeError) -> anyhow::Error {
    match error {
        DecodeError::Unsupported(what) => unsupported(format_args!("H.264 with {what}")),
        other => corrupt(other),
    }
}

fn corrupt(error: DecodeError) -> anyhow::Error {
    anyhow!("corrupt H.264: {error}")
}

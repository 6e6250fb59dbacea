//! Error concealment for H.264.
//!
//! The decoder gives up on a picture that is damaged or that refers to a missing one, so one fault
//! would cost the rest of its group. In the place of such a picture it is fed a *stand-in*, coded
//! here, which repeats an earlier picture.

use rusty_h264_common::{BitWriter, NalUnit, NalUnitType, YuvFrame};
use rusty_h264_decoder::{Decoder, Sps};

use super::slice::SliceHeader;

/// The stand-ins' own picture parameter set has the last id.
const PPS_ID: u32 = 255;
const P_SLICE: u32 = 5;
const I_SLICE: u32 = 7;
const I_PCM: u32 = 25;
const GREY: u8 = 128;
/// Copying every picture would slow down streams that are whole.
const SNAPSHOT_EVERY: u32 = 8;

#[derive(Default)]
pub(super) struct Concealer {
    /// The `frame_num` of the last reference picture.
    last_reference: Option<u32>,
    /// A recent picture, for a damaged key frame, which empties the decoder of all others.
    snapshot: Option<YuvFrame>,
    pictures: u32,
}

impl Concealer {
    /// Notes a picture that the decoder has given.
    pub(super) fn note(&mut self, header: SliceHeader, planes: &YuvFrame) {
        if header.is_reference {
            self.last_reference = Some(header.frame_num);
        }
        self.pictures = (self.pictures + 1) % SNAPSHOT_EVERY;
        if self.pictures == 1 {
            self.snapshot = Some(planes.clone());
        }
    }

    /// Stands in for the reference pictures that are missing before `next`, and tells whether any were.
    pub(super) fn fill_gap(&mut self, decoder: &mut Decoder, sps: &Sps, next: SliceHeader) -> bool {
        let is_due = |last: &u32| !next.is_idr && *last != next.frame_num;
        let Some(last) = self.last_reference.filter(is_due) else { return false };
        let wrap = |number: u32| number % (1 << sps.log2_max_frame_num);
        let missing = wrap(next.frame_num.wrapping_sub(last + 1));
        for back in (1..=missing.min(sps.max_num_ref_frames.clamp(1, 16))).rev() {
            // A B-picture needs a reference that is shown after it.
            let shift = if next.is_b && back == 1 { 3 } else { 1 - 2 * back as i32 };
            let header = SliceHeader {
                is_reference: true,
                frame_num: wrap(next.frame_num.wrapping_sub(back)),
                poc_lsb: next.poc_lsb.wrapping_add_signed(shift),
                ..next
            };
            self.replace(decoder, sps, header);
        }
        missing > 0
    }

    /// Decodes a stand-in for the picture with this header.
    pub(super) fn replace(
        &mut self,
        decoder: &mut Decoder,
        sps: &Sps,
        header: SliceHeader,
    ) -> Option<YuvFrame> {
        let mut decode = |unit: Vec<u8>| decode_after_error(decoder, &[pps(sps), unit].concat());
        let repeated = if header.is_idr { None } else { decode(skipped(sps, header)) };
        let planes = repeated.or_else(|| decode(raw(sps, header, self.snapshot.as_ref())))?;
        self.note(header, &planes);
        Some(planes)
    }
}

/// The decoder fails once more, as it drops a picture that it had left unfinished.
fn decode_after_error(decoder: &mut Decoder, picture: &[u8]) -> Option<YuvFrame> {
    decoder.decode(picture).or_else(|_| decoder.decode(picture)).ok()?
}

/// CAVLC, one reference, no weights, and the deblocking filter under each slice's control.
fn pps(sps: &Sps) -> Vec<u8> {
    let mut bits = BitWriter::new();
    bits.write_ue(PPS_ID);
    bits.write_ue(sps.seq_parameter_set_id);
    bits.write_bits(0, 2); // CABAC, bottom field order
    (0..3).for_each(|_| bits.write_ue(0)); // slice groups, lengths of the two lists
    bits.write_bits(0, 3); // weighted prediction
    (0..3).for_each(|_| bits.write_se(0)); // quantisers
    bits.write_bits(0b100, 3); // deblocking control, constrained intra, redundant pictures
    bits.rbsp_trailing_bits();
    NalUnit::new(3, NalUnitType::Pps, bits.into_bytes()).to_annex_b()
}

/// A picture whose macroblocks are all skipped, which makes it a copy of the last reference.
fn skipped(sps: &Sps, header: SliceHeader) -> Vec<u8> {
    let macroblocks = sps.pic_width_in_mbs * sps.pic_height_in_mbs;
    slice(sps, header, P_SLICE, |bits| bits.write_ue(macroblocks as u32))
}

/// A picture of uncompressed macroblocks. It is grey where `source` has nothing.
fn raw(sps: &Sps, header: SliceHeader, source: Option<&YuvFrame>) -> Vec<u8> {
    let empty = YuvFrame::black(0, 0);
    let YuvFrame { width, y, u, v, .. } = source.unwrap_or(&empty);
    slice(sps, header, I_SLICE, |bits| {
        for at in 0..sps.pic_width_in_mbs * sps.pic_height_in_mbs {
            let (across, down) = (at % sps.pic_width_in_mbs, at / sps.pic_width_in_mbs);
            bits.write_ue(I_PCM);
            bits.align_zero();
            for (plane, side, stride) in [(y, 16, *width), (u, 8, width / 2), (v, 8, width / 2)] {
                for at in 0..side * side {
                    let (column, row) = (across * side + at % side, down * side + at / side);
                    let sample = plane.get(row * stride + column).filter(|_| column < stride);
                    bits.write_bits(sample.copied().unwrap_or(GREY).into(), 8);
                }
            }
        }
    })
}

fn slice(sps: &Sps, header: SliceHeader, kind: u32, data: impl FnOnce(&mut BitWriter)) -> Vec<u8> {
    let mut bits = BitWriter::new();
    [0, kind, PPS_ID].into_iter().for_each(|number| bits.write_ue(number));
    bits.write_bits(header.frame_num, sps.log2_max_frame_num);
    if !sps.frame_mbs_only {
        bits.write_bit(false); // not a field
    }
    if header.is_idr {
        bits.write_ue(0); // its id
    }
    let poc_bits = sps.log2_max_pic_order_cnt_lsb;
    match sps.pic_order_cnt_type {
        0 => bits.write_bits(header.poc_lsb % (1 << poc_bits), poc_bits),
        1 if !sps.delta_pic_order_always_zero => bits.write_se(0),
        _ => {}
    }
    if kind == P_SLICE {
        bits.write_bits(0, 2); // the reference list is the default
    }
    if header.is_reference {
        bits.write_bits(0, if header.is_idr { 2 } else { 1 }); // so is the marking
    }
    bits.write_se(0); // the quantiser
    bits.write_ue(1); // no deblocking
    data(&mut bits);
    bits.rbsp_trailing_bits();
    let unit_type = if header.is_idr { NalUnitType::IdrSlice } else { NalUnitType::NonIdrSlice };
    NalUnit::new(header.is_reference.into(), unit_type, bits.into_bytes()).to_annex_b()
}

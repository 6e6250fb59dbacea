//! The start of an H.264 slice header, which says where a picture belongs among the others.

use rusty_h264_common::BitReader;
use rusty_h264_common::nal::emulation_unprevent;
use rusty_h264_decoder::Sps;

use super::nal;

/// More than these fields can take.
const HEAD_BYTES: usize = 32;

#[derive(Clone, Copy)]
pub(super) struct SliceHeader {
    pub(super) is_idr: bool,
    pub(super) is_reference: bool,
    pub(super) is_b: bool,
    pub(super) is_field: bool,
    /// Goes up by one after each reference picture.
    pub(super) frame_num: u32,
    /// The low bits of the picture order count (POC).
    pub(super) poc_lsb: u32,
}

impl SliceHeader {
    /// Reads that of a picture's first slice.
    pub(super) fn parse(picture: &[u8], sps: &Sps) -> Option<Self> {
        let slice = nal::first_slice(picture)?;
        let head = emulation_unprevent(&slice[1..slice.len().min(HEAD_BYTES)]);
        let mut bits = BitReader::new(&head);
        let (_first_macroblock, slice_type) = (bits.read_ue().ok()?, bits.read_ue().ok()?);
        let (_pps, frame_num) =
            (bits.read_ue().ok()?, bits.read_bits(sps.log2_max_frame_num).ok()?);
        let is_field = !sps.frame_mbs_only && bits.read_bit().ok()?;
        let is_idr = nal::unit_type(slice) == nal::IDR_SLICE;
        if is_idr {
            bits.read_ue().ok()?;
        }
        let poc_lsb = match sps.pic_order_cnt_type {
            0 => bits.read_bits(sps.log2_max_pic_order_cnt_lsb).ok()?,
            _ => 0,
        };
        let (is_reference, is_b) = (nal::is_reference(picture), slice_type % 5 == 1);
        (slice_type < 10).then_some(Self {
            is_idr,
            is_reference,
            is_b,
            is_field,
            frame_num,
            poc_lsb,
        })
    }
}

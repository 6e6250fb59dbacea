//! How a stream or a picture describes its colours. See [`super`] for the rules that are cited.

use ffmpeg_next::codec::Parameters;
use ffmpeg_next::color::{Primaries, Space, TransferCharacteristic};
use ffmpeg_next::{Frame, ffi};

/// A value that is not known here is unspecified.
pub(crate) struct Color {
    pub(crate) space: Space,
    pub(crate) is_full_range: bool,
    pub(crate) primaries: Primaries,
    pub(crate) transfer: TransferCharacteristic,
}

pub(crate) fn of_stream(parameters: &Parameters) -> Color {
    // SAFETY: it is live (L1), and each field is a C enum, which is read as a number (L5).
    Color::from(unsafe {
        let raw = parameters.as_ptr();
        [
            (&raw const (*raw).color_space).cast::<u32>().read(),
            (&raw const (*raw).color_range).cast::<u32>().read(),
            (&raw const (*raw).color_primaries).cast::<u32>().read(),
            (&raw const (*raw).color_trc).cast::<u32>().read(),
        ]
    })
}

pub(crate) fn of_picture(picture: &Frame) -> Color {
    // SAFETY: it is live (L1), and each field is a C enum, which is read as a number (L5).
    Color::from(unsafe {
        let raw = picture.as_ptr();
        [
            (&raw const (*raw).colorspace).cast::<u32>().read(),
            (&raw const (*raw).color_range).cast::<u32>().read(),
            (&raw const (*raw).color_primaries).cast::<u32>().read(),
            (&raw const (*raw).color_trc).cast::<u32>().read(),
        ]
    })
}

impl From<[u32; 4]> for Color {
    fn from([space, range, primaries, transfer]: [u32; 4]) -> Color {
        let spaces = {
            use Space::*;
            [RGB, BT709, BT470BG, SMPTE170M, BT2020NCL, BT2020CL]
        };
        let all_primaries = {
            use Primaries::*;
            [
                BT709, BT470M, BT470BG, SMPTE170M, SMPTE240M, Film, BT2020, SMPTE428, SMPTE431,
                SMPTE432, EBU3213,
            ]
        };
        let transfers = {
            use TransferCharacteristic::*;
            [
                BT709,
                GAMMA22,
                GAMMA28,
                SMPTE170M,
                SMPTE240M,
                Linear,
                Log,
                LogSqrt,
                IEC61966_2_4,
                BT1361_ECG,
                IEC61966_2_1,
                BT2020_10,
                BT2020_12,
                SMPTE2084,
                SMPTE428,
                ARIB_STD_B67,
            ]
        };
        Color {
            space: (spaces.into_iter())
                .find(|&it| ffi::AVColorSpace::from(it) as u32 == space)
                .unwrap_or(Space::Unspecified),
            is_full_range: range == ffi::AVColorRange::AVCOL_RANGE_JPEG as u32,
            primaries: (all_primaries.into_iter())
                .find(|&it| ffi::AVColorPrimaries::from(it) as u32 == primaries)
                .unwrap_or(Primaries::Unspecified),
            transfer: (transfers.into_iter())
                .find(|&it| ffi::AVColorTransferCharacteristic::from(it) as u32 == transfer)
                .unwrap_or(TransferCharacteristic::Unspecified),
        }
    }
}

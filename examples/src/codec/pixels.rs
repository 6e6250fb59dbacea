//! Colour conversion and scaling.

use anyhow::Result;
use bytemuck::{cast_slice, cast_slice_mut};
use fast_image_resize::images::{Image, ImageRef};
use fast_image_resize::{FilterType, PixelType, ResizeAlg, ResizeOptions, Resizer};
use yuv::{YuvPlanarImage, YuvRange, YuvStandardMatrix};

use crate::media::{Frame, Picture, Size, VideoFormat};

pub(crate) struct Scaler {
    matrix: YuvStandardMatrix,
    range: YuvRange,
    shape: Size,
    resizer: Resizer,
}

impl Scaler {
    pub(crate) fn new(format: &VideoFormat) -> Self {
        let VideoFormat { matrix, range, .. } = *format;
        Self { matrix, range, shape: format.display_size(), resizer: Resizer::new() }
    }

    /// Makes the largest undistorted frame that fits in `bounds`.
    pub(crate) fn scale(&mut self, picture: &Picture, bounds: Size) -> Result<Frame> {
        let (coded, size) = (picture.size(), self.shape.fit(bounds));
        let mut pixels = self.to_rgb(picture)?;
        if size != coded {
            let from =
                ImageRef::new(coded.width, coded.height, cast_slice(&pixels), PixelType::U8x4)?;
            let mut scaled = vec![0_u32; size.area()];
            let bytes = cast_slice_mut(&mut scaled);
            let mut to = Image::from_slice_u8(size.width, size.height, bytes, PixelType::U8x4)?;
            let bilinear = ResizeAlg::Convolution(FilterType::Bilinear);
            let options = ResizeOptions::new().resize_alg(bilinear).use_alpha(false);
            self.resizer.resize(&from, &mut to, &options)?;
            pixels = scaled;
        }
        Ok(Frame { size, pixels })
    }

    fn to_rgb(&self, picture: &Picture) -> Result<Vec<u32>> {
        let Size { width, height } = picture.size();
        let planes = YuvPlanarImage {
            y_plane: &picture.planes.y,
            y_stride: width,
            u_plane: &picture.planes.u,
            u_stride: width / 2,
            v_plane: &picture.planes.v,
            v_stride: width / 2,
            width,
            height,
        };
        let mut pixels = vec![0_u32; picture.size().area()];
        yuv::yuv420_to_bgra(
            &planes,
            cast_slice_mut(&mut pixels),
            width * 4,
            self.range,
            self.matrix,
        )?;
        Ok(pixels)
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use rusty_h264_common::YuvFrame;

    use super::*;

    /// Scales a plain 16x16 picture of pixels twice as wide as high, and compares its colour.
    fn check(matrix: YuvStandardMatrix, range: YuvRange, [y, u, v]: [u8; 3], rgb: [u8; 3]) {
        let format = VideoFormat {
            parameter_sets: Vec::new(),
            size: Size { width: 16, height: 16 },
            pixel_aspect: (2, 1),
            frame_rate: (30, 1),
            hidden_reordering: 0,
            matrix,
            range,
        };
        let planes =
            YuvFrame { width: 16, height: 16, y: vec![y; 256], u: vec![u; 64], v: vec![v; 64] };
        let picture = Picture { pts: Duration::ZERO, planes };
        let frame = Scaler::new(&format).scale(&picture, Size { width: 40, height: 40 }).unwrap();

        assert_eq!((frame.size, frame.pixels.len()), (Size { width: 40, height: 20 }, 800));
        for [_, got @ ..] in frame.pixels.iter().map(|pixel| pixel.to_be_bytes()) {
            assert!(got.iter().zip(rgb).all(|(a, b)| a.abs_diff(b) <= 2), "{got:?} is not {rgb:?}");
        }
    }

    #[test]
    fn colour_follows_the_matrix_and_the_range() {
        let three_quarters_red = [191, 0, 0];
        check(YuvStandardMatrix::Bt601, YuvRange::Limited, [65, 100, 212], three_quarters_red);
        check(YuvStandardMatrix::Bt709, YuvRange::Limited, [51, 109, 212], three_quarters_red);
        check(YuvStandardMatrix::Bt601, YuvRange::Full, [57, 96, 224], three_quarters_red);
    }
}

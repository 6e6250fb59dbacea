use std::fmt;

use cool_jazz::Result;
use ffmpeg_next::format::Pixel;
use ffmpeg_next::frame::Video;

use crate::error::attempt;
use crate::format::DisplayParams;
use crate::sys::{color, frame};

/// A decoded picture. Its clones share the pixels.
pub struct Picture {
    pub(crate) frame: Video,
    pub(crate) display: DisplayParams,
}

impl Picture {
    /// Copies the planes of an 8-bit 4:2:0 picture, whose rows have no padding.
    ///
    /// # Errors
    /// If the planes are not of that size.
    pub fn new(width: u32, height: u32, planes: [&[u8]; 3]) -> Result<Picture> {
        let sizes = plane_sizes(width, height);
        if planes.map(<[u8]>::len) != sizes.map(|(width, height)| width * height) {
            return Err(format!("the planes are not those of a {width}x{height} picture").into());
        }
        let mut frame = Video::empty();
        frame.set_format(Pixel::YUV420P);
        frame.set_width(width);
        frame.set_height(height);
        attempt("cannot make a picture", || frame::allocate(&mut frame))?;
        for (index, (plane, (width, _))) in planes.into_iter().zip(sizes).enumerate() {
            let stride = frame.stride(index);
            for (to, from) in frame.data_mut(index).chunks_mut(stride).zip(plane.chunks(width)) {
                to[..width].copy_from_slice(from);
            }
        }
        Ok(Picture { frame, display: DisplayParams::default() })
    }

    /// As coded, before any turn.
    pub fn width(&self) -> u32 {
        self.frame.width()
    }

    /// As coded, before any turn.
    pub fn height(&self) -> u32 {
        self.frame.height()
    }

    /// How it is meant to be shown.
    pub fn display(&self) -> DisplayParams {
        self.display
    }

    /// The rows of its Y, U and V from the top, a byte for each sample, if it is 8-bit 4:2:0. What a
    /// [`Scaler`](crate::Scaler) sends always is.
    pub fn planes(&self) -> Option<[impl ExactSizeIterator<Item = &[u8]>; 3]> {
        let rows = |index| frame::yuv420_rows(&self.frame, index);
        frame::is_yuv420(&self.frame).then(|| [0, 1, 2].map(rows))
    }
}

impl Clone for Picture {
    fn clone(&self) -> Picture {
        Picture { frame: frame::share(&self.frame).into(), display: self.display }
    }
}

impl fmt::Debug for Picture {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Picture({}x{} {:?})", self.width(), self.height(), self.frame.format())
    }
}

fn plane_sizes(width: u32, height: u32) -> [(usize, usize); 3] {
    [1, 2, 2].map(|step| (width.div_ceil(step) as usize, height.div_ceil(step) as usize))
}

/// Whether its samples have the full range. The old JPEG formats imply that.
pub(crate) fn is_full_range(picture: &Video) -> bool {
    use Pixel::{YUVJ420P, YUVJ422P, YUVJ440P, YUVJ444P};
    color::of_picture(picture).is_full_range
        || matches!(picture.format(), YUVJ420P | YUVJ422P | YUVJ440P | YUVJ444P)
}

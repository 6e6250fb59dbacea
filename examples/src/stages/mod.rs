//! The player's stages, one a file.

pub(crate) mod control;
pub(crate) mod decode_audio;
pub(crate) mod decode_video;
pub(crate) mod defragment;
pub(crate) mod dump;
#[cfg(feature = "libav")]
pub(crate) mod libav;
pub(crate) mod mix;
pub(crate) mod play;
pub(crate) mod present;
pub(crate) mod read;
pub(crate) mod receive;
pub(crate) mod resample;
pub(crate) mod status;

/// For the policies that use priorities. Under overload, sound is the last to suffer.
pub(crate) mod priority {
    pub(crate) const PLAY: i32 = 3;
    pub(crate) const PRESENT: i32 = 2;
    pub(crate) const SOUND: i32 = 1;
    pub(crate) const PICTURES: i32 = 0;
    pub(crate) const LOAD: i32 = -1;

    /// For the policies that use weights. It is far above the load's 1.
    pub(crate) fn weight(priority: i32) -> u32 {
        64 << priority
    }
}

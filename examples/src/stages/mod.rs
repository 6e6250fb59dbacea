//! The handlers, one a file. Their mailboxes are the pipeline's buffers.

pub(crate) mod adapt;
pub(crate) mod control;
pub(crate) mod decode_audio;
pub(crate) mod decode_video;
pub(crate) mod defragment;
pub(crate) mod dump;
pub(crate) mod mix;
pub(crate) mod play;
pub(crate) mod present;
pub(crate) mod read;
pub(crate) mod receive;
pub(crate) mod resample;
pub(crate) mod scale;
pub(crate) mod status;

use cool_jazz::Flow;

/// For the policies that use priorities. Under overload, sound is the last to suffer.
pub(crate) mod priority {
    pub(crate) const PLAY: i32 = 3;
    pub(crate) const PRESENT: i32 = 2;
    pub(crate) const SOUND: i32 = 1;
    pub(crate) const PICTURES: i32 = 0;
    pub(crate) const LOAD: i32 = -1;
}

/// What the first stage of a track puts on its messages, and the later stages inherit.
#[derive(Clone, Copy)]
pub(crate) struct TrackKind {
    pub(crate) label: &'static str,
    pub(crate) priority: i32,
}

pub(crate) const VIDEO: TrackKind = TrackKind { label: "video", priority: priority::PICTURES };
pub(crate) const AUDIO: TrackKind = TrackKind { label: "audio", priority: priority::SOUND };

/// A stage stops quietly once the next has ended. If that one failed, its own error is reported, and
/// if the user closed the window, there is no error.
fn continue_if(next_is_open: bool) -> Flow {
    if next_is_open { Flow::Continue } else { Flow::Stop }
}

//! The handlers, one a file. Their mailboxes are the pipeline's only buffers.

pub(crate) mod decode_audio;
pub(crate) mod decode_video;
pub(crate) mod dump;
pub(crate) mod play;
pub(crate) mod present;
pub(crate) mod read;
pub(crate) mod scale;

use cool_jazz::Flow;

/// A stage stops quietly once the next has ended, so that only the cause is reported.
fn go_on_if(next_is_open: bool) -> Flow {
    if next_is_open { Flow::Continue } else { Flow::Stop }
}

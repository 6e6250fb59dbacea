//! RTP (RFC 3550), as plain code that is told the time.

mod aac;
mod h264;
pub(crate) mod jitter;
pub(crate) mod receiver;
pub(crate) mod sdp;
mod sequence;
pub(crate) mod timeline;

use std::time::Duration;

use self::sdp::Payload;

/// How often the sender has restarted, and the sequence number without its wrapping.
pub(crate) type Number = (u64, i64);

/// The payload of one datagram.
pub(crate) struct Fragment {
    pub(crate) number: Number,
    pub(crate) timestamp: u32,
    pub(crate) pts: Duration,
    /// The marker bit: for video, whether a picture ends with it.
    pub(crate) has_marker: bool,
    pub(crate) payload: Vec<u8>,
}

/// What a decoder takes at a time.
#[derive(Debug, PartialEq)]
pub(crate) struct AccessUnit {
    pub(crate) data: Vec<u8>,
    pub(crate) pts: Duration,
    pub(crate) follows_loss: bool,
}

/// Makes fragments, which come in order, into access units.
pub(crate) trait Depayloader: Send {
    /// Gives the units that are now whole, or `None` if the fragment is malformed.
    fn push(&mut self, fragment: Fragment) -> Option<Vec<AccessUnit>>;

    /// Takes note that something is missing before the next fragment.
    fn mark_loss(&mut self) {}
}

pub(crate) fn depayloader(payload: Payload) -> Box<dyn Depayloader> {
    match payload {
        Payload::H264 => Box::new(h264::H264Depayloader::default()),
        Payload::Aac { period } => Box::new(aac::AacDepayloader::new(period)),
        Payload::Samples { frame_bytes } => Box::new(PcmDepayloader { frame_bytes }),
    }
}

struct PcmDepayloader {
    frame_bytes: usize,
}

impl Depayloader for PcmDepayloader {
    fn push(&mut self, Fragment { payload, pts, .. }: Fragment) -> Option<Vec<AccessUnit>> {
        let is_whole = !payload.is_empty() && payload.len().is_multiple_of(self.frame_bytes);
        is_whole.then(|| vec![AccessUnit { data: payload, pts, follows_loss: false }])
    }
}

#[cfg(test)]
fn fragment(timestamp: u32, has_marker: bool, payload: &[u8]) -> Fragment {
    let pts = Duration::from_secs(timestamp.into());
    Fragment { number: (0, 0), timestamp, pts, has_marker, payload: payload.to_vec() }
}

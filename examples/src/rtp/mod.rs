//! RTP (RFC 3550), as plain code that is told the time.

mod aac;
mod h264;
pub(crate) mod sdp;
pub(crate) mod sequence;
pub(crate) mod timeline;

use std::time::Duration;

use self::sdp::Payload;

/// The payload of one datagram.
pub(crate) struct Fragment {
    /// How often the sender has restarted, and the sequence number without its wrapping.
    pub(crate) number: (u64, i64),
    pub(crate) timestamp: u32,
    pub(crate) pts: Duration,
    /// For video, whether a picture ends with it.
    pub(crate) is_marked: bool,
    pub(crate) payload: Vec<u8>,
}

/// What a decoder takes at a time.
#[derive(Debug, PartialEq)]
pub(crate) struct Unit {
    pub(crate) data: Vec<u8>,
    pub(crate) pts: Duration,
    pub(crate) follows_loss: bool,
}

/// Makes fragments, which come in order, into units.
pub(crate) trait Assembler: Send {
    /// Gives the units that are now whole, or `None` if the fragment is malformed.
    fn push(&mut self, fragment: Fragment) -> Option<Vec<Unit>>;

    /// Takes note that something is missing before the next fragment.
    fn lose(&mut self) {}
}

pub(crate) fn assembler(payload: Payload) -> Box<dyn Assembler> {
    match payload {
        Payload::H264 => Box::new(h264::Pictures::default()),
        Payload::Aac { period } => Box::new(aac::Frames::new(period)),
        Payload::Samples { frame_bytes } => Box::new(Samples { frame_bytes }),
    }
}

struct Samples {
    frame_bytes: usize,
}

impl Assembler for Samples {
    fn push(&mut self, Fragment { payload, pts, .. }: Fragment) -> Option<Vec<Unit>> {
        let is_whole = !payload.is_empty() && payload.len().is_multiple_of(self.frame_bytes);
        is_whole.then(|| vec![Unit { data: payload, pts, follows_loss: false }])
    }
}

#[cfg(test)]
fn fragment(timestamp: u32, is_marked: bool, payload: &[u8]) -> Fragment {
    let pts = Duration::from_secs(timestamp.into());
    Fragment { number: (0, 0), timestamp, pts, is_marked, payload: payload.to_vec() }
}

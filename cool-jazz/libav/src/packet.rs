use std::fmt;
use std::sync::Arc;

use cool_jazz_pipeline::Item;
use ffmpeg_next::Rational;

use crate::time::{item_time, nanos, to_nanos};

/// A coded picture, or a coded stretch of sound. Its clones share the bytes.
///
/// Its item's timestamp is its decoding time. If you change that, its presentation time moves by as much.
#[derive(Clone)]
pub struct Packet {
    /// Its times are in nanoseconds.
    coded: Arc<ffmpeg_next::Packet>,
    /// The timestamp that it was first sent with.
    time: i64,
    /// Which of a muxer's tracks it is on.
    pub(crate) track: usize,
}

impl Packet {
    /// Its bytes, as its container or encoder gave them.
    pub fn data(&self) -> &[u8] {
        self.coded.data().unwrap_or_default()
    }

    /// Whether decoding can start here.
    pub fn is_key(&self) -> bool {
        self.coded.is_key()
    }

    /// The times of `coded`, and its decoding `time`, are in nanoseconds.
    pub(crate) fn item(coded: ffmpeg_next::Packet, time: i64) -> Item<Packet> {
        let time = item_time(time);
        Item::new(time, Packet { coded: Arc::new(coded), time: nanos(time), track: 0 })
    }

    pub(crate) fn on_track(self, track: usize) -> Packet {
        Packet { track, ..self }
    }

    /// libav's packet, with its times moved to suit the timestamp `time`.
    pub(crate) fn at(self, time: i64) -> ffmpeg_next::Packet {
        let mut coded = Arc::unwrap_or_clone(self.coded);
        shift(&mut coded, time - self.time);
        coded
    }
}

impl fmt::Debug for Packet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (bytes, is_key) = (self.data().len(), self.is_key());
        f.debug_struct("Packet").field("bytes", &bytes).field("is_key", &is_key).finish()
    }
}

pub(crate) fn shift(packet: &mut ffmpeg_next::Packet, by: i64) {
    packet.set_pts(packet.pts().map(|it| it + by));
    packet.set_dts(packet.dts().map(|it| it + by));
}

pub(crate) fn convert_to_nanos(packet: &mut ffmpeg_next::Packet, time_base: Rational) {
    packet.set_pts(packet.pts().map(|it| to_nanos(it, time_base)));
    packet.set_dts(packet.dts().map(|it| to_nanos(it, time_base)));
    packet.set_duration(to_nanos(packet.duration(), time_base).max(0));
}

use std::time::Duration;

/// A value with its timestamp.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Item<T> {
    /// Its position in the stream. For a coded picture that is its decoding time.
    pub time: Duration,
    /// A frame, a packet, a block of samples or anything else.
    pub value: T,
}

impl<T> Item<T> {
    /// The item for `value` at `time`.
    pub fn new(time: Duration, value: T) -> Item<T> {
        Item { time, value }
    }
}

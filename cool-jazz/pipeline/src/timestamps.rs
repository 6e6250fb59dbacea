//! Mends the timestamps of a stored track, so that one bad one neither stalls it nor rushes it.

use std::time::Duration;

use crate::item::Item;

/// A timestamp that is further from those before is believed only if the next one agrees.
pub(crate) const MAX_JUMP: Duration = Duration::from_secs(2);
/// The last item has none after it, and is believed up to this unless its track is sparse.
const MAX_LAST_JUMP: Duration = Duration::from_secs(60);

pub(crate) struct Timestamps<T> {
    last: Option<Duration>,
    step: Duration,
    /// What is added since they began again from an earlier time.
    offset: Duration,
    suspect: Option<Item<T>>,
    /// Whether its last step was no jump.
    is_dense: bool,
}

/// An item, and whether its timestamp was bad.
pub(crate) type Checked<T> = Option<(Item<T>, bool)>;

impl<T> Timestamps<T> {
    pub(crate) fn new() -> Timestamps<T> {
        Timestamps {
            last: None,
            step: Duration::ZERO,
            offset: Duration::ZERO,
            suspect: None,
            is_dense: false,
        }
    }

    /// Gives the item that was held back, if any, now that the next is known to be at `next`. `reached` is
    /// the latest timestamp of any track of the source.
    pub(crate) fn judge(&mut self, next: Option<Duration>, reached: Duration) -> Checked<T> {
        let mut item = self.suspect.take()?;
        let in_line = self.last.map_or(reached, |last| last + self.step);
        let next = next.map(|next| next.saturating_add(self.offset));
        let is_bad = match next {
            _ if item.time < in_line => true,
            Some(next) => next.saturating_add(MAX_JUMP) < item.time,
            None => self.is_dense && item.time.saturating_sub(reached) > MAX_LAST_JUMP,
        };
        if item.time < in_line && next.is_some_and(|next| next + MAX_JUMP < in_line) {
            self.offset += in_line - item.time;
        }
        if is_bad {
            item.time = in_line;
        }
        (self.last, self.is_dense) = (Some(item.time), is_bad);
        Some((item, is_bad))
    }

    /// Gives `item` back, unless it is held until the next.
    pub(crate) fn check(&mut self, mut item: Item<T>, reached: Duration) -> Checked<T> {
        item.time = item.time.saturating_add(self.offset);
        let back = self.last.unwrap_or_default().saturating_sub(item.time);
        if back.max(item.time.saturating_sub(reached)) > MAX_JUMP {
            self.suspect = Some(item);
            return None;
        }
        self.step = self.last.map_or(Duration::ZERO, |last| item.time.saturating_sub(last));
        self.is_dense = self.last.replace(item.time).is_some();
        Some((item, false))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In tenths of a second.
    #[track_caller]
    fn check(given: &[u32], expected: &[u32], bad: usize) {
        let (mut timestamps, mut found) = (Timestamps::new(), Vec::<(Item<()>, bool)>::new());
        let tenths = |it: &u32| Duration::from_millis(100) * *it;
        for time in given.iter().map(tenths).map(Some).chain([None]) {
            let reached = |found: &[(Item<()>, bool)]| {
                found.iter().map(|it| it.0.time).max().unwrap_or_default()
            };
            found.extend(timestamps.judge(time, reached(&found)));
            found.extend(
                time.and_then(|time| timestamps.check(Item::new(time, ()), reached(&found))),
            );
        }
        assert_eq!(
            Vec::from_iter(found.iter().map(|it| it.0.time)),
            Vec::from_iter(expected.iter().map(tenths))
        );
        assert_eq!(found.iter().filter(|it| it.1).count(), bad);
    }

    #[test]
    fn small_steps_either_way_and_real_gaps_are_kept() {
        check(&[0, 3, 1, 2, 6], &[0, 3, 1, 2, 6], 0);
        check(&[0, 1, 9000, 9001], &[0, 1, 9000, 9001], 0);
        check(&[300, 600, 9000], &[300, 600, 9000], 0);
        check(&[9000], &[9000], 0);
    }

    #[test]
    fn a_stray_timestamp_is_put_in_line() {
        check(&[0, 1, 90_000, 3, 4], &[0, 1, 2, 3, 4], 1);
        check(&[50, 51, 0, 53], &[50, 51, 52, 53], 1);
        check(&[90_000, 1, 2], &[0, 1, 2], 1);
        check(&[0, 1, 90_000], &[0, 1, 2], 1);
    }

    #[test]
    fn timestamps_that_begin_again_go_on_from_where_they_were() {
        check(&[50, 51, 0, 1, 2], &[50, 51, 52, 53, 54], 1);
    }
}

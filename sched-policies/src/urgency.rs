use crate::Time;

/// The rank that a policy gives a constraint. It orders waiters, and is what threads inherit.
///
/// The higher *band* wins, then the higher *level*, then the lower *key*. There is no `Ord`,
/// because "less" would be ambiguous: use [`outranks`](Urgency::outranks).
///
/// ```
/// # use sched_policies::{Time, Urgency};
/// let soon = Urgency::level(0).due(Some(Time::from_nanos(10)));
/// assert!(soon.outranks(Urgency::level(0)));
/// assert!(Urgency::level(1).outranks(soon));
/// ```
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Urgency {
    /// Band and level, inverted so that the most urgent sorts first, like the key.
    class: u64,
    key: u64,
}

impl Urgency {
    /// An urgency in band 0 at `level`, with the last key.
    #[inline]
    pub const fn level(level: i32) -> Urgency {
        let unsigned = level.cast_unsigned() ^ (1 << 31);
        Urgency { class: !(unsigned as u64), key: u64::MAX }
    }

    /// Sets the band, which counts before the level.
    #[inline]
    #[must_use]
    pub const fn band(self, band: u8) -> Urgency {
        Urgency { class: (self.class | (0xff << 32)) ^ ((band as u64) << 32), ..self }
    }

    /// Sets the key. Within a level, the lower key is more urgent.
    #[inline]
    #[must_use]
    pub const fn key(self, key: u64) -> Urgency {
        Urgency { key, ..self }
    }

    /// Uses a deadline as the key. Having none sorts last.
    #[inline]
    #[must_use]
    pub fn due(self, deadline: Option<Time>) -> Urgency {
        self.key(deadline.unwrap_or(Time::NEVER).as_nanos())
    }

    /// The band, the level and the key.
    #[inline]
    pub const fn parts(self) -> (u8, i32, u64) {
        ((!self.class >> 32) as u8, (!self.class as u32 ^ (1 << 31)).cast_signed(), self.key)
    }

    /// Whether this is strictly more urgent than `other`.
    #[inline]
    pub fn outranks(self, other: Urgency) -> bool {
        self.sort_key() < other.sort_key()
    }

    /// Sorts the most urgent first.
    #[doc(hidden)]
    #[inline]
    pub fn sort_key(self) -> (u64, u64) {
        (self.class, self.key)
    }

    pub(crate) fn from_sort_key((class, key): (u64, u64)) -> Urgency {
        Urgency { class, key }
    }

    #[inline]
    pub(crate) fn has_key(self) -> bool {
        self.key != u64::MAX
    }
}

impl std::fmt::Debug for Urgency {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (band, level, key) = self.parts();
        match self.has_key() {
            true => write!(f, "{band}/{level}/{key}"),
            false => write!(f, "{band}/{level}/-"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn band_then_level_then_key() {
        let falling = [
            Urgency::level(i32::MIN).band(2),
            Urgency::level(i32::MAX).band(3).band(1),
            Urgency::level(i32::MAX),
            Urgency::level(0).key(0),
            Urgency::level(0).key(1),
            Urgency::level(0),
            Urgency::level(-1).key(0),
            Urgency::level(i32::MIN),
        ];
        for (i, a) in falling.iter().enumerate() {
            for (j, b) in falling.iter().enumerate() {
                assert_eq!(a.outranks(*b), i < j, "{a:?} against {b:?}");
            }
        }
        assert_eq!(format!("{:?}", Urgency::level(-3).band(2).key(7)), "2/-3/7");
    }
}

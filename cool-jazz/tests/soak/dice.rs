use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

/// Random choices that follow from a seed.
pub(crate) struct Dice(u64);

impl Dice {
    pub(crate) fn new(seed: u64) -> Dice {
        Dice(seed)
    }

    pub(crate) fn roll(&mut self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.0.hash(&mut hasher);
        self.0 = hasher.finish();
        self.0
    }

    pub(crate) fn split(&mut self) -> Dice {
        Dice(!self.roll())
    }

    pub(crate) fn below(&mut self, limit: usize) -> usize {
        self.roll() as usize % limit
    }

    pub(crate) fn one_in(&mut self, odds: usize) -> bool {
        self.below(odds) == 0
    }

    pub(crate) fn pick<'a, T>(&mut self, choices: &'a [T]) -> &'a T {
        &choices[self.below(choices.len())]
    }

    pub(crate) fn micros(&mut self, limit: usize) -> Duration {
        Duration::from_micros(self.below(limit) as u64)
    }

    pub(crate) fn priority(&mut self) -> i32 {
        self.below(4) as i32 - 1
    }
}

//! Holds the items of several inputs until all have got as far.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

pub(crate) struct Aligner<T> {
    held: BTreeMap<Duration, Group<T>>,
    /// The last timestamp of each input that has not ended, and the same in order of time.
    positions: BTreeMap<usize, Option<Duration>>,
    by_position: BTreeSet<(Option<Duration>, usize)>,
}

/// The items that have one timestamp.
struct Group<T> {
    /// The clock's position when the first came.
    arrived: Duration,
    values: Vec<(usize, T)>,
}

impl<T> Aligner<T> {
    pub(crate) fn new(inputs: impl IntoIterator<Item = usize>) -> Aligner<T> {
        let mut aligner = Aligner {
            held: BTreeMap::new(),
            positions: BTreeMap::new(),
            by_position: BTreeSet::new(),
        };
        inputs.into_iter().for_each(|input| aligner.add(input));
        aligner
    }

    pub(crate) fn add(&mut self, input: usize) {
        self.positions.insert(input, None);
        self.by_position.insert((None, input));
    }

    pub(crate) fn end(&mut self, input: usize) {
        self.positions.remove(&input).inspect(|&it| _ = self.by_position.remove(&(it, input)));
    }

    pub(crate) fn is_open(&self, input: usize) -> bool {
        self.positions.contains_key(&input)
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.positions.is_empty()
    }

    pub(crate) fn advance(&mut self, input: usize, time: Duration) {
        self.end(input);
        self.positions.insert(input, Some(time));
        self.by_position.insert((Some(time), input));
    }

    pub(crate) fn hold(&mut self, input: usize, time: Duration, arrived: Duration, value: T) {
        self.held
            .entry(time)
            .or_insert(Group { arrived, values: Vec::new() })
            .values
            .push((input, value));
    }

    /// The timestamp that every input has reached.
    pub(crate) fn settled(&self) -> Option<Duration> {
        self.by_position.first().map_or(Some(Duration::MAX), |&(time, _)| time)
    }

    /// The earliest timestamp that it holds, and when that came.
    pub(crate) fn head(&self) -> Option<(Duration, Duration)> {
        self.held.first_key_value().map(|(&time, group)| (time, group.arrived))
    }

    /// The items with that timestamp, in the order of their inputs.
    pub(crate) fn pop(&mut self) -> Option<(Duration, Vec<T>)> {
        let (time, Group { mut values, .. }) = self.held.pop_first()?;
        values.sort_by_key(|&(input, _)| input);
        Some((time, values.into_iter().map(|(_, value)| value).collect()))
    }
}

//! What a scenario consists of.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::runtimes::Runtime;

/// One workload, written for each runtime that it makes sense on.
pub(crate) struct Scenario {
    pub(crate) name: &'static str,
    pub(crate) about: &'static str,
    pub(crate) unit: &'static str,
    pub(crate) entries: &'static [Entry],
    pub(crate) targets: &'static [Target],
}

/// A scenario as written for one runtime.
pub(crate) struct Entry {
    pub(crate) runtime: Runtime,
    /// Runs one repeat on that many processors. Panics if the workload's result is wrong.
    pub(crate) run: fn(usize) -> Sample,
    only_on: Option<usize>,
    pub(crate) is_self_limited: bool,
}

impl Entry {
    pub(crate) const fn new(runtime: Runtime, run: fn(usize) -> Sample) -> Self {
        Self { runtime, run, only_on: None, is_self_limited: false }
    }

    /// Limits the entry to one number of processors.
    pub(crate) const fn only_on(self, processors: usize) -> Self {
        Self { only_on: Some(processors), ..self }
    }

    /// For a repeat that has many parts, and gives each a time limit. The whole then has none.
    pub(crate) const fn self_limited(self) -> Self {
        Self { is_self_limited: true, ..self }
    }

    pub(crate) fn runs_on(&self, processors: usize) -> bool {
        self.only_on.is_none_or(|only| only == processors)
    }
}

/// What cool-jazz's value should be, on each number of processors.
#[derive(Clone, Copy)]
pub(crate) enum Target {
    /// At most so many times the peer's value.
    Times(f64, Runtime),
    /// At most this, in the scenario's unit.
    AtMost(f64),
    /// At least this, in the scenario's unit.
    AtLeast(f64),
    /// Less than the peer's value.
    Below(Runtime),
}

impl Target {
    /// What a message should cost.
    pub(crate) const CHEAPEST: &[Target] = &[
        Target::Times(0.7, Runtime::Tokio),
        Target::Below(Runtime::Smol),
        Target::Below(Runtime::Actix),
        Target::Below(Runtime::Kameo),
    ];

    pub(crate) fn peer(self) -> Option<Runtime> {
        if let Self::Times(_, peer) | Self::Below(peer) = self { Some(peer) } else { None }
    }
}

/// The figures of one repeat.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Sample {
    pub(crate) value: f64,
    #[serde(flatten)]
    pub(crate) extra: BTreeMap<String, f64>,
}

impl Sample {
    pub(crate) fn new(value: f64) -> Self {
        Self { value, extra: BTreeMap::new() }
    }

    pub(crate) fn with(mut self, key: &str, figure: f64) -> Self {
        self.extra.insert(key.to_owned(), figure);
        self
    }

    /// The median of each figure by itself.
    pub(crate) fn median(samples: &[Self]) -> Option<Self> {
        let keys = samples.first()?.extra.keys();
        let value = median(samples.iter().map(|sample| sample.value));
        Some(keys.fold(Self::new(value), |medians, key| {
            medians.with(key, median(samples.iter().filter_map(|it| it.extra.get(key).copied())))
        }))
    }
}

fn median(figures: impl Iterator<Item = f64>) -> f64 {
    let mut sorted: Vec<_> = figures.collect();
    sorted.sort_by(f64::total_cmp);
    sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_figure_has_its_own_median() {
        let sample = |value, max| Sample::new(value).with("max", max);
        let samples = [sample(9.0, 20.0), sample(1.0, 90.0), sample(2.0, 10.0)];
        assert_eq!(Sample::median(&samples), Some(sample(2.0, 20.0)));
        assert_eq!(Sample::median(&samples[..2]), Some(sample(5.0, 55.0)));
        assert_eq!(Sample::median(&[]), None);
    }
}

//! The built-in policies and their parameters, by name.

use std::fmt;
use std::time::Duration;

use crate::Policy;
use crate::builtin::{
    Cbs, Classes, Edf, Fifo, FixedPriority, Lottery, PriorityEdf, RealRate, RoundRobin, ShortFirst,
    Stride, sane,
};

type Make = fn(&Parameters) -> Box<dyn Policy>;

/// Each with the parameters that it takes.
const KNOWN: &[(&str, &[&str], Make)] = &[
    ("short-first", &[], |_| ShortFirst::new().into()),
    ("priority-edf", &[], |_| PriorityEdf::new().into()),
    ("edf", &[], |_| Edf::new().into()),
    ("fixed-priority", &[], |_| FixedPriority::new().into()),
    ("stride", &["slice"], |it| it.slice.into_iter().fold(Stride::new(), Stride::quantum).into()),
    ("fifo", &[], |_| Fifo::new().into()),
    ("round-robin", &["slice"], |it| {
        it.slice.into_iter().fold(RoundRobin::new(), RoundRobin::quantum).into()
    }),
    ("lottery", &["slice", "seed"], |it| {
        let lottery = it.slice.into_iter().fold(Lottery::new(), Lottery::quantum);
        it.seed.into_iter().fold(lottery, Lottery::seed).into()
    }),
    ("cbs", &["limit"], |it| it.limit.into_iter().fold(Cbs::new(), Cbs::limit).into()),
    ("classes", &[], |_| Classes::new().into()),
    ("real-rate", &["slice"], |it| {
        it.slice.into_iter().fold(RealRate::new(), RealRate::quantum).into()
    }),
];

/// The built-in policy called `name`. Case does not matter, and `_` may stand for `-`.
///
/// Parameters follow a colon, with commas between them, as in `lottery:slice=5ms,seed=7`.
///
/// | Parameter | Of | Is |
/// |---|---|---|
/// | `slice`, or `quantum` | `stride`, `round-robin`, `lottery`, `real-rate` | A time with its unit, from `1us` to `3600s` |
/// | `seed` | `lottery` | A whole number |
/// | `limit` | `cbs` | A fraction from 0 to 1, or a percentage such as `90%` |
///
/// # Errors
/// If there is no such policy, or a parameter is wrong. The error says what would be right.
pub fn by_name(name: &str) -> Result<Box<dyn Policy>, UnknownPolicy> {
    let fault = |why| UnknownPolicy(format!("unknown policy {name:?}; {why}"));
    let text = name.to_lowercase();
    let (wanted, given) = text.split_once(':').unwrap_or((&text, ""));
    let wanted = wanted.trim().replace('_', "-");
    let Some((_, keys, make)) = KNOWN.iter().find(|(known, ..)| *known == wanted) else {
        return Err(fault(format!("the known ones are {}", Vec::from_iter(names()).join(", "))));
    };
    let mut parameters = Parameters::default();
    for pair in given.split(',').filter(|pair| !pair.trim().is_empty()) {
        let (key, value) = pair.split_once('=').unwrap_or((pair, ""));
        let key = if key.trim() == "quantum" { "slice" } else { key.trim() };
        match keys {
            [] => Err(format!("{wanted} has no parameters")),
            _ if keys.contains(&key) => parameters.set(key, value.trim()),
            _ => Err(format!("{wanted} has no parameter {key:?}, only {}", keys.join(" and "))),
        }
        .map_err(fault)?;
    }
    Ok(make(&parameters))
}

/// The names that [`by_name`] knows, the default first.
pub fn names() -> impl Iterator<Item = &'static str> {
    KNOWN.iter().map(|(name, ..)| *name)
}

/// What was given to [`by_name`] describes no built-in policy.
#[derive(Clone, Debug)]
pub struct UnknownPolicy(String);

impl fmt::Display for UnknownPolicy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for UnknownPolicy {}

#[derive(Default)]
struct Parameters {
    slice: Option<Duration>,
    seed: Option<u64>,
    limit: Option<f64>,
}

impl Parameters {
    fn set(&mut self, key: &str, value: &str) -> Result<(), String> {
        let wrong = |right| format!("{key} must be {right}, not {value:?}");
        let is_repeated = match key {
            "slice" => {
                let slice = duration(value).filter(|&it| it == sane(it));
                self.slice
                    .replace(slice.ok_or_else(|| wrong("a time from 1us to 3600s"))?)
                    .is_some()
            }
            "seed" => {
                self.seed.replace(value.parse().map_err(|_| wrong("a whole number"))?).is_some()
            }
            _ => {
                let limit = fraction(value).filter(|it| (0.0..=1.0).contains(it));
                self.limit
                    .replace(limit.ok_or_else(|| wrong("from 0 to 1, or a percentage"))?)
                    .is_some()
            }
        };
        if is_repeated { Err(format!("{key} is given twice")) } else { Ok(()) }
    }
}

fn duration(text: &str) -> Option<Duration> {
    let number = text.trim_end_matches(char::is_alphabetic);
    let seconds = match &text[number.len()..] {
        "ns" => 1e-9,
        // The micro sign and the Greek letter.
        "us" | "\u{b5}s" | "\u{3bc}s" => 1e-6,
        "ms" => 1e-3,
        "s" => 1.0,
        _ => return None,
    };
    Duration::try_from_secs_f64(number.trim().parse::<f64>().ok()? * seconds).ok()
}

fn fraction(text: &str) -> Option<f64> {
    let (number, whole) = text.strip_suffix('%').map_or((text, 1.0), |it| (it.trim(), 100.0));
    Some(number.parse::<f64>().ok()? / whole)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_name_finds_the_policy_of_that_name() {
        for name in names() {
            assert_eq!(by_name(name).unwrap().name(), name);
        }
        assert_eq!(by_name("Fixed_Priority").unwrap().name(), "fixed-priority");
    }

    #[test]
    fn a_fault_is_named_with_what_would_be_right() {
        for (name, why) in [
            (
                "fastest",
                "the known ones are short-first, priority-edf, edf, fixed-priority, stride, fifo, \
                 round-robin, lottery, cbs, classes, real-rate",
            ),
            ("edf:slice=5ms", "edf has no parameters"),
            ("lottery:sede=1", "lottery has no parameter \"sede\", only slice and seed"),
            ("stride:slice=5", "slice must be a time from 1us to 3600s, not \"5\""),
            ("stride:slice=0ms", "slice must be a time from 1us to 3600s, not \"0ms\""),
            ("stride:slice=-1s", "slice must be a time from 1us to 3600s, not \"-1s\""),
            ("stride:slice", "slice must be a time from 1us to 3600s, not \"\""),
            ("stride:slice=1ms,quantum=2ms", "slice is given twice"),
            ("lottery:seed=1.5", "seed must be a whole number, not \"1.5\""),
            ("cbs:limit=90", "limit must be from 0 to 1, or a percentage, not \"90\""),
            ("cbs:limit=nan", "limit must be from 0 to 1, or a percentage, not \"nan\""),
        ] {
            assert_eq!(
                by_name(name).unwrap_err().to_string(),
                format!("unknown policy {name:?}; {why}")
            );
        }
    }
}

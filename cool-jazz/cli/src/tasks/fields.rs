//! Reading the keys of one table, so that each error names its place and its cause.

use std::fmt::Display;
use std::ops::RangeInclusive;

use super::document::{Entry, Node, ParseError, Value};
use super::units;

/// Marks a key whose time is a plain number of microseconds.
const MICROS: &str = "_us";

pub(super) struct Fields<'a> {
    at: usize,
    entries: &'a [Entry],
}

impl<'a> Fields<'a> {
    pub(super) fn of(node: &'a Node, what: &str) -> Result<Self, ParseError> {
        match &node.value {
            Value::Table(entries) => Ok(Self { at: node.at, entries }),
            other => {
                let why = format!("{what} must be a table of keys, not {}", describe(other));
                Err(ParseError::new(node.at, why))
            }
        }
    }

    /// Refuses repeated keys, and all but `plain` ones and `times`.
    pub(super) fn allow(&self, plain: &[&str], times: &[&str]) -> Result<(), ParseError> {
        let mut seen = Vec::new();
        for entry in self.entries {
            let known = |key: &&&str| is_key(entry, key);
            let time = || times.iter().find(|key| known(key) || is_in_micros(entry, key));
            let why = match plain.iter().find(known).or_else(time) {
                Some(key) if seen.contains(&key) => format!("`{key}` is given twice"),
                Some(key) => {
                    seen.push(key);
                    continue;
                }
                None => {
                    let keys = [times, plain].concat().join(", ");
                    format!("unknown key `{}`; the keys here are {keys}", entry.key)
                }
            };
            return Err(ParseError::new(entry.at, why));
        }
        Ok(())
    }

    pub(super) fn get(&self, key: &str) -> Option<&'a Entry> {
        self.entries.iter().find(|entry| is_key(entry, key))
    }

    pub(super) fn missing(&self, key: &str) -> ParseError {
        ParseError::new(self.at, format!("`{key}` is missing"))
    }

    pub(super) fn list(&self, key: &str) -> Result<Option<&'a [Node]>, ParseError> {
        read(self.get(key), |value| match value {
            Value::List(list) if list.is_empty() => Err("is empty".to_owned()),
            Value::List(list) => Ok(&list[..]),
            Value::Table(_) => Err(format!("must be a list; in TOML, write [[{key}]]")),
            other => Err(format!("must be a list, not {}", describe(other))),
        })
    }

    /// The text of `key`, as `check` makes it.
    pub(super) fn text<T>(
        &self,
        key: &str,
        check: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ParseError> {
        read(self.get(key), |value| match value {
            Value::Text(text) if text.trim().is_empty() => Err("is empty".to_owned()),
            Value::Text(text) => check(text),
            other => Err(format!("must be text in quotes, not {}", describe(other))),
        })
    }

    pub(super) fn integer<T>(
        &self,
        key: &str,
        range: RangeInclusive<T>,
    ) -> Result<Option<T>, ParseError>
    where
        T: TryFrom<i128> + PartialOrd + Display,
    {
        read(self.get(key), |value| match number(value) {
            Some(number) if number.fract() == 0.0 => T::try_from(number as i128)
                .ok()
                .filter(|number| range.contains(number))
                .ok_or_else(|| format!("must be from {} to {}", range.start(), range.end())),
            _ => Err(format!("must be a whole number, not {}", describe(value))),
        })
    }

    /// In microseconds: either `key` with a unit, or `key_us`.
    pub(super) fn time(&self, key: &str) -> Result<Option<u64>, ParseError> {
        self.time_from(key, 0)
    }

    /// A time that is not zero.
    pub(super) fn positive_time(&self, key: &str) -> Result<Option<u64>, ParseError> {
        self.time_from(key, 1)
    }

    fn time_from(&self, key: &str, least: u64) -> Result<Option<u64>, ParseError> {
        let in_micros = self.entries.iter().find(|entry| is_in_micros(entry, key));
        read(in_micros.or(self.get(key)), |value| {
            let micros = match (number(value), value) {
                (Some(number), _) if in_micros.is_some() || number == 0.0 => {
                    units::whole_micros(number)
                }
                (Some(number), _) => Err(format!("needs a unit, as in \"{number}ms\"")),
                (None, other) if in_micros.is_some() => {
                    Err(format!("must be a number, not {}", describe(other)))
                }
                (None, Value::Text(text)) => units::micros(text),
                (None, other) => Err(format!("must be a time, not {}", describe(other))),
            }?;
            if micros < least { Err("must be longer than zero".to_owned()) } else { Ok(micros) }
        })
    }
}

fn read<'a, T>(
    entry: Option<&'a Entry>,
    make: impl FnOnce(&'a Value) -> Result<T, String>,
) -> Result<Option<T>, ParseError> {
    let Some(Entry { at, key, node }) = entry else { return Ok(None) };
    make(&node.value).map(Some).map_err(|why| ParseError::new(*at, format!("`{key}` {why}")))
}

fn is_key(entry: &Entry, key: &str) -> bool {
    entry.key.trim().eq_ignore_ascii_case(key)
}

fn is_in_micros(entry: &Entry, key: &str) -> bool {
    let parts = entry.key.trim().split_at_checked(key.len());
    parts.is_some_and(|(it, end)| it.eq_ignore_ascii_case(key) && end.eq_ignore_ascii_case(MICROS))
}

/// Some tools put every value in quotes.
fn number(value: &Value) -> Option<f64> {
    match value {
        Value::Number(number) => Some(*number),
        Value::Text(text) => text.trim().parse().ok(),
        _ => None,
    }
}

fn describe(value: &Value) -> String {
    match value {
        Value::Number(number) => number.to_string(),
        Value::Text(text) => format!("\"{}\"", text.chars().take(40).collect::<String>()),
        Value::List(_) => "a list".to_owned(),
        Value::Table(_) => "a table".to_owned(),
        Value::Other(name) => (*name).to_owned(),
    }
}

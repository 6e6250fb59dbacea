//! A periodic task set, and the checks on its file. `docs/task-sets.md` describes the format.

use std::collections::HashSet;
use std::fmt::Display;
use std::ops::RangeInclusive;

use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::json::{self, Object, Whole};

const VERSION: i128 = 1;
const DEFAULT_POLICY: &str = "priority-edf";
pub(crate) const MAX_PROCESSORS: usize = 1024;
/// About 31 years. The sum of a few such times still fits the clock's 64 bits of nanoseconds.
const MAX_MICROS: u64 = 10_u64.pow(15);
/// The most jobs in a run, and the most time slices.
const MAX_STEPS: u128 = 10_000_000;

/// Times are in microseconds.
pub(crate) struct TaskSet {
    pub(crate) policy: String,
    pub(crate) processors: usize,
    pub(crate) horizon: u64,
    pub(crate) tasks: Vec<Task>,
}

pub(crate) struct Task {
    pub(crate) name: String,
    pub(crate) period: u64,
    pub(crate) cost: u64,
    pub(crate) deadline: u64,
    pub(crate) offset: u64,
    pub(crate) priority: i32,
    pub(crate) weight: u32,
}

impl TaskSet {
    pub(crate) fn parse(text: &str) -> Result<Self, String> {
        // A later version may have other keys, which must not be what the user is told about.
        if let Versioned { version: Some(Whole(version)) } = json::parse(text)?
            && version != VERSION
        {
            return Err(format!(
                "the format is version {version}, and this jazz reads only version {VERSION}"
            ));
        }
        let file: SetFile = json::parse(text)?;
        if file.tasks.is_empty() {
            return Err("`tasks` is empty".to_owned());
        }
        let set = Self {
            policy: file.policy.unwrap_or_else(|| DEFAULT_POLICY.to_owned()),
            processors: within(
                "processors",
                file.processors.unwrap_or(Whole(1)),
                1..=MAX_PROCESSORS,
            )?,
            horizon: within("horizon_us", file.horizon_us, 1..=MAX_MICROS)?,
            tasks: file
                .tasks
                .iter()
                .map(|Object(task)| {
                    task.check().map_err(|why| format!("task \"{}\": {why}", task.name))
                })
                .collect::<Result<_, _>>()?,
        };
        set.check_names()?;
        Ok(set)
    }

    /// Refuses a run that would take too long under the policy and the processors now set.
    pub(crate) fn check_size(&self) -> Result<(), String> {
        let jobs_of = |task: &Task| u128::from(task.jobs_before(self.horizon));
        let jobs: u128 = self.tasks.iter().map(jobs_of).sum();
        let too_many =
            |what| Err(format!("{what}, and the limit is {MAX_STEPS}; shorten `horizon_us`"));
        if jobs > MAX_STEPS {
            return too_many(format!("{jobs} jobs are released"));
        }
        let demand: u128 =
            self.tasks.iter().map(|task| jobs_of(task) * u128::from(task.cost)).sum();
        let work = demand.min(u128::from(self.horizon) * self.processors as u128);
        let slices = match self.policy.as_str() {
            "stride" => work / 1_000,
            "priority-edf" => work / 10_000,
            _ => 0,
        };
        if slices > MAX_STEPS {
            return too_many(format!("{} cuts the work into {slices} slices", self.policy));
        }
        Ok(())
    }

    fn check_names(&self) -> Result<(), String> {
        let mut names = HashSet::new();
        match self.tasks.iter().find(|task| !names.insert(&task.name)) {
            Some(task) => Err(format!("two tasks are named \"{}\"", task.name)),
            None => Ok(()),
        }
    }
}

impl Task {
    /// How many jobs are released before `time`.
    pub(crate) fn jobs_before(&self, time: u64) -> u64 {
        time.saturating_sub(self.offset).div_ceil(self.period)
    }

    pub(crate) fn release(&self, job: u64) -> u64 {
        self.offset + job * self.period
    }
}

#[derive(Deserialize)]
struct Versioned {
    #[serde(default, deserialize_with = "json::not_null")]
    version: Option<Whole>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct SetFile {
    #[serde(default, deserialize_with = "json::not_null")]
    policy: Option<String>,
    #[serde(default, deserialize_with = "json::not_null")]
    processors: Option<Whole>,
    horizon_us: Whole,
    tasks: Vec<Object<TaskFile>>,
    #[serde(rename = "version")]
    _version: Option<IgnoredAny>,
    #[serde(rename = "name")]
    _name: Option<IgnoredAny>,
    #[serde(rename = "source")]
    _source: Option<IgnoredAny>,
    #[serde(rename = "expected")]
    _expected: Option<IgnoredAny>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct TaskFile {
    name: String,
    period_us: Whole,
    cost_us: Whole,
    #[serde(default, deserialize_with = "json::not_null")]
    deadline_us: Option<Whole>,
    #[serde(default, deserialize_with = "json::not_null")]
    offset_us: Option<Whole>,
    #[serde(default, deserialize_with = "json::not_null")]
    priority: Option<Whole>,
    #[serde(default, deserialize_with = "json::not_null")]
    weight: Option<Whole>,
}

impl TaskFile {
    fn check(&self) -> Result<Task, String> {
        if self.name.is_empty() {
            return Err("`name` is empty".to_owned());
        }
        Ok(Task {
            name: self.name.clone(),
            period: within("period_us", self.period_us, 1..=MAX_MICROS)?,
            cost: within("cost_us", self.cost_us, 1..=MAX_MICROS)?,
            deadline: within(
                "deadline_us",
                self.deadline_us.unwrap_or(self.period_us),
                0..=MAX_MICROS,
            )?,
            offset: within("offset_us", self.offset_us.unwrap_or(Whole(0)), 0..=MAX_MICROS)?,
            priority: within("priority", self.priority.unwrap_or(Whole(0)), i32::MIN..=i32::MAX)?,
            weight: within("weight", self.weight.unwrap_or(Whole(1)), 1..=u32::MAX)?,
        })
    }
}

fn within<T>(key: &str, Whole(number): Whole, range: RangeInclusive<T>) -> Result<T, String>
where
    T: TryFrom<i128> + PartialOrd + Display,
{
    match T::try_from(number) {
        Ok(number) if range.contains(&number) => Ok(number),
        _ => Err(format!("`{key}` must be from {} to {}", range.start(), range.end())),
    }
}

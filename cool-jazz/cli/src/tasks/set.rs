//! A periodic task set, and what its file may say.

use std::collections::HashSet;
use std::time::Duration;

use cool_jazz::trace::format::Class;

use super::document::{Node, ParseError};
use super::fields::Fields;
use super::units::MAX_MICROS;

const VERSION: i64 = 1;
const DEFAULT_POLICY: &str = "priority-edf";
pub(super) const MAX_PROCESSORS: usize = 1024;
const MAX_TASKS: usize = 10_000;
/// A horizon that the file leaves open ends after about this many jobs, if the pattern is longer.
const DEFAULT_JOBS: f64 = 100_000.0;

/// Times are in microseconds.
#[derive(Clone)]
pub(super) struct TaskSet {
    pub(super) policy: String,
    pub(super) processors: usize,
    pub(super) horizon: Option<u64>,
    pub(super) tasks: Vec<Task>,
}

#[derive(Clone)]
pub(super) struct Task {
    pub(super) name: String,
    pub(super) period: u64,
    pub(super) cost: u64,
    pub(super) deadline: u64,
    pub(super) offset: u64,
    pub(super) blocking: u64,
    pub(super) jitter: u64,
    priority: Option<i32>,
    pub(super) weight: u32,
    pub(super) budget: u64,
    pub(super) class: Class,
}

impl TaskSet {
    pub(super) fn read(root: &Node) -> Result<Self, ParseError> {
        let fields = Fields::of(root, "a task set")?;
        // A later version may have other keys, which must not be what the user is told about.
        if let Some(version) = fields.integer("version", i64::MIN..=i64::MAX)?
            && version != VERSION
        {
            let why = format!("the format is version {version}; this jazz reads only {VERSION}");
            return Err(ParseError::new(fields.get("version").map_or(0, |it| it.at), why));
        }
        let list = if fields.get("task").is_some() { "task" } else { "tasks" };
        let keys = ["policy", "processors", list, "version", "name", "source", "expected"];
        fields.allow(&keys, &["horizon"])?;
        let policy = |name: &str| super::known_policy(name).map_err(|it| format!("names an {it}"));
        Ok(Self {
            policy: fields.text("policy", policy)?.unwrap_or_else(|| DEFAULT_POLICY.to_owned()),
            processors: fields.integer("processors", 1..=MAX_PROCESSORS)?.unwrap_or(1),
            horizon: fields.positive_time("horizon")?,
            tasks: read_tasks(fields.list(list)?.ok_or_else(|| fields.missing(list))?)?,
        })
    }

    /// The one that was given, or else long enough for the pattern of releases to repeat.
    pub(super) fn horizon(&self) -> u64 {
        self.horizon.unwrap_or_else(|| {
            let latest = |time: fn(&Task) -> u64| self.tasks.iter().map(time).max().unwrap_or(0);
            let rate: f64 = self.tasks.iter().map(|task| 1.0 / task.period as f64).sum();
            let longest = ((DEFAULT_JOBS / rate) as u64).max(latest(|task| task.period));
            let pattern = self.tasks.iter().try_fold(1, |all, task| lcm(all, task.period));
            // Until the last task has started and a whole pattern has passed, no backlog is typical.
            let settles = latest(|task| task.offset.max(task.deadline.saturating_sub(task.period)));
            let span = pattern.unwrap_or(u64::MAX).saturating_mul(if settles > 0 { 2 } else { 1 });
            (settles + span.min(longest)).min(MAX_MICROS)
        })
    }

    /// Each task's priority. Where a policy has nothing else to go by and the file gives none, the
    /// shorter deadline is the more urgent.
    pub(super) fn priorities(&self) -> Vec<i32> {
        let mut priorities: Vec<_> = self.tasks.iter().map(|it| it.priority.unwrap_or(0)).collect();
        if self.derives_priorities() {
            let mut order: Vec<_> = (0..self.tasks.len()).collect();
            order.sort_by_key(|&task| self.tasks[task].deadline);
            order.into_iter().rev().zip(1..).for_each(|(task, rank)| priorities[task] = rank);
        }
        priorities
    }

    /// Without its parameters.
    pub(super) fn policy_name(&self) -> &str {
        self.policy.split(':').next().unwrap_or_default()
    }

    /// The policy and the processors, in words.
    pub(super) fn setting(&self) -> String {
        let order = if self.derives_priorities() { " (by deadline)" } else { "" };
        format!("{}{order} on {}", self.policy, self.machine())
    }

    pub(super) fn machine(&self) -> String {
        format!("{} processor{}", self.processors, if self.processors == 1 { "" } else { "s" })
    }

    pub(super) fn utilisation(&self) -> f64 {
        self.tasks.iter().map(|task| task.cost as f64 / task.period as f64).sum()
    }

    fn derives_priorities(&self) -> bool {
        self.policy_name() == "fixed-priority"
            && self.tasks.iter().all(|task| task.priority.is_none())
    }
}

fn read_tasks(nodes: &[Node]) -> Result<Vec<Task>, ParseError> {
    if let Some(extra) = nodes.get(MAX_TASKS) {
        let why = format!("there are {} tasks, and the limit is {MAX_TASKS}", nodes.len());
        return Err(ParseError::new(extra.at, why));
    }
    let mut names = HashSet::new();
    let read = |(node, number): (&Node, u32)| {
        let fields = Fields::of(node, "a task")?;
        let name = fields.text("name", |name| Ok(name.to_owned()))?;
        let name = name.unwrap_or_else(|| format!("task{number}"));
        if !names.insert(name.clone()) {
            let at = fields.get("name").map_or(node.at, |entry| entry.at);
            return Err(ParseError::new(at, format!("two tasks are named \"{name}\"")));
        }
        let in_task =
            |it: ParseError| ParseError::new(it.at, format!("task \"{name}\": {}", it.why));
        Task::read(&name, &fields).map_err(in_task)
    };
    nodes.iter().zip(1..).map(read).collect()
}

impl Task {
    fn read(name: &str, fields: &Fields<'_>) -> Result<Self, ParseError> {
        let times = ["period", "cost", "deadline", "offset", "budget", "blocking", "jitter"];
        fields.allow(&["name", "priority", "weight", "class"], &times)?;
        let period = fields.positive_time("period")?.ok_or_else(|| fields.missing("period"))?;
        let cost = fields.positive_time("cost")?.ok_or_else(|| fields.missing("cost"))?;
        Ok(Self {
            name: name.to_owned(),
            period,
            cost,
            deadline: fields.time("deadline")?.unwrap_or(period),
            offset: fields.time("offset")?.unwrap_or(0),
            blocking: fields.time("blocking")?.unwrap_or(0),
            jitter: fields.time("jitter")?.unwrap_or(0),
            priority: fields.integer("priority", i32::MIN..=i32::MAX)?,
            weight: fields.integer("weight", 1..=u32::MAX)?.unwrap_or(1),
            budget: fields.positive_time("budget")?.unwrap_or(cost),
            class: fields.text("class", class)?.unwrap_or(Class::TimeSharing),
        })
    }

    /// Its budget under `cbs`, and the period of that.
    pub(super) fn reservation(&self) -> [Duration; 2] {
        [self.budget, self.period.min(self.deadline)].map(Duration::from_micros)
    }

    /// How many jobs are released before `time`.
    pub(super) fn jobs_before(&self, time: u64) -> u64 {
        time.saturating_sub(self.offset).div_ceil(self.period)
    }

    pub(super) fn release(&self, job: u64) -> u64 {
        self.offset + job * self.period
    }
}

fn class(name: &str) -> Result<Class, String> {
    let class = Class::named(&name.trim().to_lowercase().replace('_', "-"));
    class.ok_or_else(|| format!("must be real-time, system or time-sharing, not \"{name}\""))
}

fn lcm(a: u64, b: u64) -> Option<u64> {
    fn gcd(a: u64, b: u64) -> u64 {
        if b == 0 { a } else { gcd(b, a % b) }
    }
    a.checked_mul(b / gcd(a, b))
}

//! What a pipeline reports of itself.

use std::fmt::{self, Write};
use std::ops::Index;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::time::Time;

use crate::graph::{Node, Queue};
use crate::meter::Latency;

/// A snapshot of a pipeline's stages. It displays as a table, and `stats["name"]` finds a stage.
#[derive(Clone, Debug)]
pub struct Stats {
    /// In the order in which they were added.
    pub stages: Vec<StageStats>,
    /// The indexes of a sender and a receiver, and how many items are between them.
    queues: Vec<(usize, usize, usize)>,
}

/// What one stage has done.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct StageStats {
    /// Its name. Maps have that of the stage before them, with `-map` added.
    pub name: String,
    /// How many items it has handled, or for a source or a join has sent.
    pub items: u64,
    /// The mean time from taking an item to finishing it, less any wait to send or for a buffer. Time for
    /// which it was preempted counts. A source has none.
    pub cost: Option<Duration>,
    /// How many items wait for it now, with the one in hand.
    pub queue: usize,
    /// For how long in all its full queue has held up the stage before it, and so any other branches.
    pub stalled: Duration,
    /// How many items were lost here: by a [rule](crate::Loss), in a restart, for being too late for a join,
    /// in a live source's pause, or for being far from due at a stop. What a seek discards does not count.
    pub dropped: u64,
    /// How many timestamps were so far out of line that they were replaced or ignored.
    pub bad_timestamps: u64,
    /// A sink has this, except offline.
    pub latency: Option<Latency>,
}

impl Stats {
    pub(crate) fn of(nodes: &[Arc<Node>], now: Time) -> Stats {
        let indexes: std::collections::HashMap<_, _> =
            nodes.iter().map(|node| node.id).zip(0..).collect();
        let mut stats = Stats { stages: Vec::new(), queues: Vec::new() };
        for (index, node) in nodes.iter().enumerate() {
            let (inputs, meter) = (node.inputs.lock().clone(), &node.meter);
            let from = |queue: &Queue| indexes.get(&queue.from.upgrade()?.id).copied();
            stats
                .queues
                .extend(inputs.iter().filter_map(|it| Some((from(it)?, index, it.length()))));
            stats.stages.push(StageStats {
                name: node.name.to_string(),
                items: meter.items.get(),
                cost: meter.mean_cost(),
                queue: inputs.iter().map(|queue| queue.length()).sum(),
                stalled: inputs.iter().map(|queue| queue.stalled(now)).sum(),
                dropped: meter.dropped.get(),
                bad_timestamps: meter.bad_timestamps.get(),
                latency: meter.latency(),
            });
        }
        stats
    }

    /// Draws the pipeline, with these figures, in Graphviz's language: `dot -Tsvg`.
    pub fn to_dot(&self) -> String {
        let mut dot = String::from("digraph pipeline {\n    rankdir=LR;\n    node [shape=box];\n");
        for (index, stage) in self.stages.iter().enumerate() {
            let name = printable(&stage.name)
                .replace('\\', "\\\\")
                .replace('"', "\\\"")
                .replace('&', "&amp;");
            let mut label = format!("{name}\\n{} items", stage.items);
            label.extend(stage.cost.map(|cost| format!(", {cost:.1?} each")));
            label.extend((stage.dropped > 0).then(|| format!("\\n{} dropped", stage.dropped)));
            label.extend(
                stage.latency.map(|it| format!("\\nlatency {:.1?}, {} late", it.mean, it.late)),
            );
            let _ = writeln!(dot, "    s{index} [label=\"{label}\"];");
        }
        for (from, to, length) in &self.queues {
            let _ = writeln!(dot, "    s{from} -> s{to} [label=\"{length}\"];");
        }
        dot + "}\n"
    }
}

impl Index<&str> for Stats {
    type Output = StageStats;

    /// The first stage called `name`.
    ///
    /// # Panics
    /// If there is none.
    #[track_caller]
    fn index(&self, name: &str) -> &StageStats {
        let stage = self.stages.iter().find(|stage| stage.name == name);
        stage.unwrap_or_else(|| panic!("there is no stage called {name:?}"))
    }
}

impl fmt::Display for Stats {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let names = Vec::from_iter(self.stages.iter().map(|stage| printable(&stage.name)));
        let width = names.iter().map(|name| name.chars().count()).fold(5, usize::max);
        let mut row = |name: &str, cells: [String; 8]| {
            let cells: String = cells.iter().map(|cell| format!(" {cell:>9}")).collect();
            writeln!(f, "{name:width$}{}", cells.trim_end())
        };
        row(
            "stage",
            ["items", "cost", "queue", "stalled", "dropped", "latency", "worst", "late"]
                .map(Into::into),
        )?;
        let time = |time: Option<Duration>| time.map(|it| format!("{it:.1?}")).unwrap_or_default();
        for (name, it) in names.iter().zip(&self.stages) {
            row(
                name,
                [
                    it.items.to_string(),
                    time(it.cost),
                    it.queue.to_string(),
                    time(Some(it.stalled).filter(|it| !it.is_zero())),
                    it.dropped.to_string(),
                    time(it.latency.map(|it| it.mean)),
                    time(it.latency.map(|it| it.max)),
                    it.latency.map(|it| it.late.to_string()).unwrap_or_default(),
                ],
            )?;
        }
        Ok(())
    }
}

fn printable(name: &str) -> String {
    name.replace(char::is_control, "\u{fffd}")
}

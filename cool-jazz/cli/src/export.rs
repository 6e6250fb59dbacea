//! `jazz export`: a trace in the JSON of Chrome's trace events, which Perfetto opens.

use std::io::{self, Write};
use std::path::PathBuf;

use clap::Args;
use serde_json::{Value, json};

use crate::trace::{self, EndState, Lanes, Message, Nanos, Phase, Span, Trace, Window, plural};

/// Perfetto shows each as a process, and each row as one of its threads.
#[derive(Clone, Copy)]
enum Group {
    Processors = 1,
    Threads,
    Inheritance,
}

#[derive(Args)]
pub(crate) struct Export {
    /// A recorded trace
    trace: PathBuf,

    /// The JSON file to write
    #[arg(short, long, value_name = "FILE")]
    output: PathBuf,

    #[command(flatten)]
    window: Window,
}

impl Export {
    pub(crate) fn run(self) -> Result<(), String> {
        trace::convert(&self.trace, &self.output, self.window, |out, lanes| {
            Exporter { out, lanes, is_first: true }.all()
        })
    }
}

struct Exporter<'e, W> {
    out: W,
    lanes: &'e Lanes<'e, 'e>,
    is_first: bool,
}

impl<W: Write> Exporter<'_, W> {
    fn all(mut self) -> io::Result<()> {
        let (lanes, trace) = (self.lanes, self.lanes.trace);
        write!(self.out, r#"{{"displayTimeUnit":"ns","traceEvents":["#)?;
        for (group, name) in [
            (Group::Processors, "processors"),
            (Group::Threads, "threads"),
            (Group::Inheritance, "inheritance"),
        ] {
            let args = json!({ "name": name });
            self.write(
                json!({ "ph": "M", "name": "process_name", "pid": group as u8, "args": args }),
            )?;
        }
        for p in 0..trace.runs.len() {
            self.name((Group::Processors, p), &format!("processor {p}"))?;
            for (thread, run) in lanes.runs(p) {
                self.phase((Group::Processors, p), trace.threads[thread].name, &run)?;
            }
        }
        (0..lanes.lanes.len()).try_for_each(|lane| self.lane(lane))?;
        lanes.messages().try_for_each(|(index, message)| self.message(index, message))?;
        for gap in lanes.within(&trace.gaps) {
            let name = format!("{} lost", plural(gap.what, "event"));
            self.write(json!({ "ph": "i", "s": "g", "name": name, "ts": micros(gap.from) }))?;
        }
        let about = json!({ "policy": trace.policy, "caveats": trace.caveats() });
        writeln!(self.out, "\n],\"otherData\":{about}}}")
    }

    fn lane(&mut self, lane: usize) -> io::Result<()> {
        let (lanes, threads) = (self.lanes, &self.lanes.lanes[lane]);
        self.name((Group::Threads, lane), threads[0].name)?;
        for phase in lanes.phases(lane) {
            self.phase((Group::Threads, lane), Trace::title(&phase.what), phase)?;
        }
        for (i, donation) in threads.iter().flat_map(|it| lanes.within(&it.donors)).enumerate() {
            if i == 0 {
                self.name((Group::Inheritance, lane), threads[0].name)?;
            }
            let args = json!({ "from": lanes.trace.threads[donation.what].name });
            self.write(slice((Group::Inheritance, lane), "inherits", donation.with(args)))?;
        }
        Ok(())
    }

    fn phase(&mut self, row: (Group, usize), name: &str, phase: &Span<Phase>) -> io::Result<()> {
        let trace = self.lanes.trace;
        let args = json!({
            "details": trace.details(phase),
            "urgency": phase.what.rank.map(|rank| rank.to_string()),
            "message": phase.what.in_hand,
            "label": phase.what.in_hand.and_then(|index| trace.messages[index].label),
        });
        self.write(slice(row, name, phase.with(args)))
    }

    /// Its sending and taking are slices of no length, so that its arrow has both its ends.
    fn message(&mut self, index: usize, message: &Message) -> io::Result<()> {
        let args = json!({
            "message": index,
            "label": message.label,
            "priority": message.priority,
            "deadline_ns": message.deadline,
            "late_ns": message.lateness(),
            "outcome": message.outcome(),
        });
        let lane_of = &self.lanes.lane_of;
        let mark = |thread: usize, name, at| {
            slice(
                (Group::Threads, lane_of[thread]),
                name,
                Span { from: at, to: at, what: args.clone() },
            )
        };
        let flow = |mut mark: Value, end: &str| {
            (mark["bind_id"], mark[end]) = ((index + 1).into(), true.into());
            mark
        };
        let sent = message.sender.zip(message.sent).map(|(sender, at)| mark(sender, "send", at));
        let taken = message.taken.map(|at| mark(message.thread, "take", at));
        let ends = match (sent, taken) {
            (Some(sent), Some(taken)) => {
                [Some(flow(sent, "flow_out")), Some(flow(taken, "flow_in"))]
            }
            (sent, taken) => [sent, taken],
        };
        let is_dropped = matches!(message.end_state, EndState::Dropped { .. });
        let troubles = [(message.is_missed(), "miss"), (is_dropped, "drop")].into_iter();
        let troubles = troubles.filter(|it| it.0).map(|it| mark(message.thread, it.1, message.end));
        let events: Vec<_> = ends.into_iter().flatten().chain(troubles).collect();
        events.into_iter().try_for_each(|event| self.write(event))
    }

    fn name(&mut self, row: (Group, usize), name: &str) -> io::Result<()> {
        let (pid, tid, args) = (row.0 as u8, tid(row), json!({ "name": name }));
        self.write(
            json!({ "ph": "M", "name": "thread_name", "pid": pid, "tid": tid, "args": args }),
        )
    }

    fn write(&mut self, event: Value) -> io::Result<()> {
        self.out.write_all(if std::mem::take(&mut self.is_first) { b"\n" } else { b",\n" })?;
        Ok(serde_json::to_writer(&mut self.out, &event)?)
    }
}

fn slice(row: (Group, usize), name: &str, mut span: Span<Value>) -> Value {
    span.what.as_object_mut().into_iter().for_each(|args| args.retain(|_, it| !it.is_null()));
    let (ts, dur) = (micros(span.from), micros(span.length()));
    let mut slice = json!({ "ph": "X", "pid": row.0 as u8, "tid": tid(row), "ts": ts, "dur": dur });
    (slice["name"], slice["args"]) = (name.into(), span.what);
    slice
}

/// Perfetto wants thread ids to differ across processes, and from those of the processes.
fn tid((group, row): (Group, usize)) -> usize {
    10 * (row + 1) + group as usize
}

fn micros(nanos: Nanos) -> f64 {
    nanos as f64 / 1e3
}

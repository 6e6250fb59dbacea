//! The table of threads, for a terminal or as plain lines.

use std::cmp::Reverse;
use std::collections::HashMap;

use cool_jazz::trace::describe_urgency;
use ratatui::Frame;
use ratatui::crossterm::event::KeyCode;
use ratatui::layout::{Constraint, Layout};
use ratatui::style::{Color, Stylize};
use ratatui::text::Line;
use unicode_width::UnicodeWidthStr;

use super::snapshot::{Snapshot, Thread};
use crate::trace::time;

const HEADINGS: [&str; 11] = [
    "THREAD", "STATE", "URGENCY", "MAILBOX", "CPU", "HANDLED", "MISSED", "DROPPED", "WAIT p99",
    "DONE p99", "WAITS",
];
const LEFT_ALIGNED: [usize; 4] = [0, 1, 2, 10];
/// These give way on a narrow terminal.
const LATENCIES: std::ops::Range<usize> = 8..10;
const WIDE_TERMINAL: u16 = 140;
const ORDERS: [&str; 5] = ["start", "CPU", "urgency", "mailbox", "misses"];
const MAX_NAME_LENGTH: usize = 32;
/// The most room that an input can have, which is what one without a limit gets.
const UNBOUNDED: u64 = i32::MAX as u64;

type Cells = [String; HEADINGS.len()];

pub(super) struct Screen {
    snapshot: Snapshot,
    /// By thread, between the last two snapshots.
    changes: HashMap<(u32, u32), Change>,
    /// Why the snapshot is no longer fresh.
    error: Option<String>,
    order: usize,
    first_row: usize,
    page: usize,
}

#[derive(Clone, Copy, Default)]
struct Change {
    cpu_permille: u64,
    has_missed: bool,
}

impl Screen {
    pub(super) fn new(snapshot: Snapshot) -> Self {
        Self { snapshot, changes: HashMap::new(), error: None, order: 0, first_row: 0, page: 1 }
    }

    /// After an error, the last that was seen stays on show.
    pub(super) fn update(&mut self, fetched: Result<Snapshot, String>) {
        self.error = fetched.as_ref().err().map(|why| crate::text::printable(why));
        let Ok(new) = fetched else { return };
        let old = std::mem::replace(&mut self.snapshot, new);
        let is_same_run = |_: &&Thread| old.process == self.snapshot.process;
        let before: HashMap<_, _> =
            old.threads.iter().filter(is_same_run).map(|it| (it.id, it)).collect();
        let elapsed = (self.snapshot.at - old.at).as_nanos().max(1);
        let changes = self.snapshot.threads.iter().filter_map(|now| {
            let before = before.get(&now.id)?;
            let cpu_permille =
                now.cpu_time.saturating_sub(before.cpu_time).as_nanos() * 1000 / elapsed;
            let has_missed = now.counts[1..] != before.counts[1..];
            Some((now.id, Change { cpu_permille: cpu_permille.min(1000) as u64, has_missed }))
        });
        self.changes = changes.collect();
    }

    pub(super) fn press(&mut self, key: KeyCode) {
        match key {
            KeyCode::Char('s') => self.order = (self.order + 1) % ORDERS.len(),
            KeyCode::Down | KeyCode::Char('j') => self.first_row += 1,
            KeyCode::Up | KeyCode::Char('k') => self.first_row = self.first_row.saturating_sub(1),
            KeyCode::PageDown => self.first_row += self.page,
            KeyCode::PageUp => self.first_row = self.first_row.saturating_sub(self.page),
            _ => {}
        }
    }

    pub(super) fn lines(&self) -> Vec<String> {
        let rows = self.snapshot.threads.iter().map(|thread| self.cells(thread));
        let above = [self.snapshot.summary.clone()].into_iter().chain(self.error.clone());
        above.chain(align(rows, true)).collect()
    }

    pub(super) fn draw(&mut self, frame: &mut Frame) {
        let heights = [Constraint::Length(1), Constraint::Fill(1), Constraint::Length(1)];
        let [top, middle, bottom] = Layout::vertical(heights).areas(frame.area());
        self.page = usize::from(middle.height).saturating_sub(1);
        self.first_row = self.first_row.min(self.snapshot.threads.len().saturating_sub(self.page));
        let shown: Vec<_> =
            self.in_order().into_iter().skip(self.first_row).take(self.page).collect();
        let table =
            align(shown.iter().map(|thread| self.cells(thread)), middle.width >= WIDE_TERMINAL);
        let colours = shown.iter().map(|thread| Some(self.colour(thread)));
        for ((text, colour), area) in
            table.into_iter().zip([None].into_iter().chain(colours)).zip(middle.rows())
        {
            let line = Line::raw(text);
            frame.render_widget(colour.map_or(line.clone().reversed(), |it| line.fg(it)), area);
        }
        frame.render_widget(Line::raw(&self.snapshot.summary).bold(), top);
        let help = format!("q quit   ↑↓ scroll   s sort (by {})", ORDERS[self.order]);
        let footer = self.error.as_ref().map_or(Line::raw(help).dim(), |why| Line::raw(why).red());
        frame.render_widget(footer, bottom);
    }

    fn in_order(&self) -> Vec<&Thread> {
        let mut threads: Vec<_> = self.snapshot.threads.iter().collect();
        match ORDERS[self.order] {
            "CPU" => threads.sort_by_key(|it| Reverse(self.change(it).cpu_permille)),
            "urgency" => {
                threads.sort_by_key(|it| (it.state == "idle", it.rank.urgency().sort_key()))
            }
            "mailbox" => threads.sort_by_key(|it| Reverse(it.queued)),
            "misses" => threads.sort_by_key(|it| Reverse(it.counts[1])),
            _ => {}
        }
        threads
    }

    fn change(&self, thread: &Thread) -> Change {
        self.changes.get(&thread.id).copied().unwrap_or_default()
    }

    fn colour(&self, thread: &Thread) -> Color {
        match thread.state.as_str() {
            _ if self.change(thread).has_missed => Color::Red,
            "running" => Color::Green,
            "ready" => Color::Yellow,
            _ if !thread.waits.is_empty() => Color::Magenta,
            _ => Color::Reset,
        }
    }

    fn cells(&self, thread: &Thread) -> Cells {
        let [handled, missed, dropped] = thread.counts.map(|count| count.to_string());
        let [wait, response] = thread.p99.map(|it| time(it.as_nanos() as u64));
        let or_dash = |is_known: bool, text: String| if is_known { text } else { "-".to_owned() };
        let cpu = self.change(thread).cpu_permille as f64 / 10.0;
        let urgency = describe_urgency(thread.rank.urgency(), self.snapshot.at, None);
        let mut name: String = thread.name.chars().take(MAX_NAME_LENGTH).collect();
        name.extend((name != thread.name).then_some('…'));
        [
            name,
            thread.state.clone(),
            or_dash(thread.state != "idle", urgency),
            or_dash(thread.capacity > 0, mailbox(thread)),
            or_dash(self.changes.contains_key(&thread.id), format!("{cpu:.1}%")),
            handled,
            missed,
            dropped,
            or_dash(thread.counts[0] > 0, wait),
            or_dash(thread.counts[0] > 0, response),
            thread.waits.join("; ").replace("waiting for ", ""),
        ]
    }
}

fn mailbox(thread: &Thread) -> String {
    match thread.capacity {
        0..UNBOUNDED => format!("{}/{}", thread.queued, thread.capacity),
        _ => format!("{}/∞", thread.queued),
    }
}

/// The headings, and then the rows.
fn align(rows: impl Iterator<Item = Cells>, with_latencies: bool) -> Vec<String> {
    let rows: Vec<Cells> = [HEADINGS.map(str::to_owned)].into_iter().chain(rows).collect();
    let columns = (0..HEADINGS.len()).filter(|it| with_latencies || !LATENCIES.contains(it));
    let width = |column: usize| rows.iter().map(|row| row[column].width()).max().unwrap_or(0);
    let widths: Vec<_> = columns.map(|column| (column, width(column))).collect();
    let line = |row: &Cells| {
        let cells = widths.iter().map(|&(column, width)| {
            let (cell, gap) = (&row[column], " ".repeat(width - row[column].width()));
            if LEFT_ALIGNED.contains(&column) {
                format!("{cell}{gap}  ")
            } else {
                format!("{gap}{cell}  ")
            }
        });
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

//! `jazz top`: a running program's threads, as its monitor describes them.

mod screen;
mod snapshot;

use std::io::{self, IsTerminal, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use clap::builder::TypedValueParser;
use ratatui::DefaultTerminal;
use ratatui::crossterm::event::{self, KeyCode, KeyModifiers};

use self::screen::Screen;
use self::snapshot::Snapshot;

#[derive(Args)]
pub(crate) struct Top {
    /// Where the program's monitor listens
    socket: PathBuf,

    /// Seconds between updates, from 0.05 to 3600
    #[arg(long, value_name = "S", default_value = "0.5", allow_negative_numbers = true)]
    #[arg(value_parser = str::parse::<f64>.try_map(interval))]
    interval: Duration,

    /// Print one table and end, as it does when its output is no terminal
    #[arg(long)]
    once: bool,
}

impl Top {
    pub(crate) fn run(self) -> Result<(), String> {
        let mut screen = Screen::new(self.fetch()?);
        if self.once || !io::stdout().is_terminal() {
            // CPU shares are differences between two snapshots.
            std::thread::sleep(self.interval);
            screen.update(self.fetch());
            return crate::print(|out| {
                screen.lines().iter().try_for_each(|it| writeln!(out, "{it}"))
            });
        }
        let watched = ratatui::try_init().and_then(|terminal| self.watch(terminal, screen));
        ratatui::restore();
        watched.map_err(|why| format!("cannot use the terminal: {why}"))
    }

    fn watch(&self, mut terminal: DefaultTerminal, mut screen: Screen) -> io::Result<()> {
        let mut next = Instant::now() + self.interval;
        loop {
            terminal.draw(|frame| screen.draw(frame))?;
            if !event::poll(next.saturating_duration_since(Instant::now()))? {
                screen.update(self.fetch());
                next = Instant::now() + self.interval;
            } else if let Some(key) = event::read()?.as_key_press_event() {
                match key.code {
                    KeyCode::Char('q') | KeyCode::Esc => return Ok(()),
                    KeyCode::Char('c') if key.modifiers == KeyModifiers::CONTROL => return Ok(()),
                    code => screen.press(code),
                }
            }
        }
    }

    fn fetch(&self) -> Result<Snapshot, String> {
        Snapshot::fetch(&self.socket).map_err(|why| format!("{}: {why}", self.socket.display()))
    }
}

fn interval(seconds: f64) -> Result<Duration, &'static str> {
    let is_in_range = (0.05..=3600.0).contains(&seconds);
    is_in_range.then(|| Duration::from_secs_f64(seconds)).ok_or("it must be from 0.05 to 3600")
}

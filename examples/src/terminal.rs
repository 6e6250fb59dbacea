//! Notices, the status line and keys.

use std::io::{self, IsTerminal, Read, Write};
use std::sync::OnceLock;
use std::thread;

use rustix::process::getpgrp;
use rustix::termios::{self, LocalModes, OptionalActions, SpecialCodeIndex, Termios};

use crate::stages::control::{Command, Controls, LONG_SEEK, SHORT_SEEK};

const CLEAR_LINE: &str = "\r\x1b[K";

/// The terminal's settings, from before they were changed for keys.
static SETTINGS: OnceLock<Termios> = OnceLock::new();

/// Prints exactly one line to stderr, whatever a file or its name holds.
pub(crate) fn say(message: &str) {
    let clear = if io::stderr().is_terminal() { CLEAR_LINE } else { "" };
    _ = io::stderr().write_all(format!("{clear}player: {}\n", printable(message)).as_bytes());
}

pub(crate) fn printable(text: &str) -> String {
    let escape = |c: char| if c.is_control() { c.escape_debug().collect() } else { c.to_string() };
    text.chars().map(escape).collect()
}

/// Says what is wrong with a track, but only the first time.
pub(crate) struct WarnOnce(Option<String>);

impl WarnOnce {
    pub(crate) fn new(name: &str) -> Self {
        Self(Some(name.to_owned()))
    }

    pub(crate) fn warn(&mut self, why: &anyhow::Error) {
        if let Some(name) = self.0.take() {
            cool_jazz::blocking(|| say(&format!("{name}: {why:#}")));
        }
    }
}

/// Whether there is a terminal to show the status line on. A background job leaves it alone.
pub(crate) fn has_status_line() -> bool {
    is_ours(io::stderr())
}

pub(crate) fn show_status(line: &str) {
    let columns = termios::tcgetwinsize(io::stderr()).map_or(0, |size| size.ws_col.into());
    // A line that wraps could not be written over.
    let width = if columns == 0 { 79 } else { columns - 1 };
    _ = io::stderr().write_all(format!("{CLEAR_LINE}{line:.width$}").as_bytes());
}

/// While this lives, keys act at once and are not echoed.
pub(crate) struct KeyReader;

impl KeyReader {
    /// Makes keys into commands, if standard input is a terminal.
    pub(crate) fn listen(control: Controls) -> Option<Self> {
        let mut settings = termios::tcgetattr(io::stdin()).ok().filter(|_| is_ours(io::stdin()))?;
        SETTINGS.set(settings.clone()).ok()?;
        settings.local_modes -= LocalModes::ICANON | LocalModes::ECHO;
        settings.special_codes[SpecialCodeIndex::VMIN] = 1;
        termios::tcsetattr(io::stdin(), OptionalActions::Now, &settings).ok()?;
        // On a kernel thread, reading needs no urgency under any policy, and stays out of traces.
        thread::spawn(move || {
            let mut bytes = [0; 64];
            while let Ok(length @ 1..) = io::stdin().read(&mut bytes) {
                commands(&bytes[..length]).for_each(|command| control.apply(command));
            }
        });
        Some(Self)
    }
}

impl Drop for KeyReader {
    fn drop(&mut self) {
        restore();
    }
}

pub(crate) fn restore() {
    if let Some(settings) = SETTINGS.get() {
        _ = termios::tcsetattr(io::stdin(), OptionalActions::Now, settings);
    }
}

fn is_ours(stream: impl IsTerminal + std::os::fd::AsFd) -> bool {
    stream.is_terminal() && termios::tcgetpgrp(stream).ok().is_none_or(|group| group == getpgrp())
}

fn commands(typed: &[u8]) -> impl Iterator<Item = Command> {
    (1..=typed.len()).filter_map(|end| match typed[..end] {
        [.., 0x1b, b'[' | b'O', b'A'] => Some(Command::Forward(LONG_SEEK)),
        [.., 0x1b, b'[' | b'O', b'B'] => Some(Command::Back(LONG_SEEK)),
        [.., 0x1b, b'[' | b'O', b'C'] => Some(Command::Forward(SHORT_SEEK)),
        [.., 0x1b, b'[' | b'O', b'D'] => Some(Command::Back(SHORT_SEEK)),
        // Function keys end in letters too.
        [.., 0x1b, b'O', _] => None,
        [.., b' ' | b'p' | b'P'] => Some(Command::Pause),
        [.., b'q' | b'Q'] => Some(Command::Quit),
        _ => None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_that_come_together_are_all_seen() {
        let expected =
            [Command::Pause, Command::Forward(SHORT_SEEK), Command::Back(LONG_SEEK), Command::Quit];
        assert!(commands(b" x\x1b[C\x1bOB\x1bOQCq").eq(expected));
    }
}

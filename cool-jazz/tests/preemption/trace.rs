//! The trace as text. It takes the global subscriber, so it is for tests that run in a child.

use std::io::{self, Write};
use std::sync::Mutex;

static TEXT: Mutex<Vec<u8>> = Mutex::new(Vec::new());

struct Recorder;

impl Write for Recorder {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        TEXT.lock().unwrap().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

pub(crate) fn record(filter: &str) {
    let subscriber = tracing_subscriber::fmt().with_env_filter(filter).with_ansi(false);
    subscriber.with_writer(|| Recorder).init();
}

/// The values of `field` in the events of `thread` since the last [`clear`]. They are all there
/// once the runtime has been dropped.
pub(crate) fn values(thread: &str, field: &str) -> Vec<String> {
    let text = String::from_utf8(TEXT.lock().unwrap().clone()).unwrap();
    let value = |event: &str, field: &str| {
        let value = event.split(' ').find_map(|word| word.strip_prefix(field)?.strip_prefix('='));
        value.map(|value| value.trim_matches('"').to_owned())
    };
    let events = text.lines().filter(|event| value(event, "thread").as_deref() == Some(thread));
    events.filter_map(|event| value(event, field)).collect()
}

pub(crate) fn clear() {
    TEXT.lock().unwrap().clear();
}

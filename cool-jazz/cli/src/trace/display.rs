//! How the viewers put things.

use cool_jazz::trace::format::Resource;

use super::{EndState, Message, Nanos, Phase, Span, State, Trace};

/// With at most three decimals, in the largest unit that it fills.
pub(crate) fn time(nanos: Nanos) -> String {
    let (unit, name) = match nanos {
        0..1_000 => (1e0, "ns"),
        1_000..1_000_000 => (1e3, "µs"),
        1_000_000..1_000_000_000 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    let number = format!("{:.3}", nanos as f64 / unit);
    format!("{} {name}", number.trim_end_matches('0').trim_end_matches('.'))
}

pub(crate) fn plural(count: u64, noun: &str) -> String {
    match count {
        1 => format!("1 {noun}"),
        _ if noun.ends_with('s') => format!("{count} {noun}es"),
        _ => format!("{count} {noun}s"),
    }
}

/// A user's name or label within a sentence.
pub(crate) fn quoted(text: &str) -> String {
    format!("\"{text}\"")
}

impl Trace<'_> {
    /// What `phase` is, in a word or two.
    pub(crate) fn title(phase: &Phase) -> &'static str {
        match phase.state {
            State::Idle => "idle",
            State::Due | State::Ready(_) => "ready",
            State::Running { .. } => "running",
            State::Sleeping | State::Awaiting => "awaiting",
            State::Waiting(_) => "waiting",
            State::Blocked { .. } => "blocked",
            State::Suspended => "suspended",
        }
    }

    /// All that is known of `phase`, but for its message and urgency.
    pub(crate) fn details(&self, phase: &Span<Phase>) -> String {
        match phase.what.state {
            State::Due => "ready: its timer is due".to_owned(),
            State::Ready(reason) => format!("ready: {}", reason.word()),
            State::Running { processor, dispatch } => {
                let mut text = format!("running on processor {processor}");
                if let Some(dispatch) = dispatch {
                    text += &format!(" ({})", dispatch.reason.word());
                    if let Some(next) = dispatch.passed_over {
                        let next = quoted(self.threads[next as usize].name);
                        text += &format!(", ahead of {next} ({} ready)", dispatch.waiting);
                    }
                }
                text
            }
            State::Waiting(wait) => {
                let holder = self.holder(wait, phase.from).map(|it| self.threads[it].name);
                waiting(wait.on, wait.name, holder)
            }
            State::Blocked { is_declared } => blocked(is_declared).to_owned(),
            State::Sleeping => "asleep on a timer".to_owned(),
            _ => Self::title(&phase.what).to_owned(),
        }
    }
}

impl Message<'_> {
    /// What became of it and how timely, as the rest of a sentence.
    pub(crate) fn outcome(&self) -> String {
        let end_state = self.end_state.text();
        let comma = if self.end_state == EndState::Finished { "" } else { "," };
        match self.lateness() {
            Some(late @ 1..) => format!("{end_state}{comma} {} late", time(late.unsigned_abs())),
            Some(slack) => format!("{end_state} with {} to spare", time(slack.unsigned_abs())),
            None => end_state,
        }
    }
}

impl EndState<'_> {
    pub(crate) fn text(self) -> String {
        match self {
            EndState::Unfinished => "was unfinished when the trace ended".to_owned(),
            EndState::Finished => "finished".to_owned(),
            EndState::Forwarded => "was forwarded".to_owned(),
            EndState::Dropped { reason, count: 1 } => format!("was dropped ({reason})"),
            EndState::Dropped { reason, count } => format!("was dropped ({count} {reason})"),
            EndState::Withdrawn => "was called off".to_owned(),
            EndState::Unknown => "was under way when events were lost".to_owned(),
        }
    }
}

pub(crate) fn waiting(on: Resource, name: Option<&str>, holder: Option<&str>) -> String {
    let whom = holder.map_or("another thread".to_owned(), quoted);
    match on {
        Resource::Lock => {
            let lock = name.unwrap_or("a lock");
            let held = if holder.is_some() { format!(", held by {whom}") } else { String::new() };
            format!("waiting for {lock}{held}")
        }
        Resource::Call => format!("waiting for a reply from {whom}"),
        Resource::Room => format!("waiting for room at {whom}"),
        Resource::Join => format!("waiting for {whom} to end"),
        Resource::Home => format!("waiting for its home, where {whom} is"),
    }
}

pub(crate) fn blocked(is_declared: bool) -> &'static str {
    if is_declared { "blocked in the kernel" } else { "blocked in the kernel, undeclared" }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_has_no_needless_digits() {
        let times = [0, 100, 1_500, 20_000_000, 1_234_567, 90_000_000_000].map(time);
        assert_eq!(times, ["0 ns", "100 ns", "1.5 µs", "20 ms", "1.235 ms", "90 s"]);
    }
}

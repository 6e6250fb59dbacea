//! An urgency in plain terms.

use sched_policies::{Time, Urgency};

/// A key is the policy's own. One as near to now as this is surely a deadline.
const HOUR: u64 = 3_600_000_000_000;

/// Such as `priority 5, due in 6 ms`. `deadline` is that of the thread's message, if it is known.
pub fn describe_urgency(urgency: Urgency, now: Time, deadline: Option<Time>) -> String {
    let (band, level, key) = urgency.parts();
    let band = if band == 0 { String::new() } else { format!("band {band}, ") };
    let (distance, due) = (key.abs_diff(now.as_nanos()), Time::from_nanos(key));
    let key = match key {
        u64::MAX => String::new(),
        _ if distance > HOUR && deadline != Some(due) => format!(", key {key}"),
        _ if due < now => format!(", {} late", time(distance)),
        _ => format!(", due in {}", time(distance)),
    };
    format!("{band}priority {level}{key}")
}

fn time(nanos: u64) -> String {
    let (unit, name) = match nanos {
        0..1_000 => (1e0, "ns"),
        1_000..1_000_000 => (1e3, "µs"),
        1_000_000..1_000_000_000 => (1e6, "ms"),
        _ => (1e9, "s"),
    };
    format!("{} {name}", (nanos as f64 * 1e3 / unit).round() / 1e3)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_distant_key_is_a_deadline_only_if_the_message_says_so() {
        let (now, later) = (Time::from_nanos(HOUR), Some(Time::from_nanos(3 * HOUR)));
        for (urgency, deadline, text) in [
            (Urgency::level(-3).band(2), None, "band 2, priority -3"),
            (Urgency::level(0).key(HOUR + 1_234_567), None, "priority 0, due in 1.235 ms"),
            (Urgency::level(0).due(later), None, "priority 0, key 10800000000000"),
            (Urgency::level(0).due(later), later, "priority 0, due in 7200 s"),
        ] {
            assert_eq!(describe_urgency(urgency, now, deadline), text);
        }
    }
}

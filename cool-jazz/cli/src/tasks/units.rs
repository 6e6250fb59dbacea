//! Times as people write them.

/// About 31 years. The sum of a few such times still fits the clock's 64 bits of nanoseconds.
pub(super) const MAX_MICROS: u64 = 10_u64.pow(15);

/// The microseconds in a text such as `2.5ms`. The error goes on from the name of what was given.
pub(super) fn micros(text: &str) -> Result<u64, String> {
    let text = text.trim().to_lowercase();
    let number = text.trim_end_matches(char::is_alphabetic);
    let scale = match &text[number.len()..] {
        "ns" => 1e-3,
        // The micro sign and the Greek letter.
        "us" | "\u{b5}s" | "\u{3bc}s" => 1.0,
        "ms" => 1e3,
        "s" => 1e6,
        "min" => 60e6,
        "h" => 3600e6,
        "" if number == "0" => 1.0,
        _ => return Err("needs a unit of ns, us, ms, s, min or h, as in \"2.5ms\"".to_owned()),
    };
    let number = number.trim().parse::<f64>();
    whole_micros(scale * number.or(Err("must be a number and a unit, as in \"2.5ms\""))?)
}

pub(super) fn whole_micros(micros: f64) -> Result<u64, String> {
    match micros.round() {
        _ if micros < 0.0 => Err("must not be negative".to_owned()),
        whole if whole > MAX_MICROS as f64 => Err("must be under 31 years".to_owned()),
        // A decimal fraction is seldom exact in binary.
        whole if (whole - micros).abs() <= micros * 2.0 * f64::EPSILON => Ok(whole as u64),
        _ => Err("must be a whole number of microseconds".to_owned()),
    }
}

/// For the option `--horizon`.
pub(super) fn horizon(text: &str) -> Result<u64, String> {
    match micros(text) {
        Ok(0) => Err("it must be longer than zero".to_owned()),
        other => other.map_err(|why| format!("it {why}")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_whole_microsecond_can_be_written_in_a_larger_unit() {
        for whole in (0..2_000_000).step_by(37) {
            assert_eq!(micros(&format!("{}.{:03}ms", whole / 1000, whole % 1000)), Ok(whole));
            let seconds = format!("{}.{:06} S", whole / 1_000_000, whole % 1_000_000);
            assert_eq!(micros(&seconds), Ok(whole));
            assert_eq!(micros(&format!("{whole}000ns")), Ok(whole));
        }
    }
}

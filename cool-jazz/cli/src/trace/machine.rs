//! Who had the CPUs while the runtime's threads were denied one, as far as the kernel's figures show.

use cool_jazz::trace::format::Machine;

use super::span::{Span, pieces};
use super::{Nanos, Thread};

/// Idle time comes in steps of this for each CPU.
const STEP: Nanos = 10_000_000;
/// So each stretch is judged together with this many samples on each side.
const NEIGHBOURS: usize = 4;

/// See [`Trace::takers`](super::Trace::takers). The rest of the time has gone in the runtime's own hand-overs.
pub(super) fn takers(threads: &[Thread], samples: &[(Nanos, Machine)]) -> Vec<Span<[f64; 2]>> {
    let spans = samples.windows(2).zip(0..).map(|(pair, index)| Span {
        from: pair[0].0,
        to: pair[1].0,
        what: index,
    });
    let spans: Vec<Span<usize>> = spans.collect();
    let mut lost = vec![0.0; spans.len()];
    for thread in threads {
        let stalls = thread
            .stalls
            .iter()
            .map(|it| it.with(it.what.lost.saturating_add(it.what.lost_in_blocks)));
        for loss in stalls.chain(thread.delays.iter().map(|it| it.with(it.length()))) {
            for piece in pieces(&spans, loss.from, loss.to) {
                let part = loss.what as f64 * piece.length() as f64 / loss.length() as f64;
                piece.what.inspect(|&&index| lost[index] += part);
            }
        }
    }
    let judge = |span: &Span<usize>| {
        let around =
            span.what.saturating_sub(NEIGHBOURS)..spans.len().min(span.what + NEIGHBOURS + 1);
        let ((from, before), (to, after)) = (samples[around.start], samples[around.end]);
        let used = |total: fn(&Machine) -> std::time::Duration| {
            total(&after).saturating_sub(total(&before)).as_nanos() as f64
        };
        let busy =
            f64::from(after.cpus) * (to - from).saturating_sub(STEP) as f64 - used(|it| it.idle);
        let programs = (busy - used(|it| it.process)).max(0.0);
        let own = (used(|it| it.process) - used(|it| it.runtime)).max(0.0);
        let whole = lost[around].iter().sum::<f64>().max(programs + own).max(1.0);
        // The first and the last also stand for the moments beyond them.
        let from = if span.what == 0 { 0 } else { span.from };
        let to = if span.what + 1 == spans.len() { Nanos::MAX } else { span.to };
        Span { from, to, what: [programs / whole, own / whole] }
    };
    spans.iter().map(judge).collect()
}

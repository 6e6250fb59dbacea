//! Lists of stretches of time, in order and without overlap.

use super::Nanos;

#[derive(Clone, Copy)]
pub(crate) struct Span<T> {
    pub(crate) from: Nanos,
    pub(crate) to: Nanos,
    pub(crate) what: T,
}

/// The end of a span that is still going on.
pub(super) const OPEN: Nanos = Nanos::MAX;

impl<T> Span<T> {
    pub(crate) fn length(&self) -> Nanos {
        self.to - self.from
    }

    /// The same stretch of time, with something else in it.
    pub(crate) fn with<U>(&self, what: U) -> Span<U> {
        Span { from: self.from, to: self.to, what }
    }
}

/// Ends the open span, if there is one, and begins another if there is something to put in it.
pub(super) fn switch<T>(spans: &mut Vec<Span<T>>, at: Nanos, what: Option<T>) {
    if let Some(last) = spans.last_mut().filter(|last| last.to == OPEN) {
        last.to = at;
    }
    spans.extend(what.map(|what| Span { from: at, to: OPEN, what }));
}

/// Adds as much of `span` as comes after all the others.
pub(super) fn append<T>(spans: &mut Vec<Span<T>>, span: Span<T>) {
    let from = spans.last().map_or(0, |last| last.to).max(span.from);
    spans.push(Span { from, to: span.to.max(from), ..span });
}

pub(crate) fn span_at<T>(spans: &[Span<T>], at: Nanos) -> Option<&Span<T>> {
    spans.get(spans.partition_point(|span| span.to <= at)).filter(|span| span.from <= at)
}

/// Cuts the time from `from` to `to` into pieces, each within one span or between two.
pub(crate) fn pieces<T>(
    spans: &[Span<T>],
    mut from: Nanos,
    to: Nanos,
) -> impl Iterator<Item = Span<Option<&T>>> {
    let mut rest = &spans[spans.partition_point(|span| span.to <= from)..];
    std::iter::from_fn(move || {
        while rest.first().is_some_and(|span| span.to <= from) {
            rest = &rest[1..];
        }
        let (end, what) = match rest.first() {
            _ if from >= to => return None,
            Some(span) if span.from <= from => (span.to.min(to), Some(&span.what)),
            next => (next.map_or(to, |span| span.from.min(to)), None),
        };
        Some(Span { from: std::mem::replace(&mut from, end), to: end, what })
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn pieces_cover_the_whole_time_and_pass_over_empty_spans() {
        let spans = [(2, 4, 'a'), (4, 4, 'b'), (4, 5, 'c'), (7, 9, 'd')];
        let spans = spans.map(|(from, to, what)| Span { from, to, what });
        let cut = |from, to| -> Vec<_> {
            pieces(&spans, from, to).map(|it| (it.from, it.to, it.what.copied())).collect()
        };
        let middle = [(3, 4, Some('a')), (4, 5, Some('c')), (5, 7, None), (7, 8, Some('d'))];
        assert_eq!(cut(3, 8), middle);
        assert_eq!([cut(0, 1), cut(9, 12)], [[(0, 1, None)], [(9, 12, None)]]);
        assert_eq!(cut(3, 3), []);
    }
}

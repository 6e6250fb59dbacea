//! A subscriber for tests.

use std::fmt::Debug;
use std::sync::LazyLock;

use tracing::dispatcher::DefaultGuard;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Dispatch, Event, Subscriber};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::support::Log;

pub(crate) type Fields = Vec<(&'static str, String)>;

pub(crate) struct Listener<F>(pub(crate) F);

impl<S: Subscriber, F: Fn(&Event<'_>, Fields) + Send + Sync + 'static> Layer<S> for Listener<F> {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        let mut fields = Vec::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            fields.push((field.name(), format!("{value:?}")));
        });
        self.0(event, fields);
    }
}

/// Subscribes on this kernel thread, and so for the runtimes that it builds.
pub(crate) fn listen(
    filter: &str,
    on: impl Fn(&Event<'_>, Fields) + Send + Sync + 'static,
) -> DefaultGuard {
    // While there is only one subscriber, `tracing` caches the interest of whichever kernel thread
    // first reaches an event, which may be that of another test.
    static SECOND: LazyLock<Dispatch> =
        LazyLock::new(|| tracing_subscriber::registry().with(LevelFilter::OFF).into());
    LazyLock::force(&SECOND);
    let filter: Targets = filter.parse().unwrap();
    tracing::subscriber::set_default(tracing_subscriber::registry().with(Listener(on)).with(filter))
}

/// Notes the values of `names` in each event, with colons between. Times are in milliseconds.
pub(crate) fn capture(filter: &str, names: &'static [&str]) -> (Log, DefaultGuard) {
    let log = Log::default();
    let events = log.clone();
    let guard = listen(filter, move |_, fields| {
        let value = |name: &&str| match &fields.iter().find(|(field, _)| field == name)?.1 {
            nanos if name.ends_with("_ns") => Some((nanos.parse::<f64>().ok()? / 1e6).to_string()),
            text => Some(text.trim_matches('"').to_owned()),
        };
        log.note(names.iter().filter_map(value).collect::<Vec<_>>().join(":"));
    });
    (events, guard)
}

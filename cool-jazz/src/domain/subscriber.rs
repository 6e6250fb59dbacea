//! Turns the scheduler's decisions into `tracing` events, off the dispatch path.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::Mutex;
use sched_policies::Time;
use tracing::level_filters::LevelFilter;
use tracing::subscriber::NoSubscriber;
use tracing::{Dispatch, Level, dispatcher};

use super::Shared;
use crate::error::contain;
use crate::platform::{self, Parker};
use crate::records::describe_urgency;
use crate::records::format::Readiness;
use crate::scheduler::{Decision, Event, EventKinds};

/// How long the collector lets events gather, so that no processor has to wake it for each.
const BATCH_TIME: Duration = Duration::from_millis(1);

pub(crate) struct Tracer {
    /// The subscriber in force where the runtime was built.
    dispatch: Option<Dispatch>,
    is_listened_to: AtomicBool,
    follows_spans: AtomicBool,
    listening: Mutex<Listening>,
    collector_parker: Parker,
    is_finished: AtomicBool,
}

#[derive(Default)]
struct Listening {
    kinds: EventKinds,
    collector: Option<JoinHandle<()>>,
}

impl Tracer {
    pub(crate) fn new() -> Tracer {
        let dispatch = dispatcher::get_default(Dispatch::clone);
        Tracer {
            dispatch: Some(dispatch).filter(|dispatch| !dispatch.is::<NoSubscriber>()),
            is_listened_to: AtomicBool::new(false),
            follows_spans: AtomicBool::new(false),
            listening: Mutex::default(),
            collector_parker: Parker::default(),
            is_finished: AtomicBool::new(false),
        }
    }

    /// Runs `work` under the runtime's subscriber.
    pub(crate) fn in_scope<R>(&self, work: impl FnOnce() -> R) -> R {
        match &self.dispatch {
            Some(dispatch) => dispatcher::with_default(dispatch, work),
            None => work(),
        }
    }

    /// False if nobody listened at the last refresh, and nobody can now.
    #[inline]
    pub(crate) fn may_have_changed(&self) -> bool {
        LevelFilter::current() >= Level::DEBUG || self.is_listened_to.load(SeqCst)
    }

    #[inline]
    pub(crate) fn follows_spans(&self) -> bool {
        self.follows_spans.load(Relaxed)
    }

    pub(crate) fn wake_collector(&self) {
        self.collector_parker.unpark();
    }

    /// Ends the collector, and waits no longer than `until` for it to emit every decision so far.
    pub(crate) fn finish(&self, until: Time) {
        self.is_finished.store(true, SeqCst);
        self.wake_collector();
        let collector = self.listening.lock().collector.take();
        let Some(collector) = collector else { return };
        while until != Time::NEVER && !collector.is_finished() {
            if platform::now() >= until {
                return;
            }
            std::thread::sleep(BATCH_TIME);
        }
        // A subscriber's panic has been reported by the panic hook.
        drop(collector.join());
    }
}

impl Shared {
    /// Turns on what the builder has asked for, before any thread starts.
    pub(crate) fn observe(&self, keeps_stats: bool, follows_spans: bool) {
        if keeps_stats {
            self.lock().keep_counts();
        }
        if follows_spans {
            self.lock().follow_spans();
            self.tracer.follows_spans.store(true, Relaxed);
        }
    }

    /// Tells the scheduler which decisions the subscriber wants by now.
    pub(crate) fn refresh_subscriber(self: &Arc<Self>) {
        let tracer = &self.tracer;
        let Some(mut listening) =
            tracer.may_have_changed().then(|| tracer.listening.try_lock()).flatten()
        else {
            return;
        };
        let mut kinds = listening.kinds;
        contain(|| kinds = wanted_kinds());
        if kinds == listening.kinds || tracer.is_finished.load(SeqCst) {
            return;
        }
        if listening.collector.is_none() && !self.is_simulated() {
            let shared = self.clone();
            let builder = std::thread::Builder::new().name("jazz-trace".into());
            // If this fails, the next refresh tries again.
            let Ok(collector) = builder.spawn(move || shared.collect()) else { return };
            listening.collector = Some(collector);
        }
        listening.kinds = kinds;
        tracer.is_listened_to.store(kinds != EventKinds::default(), SeqCst);
        self.lock().listen_to(kinds);
    }

    /// Emits the queued decisions. False if there were none.
    pub(crate) fn emit_events(&self) -> bool {
        let (events, lost) = self.lock().take_events();
        events.iter().for_each(emit);
        if lost > 0 {
            tracing::warn!(target: "cool_jazz::lost", count = lost, "lost");
        }
        !events.is_empty()
    }

    fn collect(&self) {
        self.tracer.in_scope(|| {
            while !self.tracer.is_finished.load(SeqCst) {
                self.lock().await_events();
                if !self.emit_events() {
                    self.tracer.collector_parker.park_until(Time::NEVER);
                }
                std::thread::sleep(BATCH_TIME);
            }
            self.emit_events();
        });
    }
}

fn wanted_kinds() -> EventKinds {
    EventKinds {
        ready: tracing::event_enabled!(target: "cool_jazz::ready", Level::DEBUG),
        dispatch: tracing::event_enabled!(target: "cool_jazz::dispatch", Level::DEBUG),
        block: tracing::event_enabled!(target: "cool_jazz::block", Level::DEBUG),
        wait: tracing::event_enabled!(target: "cool_jazz::wait", Level::DEBUG),
        inherit: tracing::event_enabled!(target: "cool_jazz::inherit", Level::DEBUG),
        finish: tracing::event_enabled!(target: "cool_jazz::finish", Level::DEBUG),
        miss: tracing::event_enabled!(target: "cool_jazz::miss", Level::DEBUG),
        drop: tracing::event_enabled!(target: "cool_jazz::drop", Level::DEBUG),
    }
}

fn emit(event: &Event) {
    macro_rules! emit {
        ($kind:literal $(, $field:ident = $value:expr)*) => {
            tracing::debug!(
                target: concat!("cool_jazz::", $kind),
                thread = event.name.as_deref().unwrap_or("task"),
                $($field = $value,)*
                at_ns = event.at.as_nanos(),
                deadline_ns = event.deadline.map(Time::as_nanos),
                priority = event.priority,
                label = event.label.as_deref(),
                urgency = describe_urgency(event.urgency, event.at, event.deadline),
                id = ?event.thread,
                $kind
            )
        };
    }
    let late_ns = event.deadline.map(|deadline| (event.at - deadline).as_nanos() as u64);
    match event.decision {
        Decision::Ready(why) => emit!("ready", reason = Readiness::from(why).word()),
        Decision::Dispatch { processor, reason } => {
            emit!("dispatch", reason = reason, processor = processor);
        }
        Decision::Block { is_declared } => {
            emit!("block", reason = if is_declared { "declared" } else { "undeclared" });
        }
        Decision::Wait { on, resource, holder } => {
            let holder = holder.map(tracing::field::debug);
            emit!("wait", reason = on.text(), resource = resource, holder = holder);
        }
        Decision::WaitEnded { resource, .. } => {
            emit!("wait", reason = "ended", resource = resource)
        }
        Decision::Hold { resource } => emit!("wait", reason = "holds", resource = resource),
        Decision::Inherit { from } => emit!("inherit", from = from.map(tracing::field::debug)),
        Decision::Finish => emit!("finish"),
        Decision::Miss => emit!("miss", late_ns = late_ns),
        Decision::Drop(reason) => emit!("drop", reason = reason, count = 1u64),
        Decision::Skip(count) => emit!("drop", reason = "skipped", count = count),
        // Only the recorder gets the rest.
        _ => {}
    }
}

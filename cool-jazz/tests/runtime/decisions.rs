//! The scheduler's decisions as `tracing` events.

use std::sync::{Mutex, mpsc};

use cool_jazz::mailbox::{Late, Overflow};
use cool_jazz::{Flow, yield_now};
use tracing::Event;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::layer::SubscriberExt;

use crate::events::{Listener, capture, listen};
use crate::support::*;

const BRIEF: &[&str] = &["at_ns", "message", "thread", "reason"];

#[test]
fn each_kind_of_event_has_its_target_level_and_fields() -> Outcome {
    let events = Log::default();
    let log = events.clone();
    let _guard = listen("trace", move |event, fields| {
        let fields: Vec<_> = fields.iter().map(|(name, value)| format!("{name}={value}")).collect();
        let (level, target) = (event.metadata().level(), event.metadata().target());
        log.note(format!("{level} {target} {}\n", fields.join(" ")));
    });
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).overflow(Overflow::DropLeastUrgent), 3);
    sim.run_to(1);
    events.take();
    port.send("a").deadline(at(2)).priority(4).label("frame").try_now()?;
    port.send("b").try_now()?;
    sim.run();

    let urgency = r#"urgency="priority 4, due in 1 ms" id=0.0"#;
    let late = r#"urgency="priority 4, 2 ms late" id=0.0"#;
    let frame = r#"deadline_ns=2000000 priority=4 label="frame""#;
    let expected = [
        ("ready", format!(r#"reason="woken" at_ns=1000000 {urgency}"#)),
        ("drop", format!(r#"reason="overflow" count=1 at_ns=1000000 {urgency}"#)),
        ("dispatch", format!(r#"reason="idle" processor=0 at_ns=1000000 {frame} {urgency}"#)),
        ("finish", format!("at_ns=4000000 {frame} {late}")),
        ("miss", format!("late_ns=2000000 at_ns=4000000 {frame} {late}")),
    ];
    let line =
        |(kind, rest)| format!(r#"DEBUG cool_jazz::{kind} message={kind} thread="t" {rest}"#);
    assert_eq!(events.take().lines().map(str::trim).collect::<Vec<_>>(), expected.map(line));
    Ok(())
}

#[test]
fn a_preemption_is_traced_from_start_to_finish() -> Outcome {
    let (events, _guard) = capture("debug", BRIEF);
    let sim = sim();
    let [lax, urgent] = ["lax", "urgent"].map(|name| sim.worker(sim.thread(name), 2));
    sim.run();
    events.take();
    lax.send("a").try_now()?;
    lax.send("b").try_now()?;
    urgent.send("c").release(at(1)).deadline(at(3)).try_now()?;
    sim.run();
    assert_eq!(
        events.take(),
        "0:ready:lax:woken 0:dispatch:lax:idle \
         1:ready:urgent:woken 1:ready:lax:preempted 1:dispatch:urgent:preemption \
         3:finish:urgent 3:dispatch:lax:vacated 4:finish:lax 4:dispatch:lax:continued 6:finish:lax"
    );
    Ok(())
}

#[test]
fn turns_slices_and_changes_of_urgency_have_their_reasons() -> Outcome {
    let (events, _guard) = capture("cool_jazz::ready=debug,cool_jazz::dispatch=debug", BRIEF);
    let sim = sim();
    sim.task("long").spawn(sim.job("long", 11))?;
    sim.spawn(yield_now())?;
    sim.run();
    assert_eq!(
        events.take(),
        "0:ready:long:woken 0:ready:task:woken 0:dispatch:long:idle \
         10:ready:long:slice-ended 10:dispatch:task:slice \
         10:ready:task:yielded 10:dispatch:long:turn 11:dispatch:task:vacated"
    );

    let port = sim.worker(sim.thread("t"), 0);
    port.send("a").priority(1).try_now()?;
    sim.run();
    assert_eq!(
        events.take(),
        "11:ready:t:woken 11:ready:t:changed 11:dispatch:t:idle 11:dispatch:t:continued"
    );
    Ok(())
}

#[test]
fn a_timer_for_a_lax_thread_does_not_disturb_an_urgent_one() -> Outcome {
    let (events, _guard) = capture("cool_jazz::dispatch=debug", BRIEF);
    let sim = sim();
    let lax = sim.worker(sim.thread("lax"), 0);
    sim.run();
    events.take();
    lax.every(ms(1), |_| "tick").start()?;
    sim.task("urgent").priority(1).spawn(sim.job("urgent", 5))?;
    sim.run_to(5);
    assert_eq!(events.take(), "0:dispatch:urgent:idle 5:dispatch:lax:vacated");
    Ok(())
}

#[test]
fn every_lost_message_is_traced_with_its_reason() -> Outcome {
    let (events, _guard) = capture("cool_jazz::drop=debug", &["at_ns", "reason", "count", "label"]);
    let sim = sim();
    let thread = sim.thread("t").capacity(2).overflow(Overflow::DropOldest).late(Late::Expire);
    let thread = thread.prepare()?;
    for (name, deadline) in [("a", 9), ("b", 1), ("c", 9)] {
        thread.port().send(name).label(name).deadline(at(deadline)).try_now()?;
    }
    sim.run_to(2);
    drop(thread);
    let slow = sim.worker(sim.thread("slow"), 35);
    slow.every(ms(10), |_| "tick").first(at(2)).label("tick").start()?;
    sim.run_to(40);
    assert_eq!(events.take(), "0:overflow:1:a 1.000001:expired:1:b 2:ended:1:c 37:skipped:2:tick");
    Ok(())
}

#[test]
fn a_dispatch_names_its_processor() -> Outcome {
    let (events, _guard) = capture("cool_jazz::dispatch=debug", &["thread", "processor"]);
    let sim = sim_with(by_urgency().processors(2));
    for (name, cost) in [("a", 3), ("b", 1), ("c", 1)] {
        sim.task(name).spawn(sim.job(name, cost))?;
    }
    sim.run();
    assert_eq!(events.take(), "a:0 b:1 c:1");
    Ok(())
}

#[test]
fn a_failure_that_nobody_joins_is_reported() -> Outcome {
    let (events, _guard) = capture("info", &["message"]);
    let sim = sim();
    let fail = || sim.thread("t").spawn_fn((), async |_, (), _| Err("bad packet".into()));
    let (joined, detached) = (fail()?, fail()?);
    joined.port().send(()).try_now()?;
    detached.port().send(()).try_now()?;
    assert!(sim.block_on(joined.join())?.is_err());
    sim.run();
    assert_eq!(events.take(), "");
    drop(detached);
    assert_eq!(events.take(), r#"thread "t" failed: bad packet, and nobody joined it"#);
    Ok(())
}

#[test]
fn a_real_runtime_emits_every_decision_before_it_is_dropped() -> Outcome {
    let (events, _guard) = capture("cool_jazz::finish=debug", &["thread", "priority"]);
    let runtime = real(2);
    let thread = runtime.thread("t").spawn_fn((), async |_, (), _| Ok(Flow::Continue))?;
    (0..100).try_for_each(|priority| thread.port().send(()).priority(priority).blocking())?;
    thread.join().blocking()?;
    drop(runtime);
    assert_eq!(events.take(), (0..100).map(|n| format!("t:{n}")).collect::<Vec<_>>().join(" "));
    Ok(())
}

#[test]
fn a_running_runtime_notices_a_change_of_filter() -> Outcome {
    let _second_subscriber = listen("off", |_, _| {});
    let (filter, knob) = tracing_subscriber::reload::Layer::new(LevelFilter::OFF);
    let (heard, has_heard) = mpsc::channel();
    let listener = Listener(move |_: &Event<'_>, _| heard.send(()).unwrap_or(()));
    let subscriber = tracing_subscriber::registry().with(listener).with(filter);
    let _guard = tracing::subscriber::set_default(subscriber);
    let runtime = real(1);
    runtime.spawn(async {})?.blocking()?;
    assert!(has_heard.try_recv().is_err());
    knob.reload(LevelFilter::DEBUG)?;
    while has_heard.try_recv().is_err() {
        runtime.spawn(async {})?.blocking()?;
    }
    Ok(())
}

#[test]
fn a_stuck_subscriber_delays_nobody_and_its_losses_are_counted() -> Outcome {
    const MESSAGES: u64 = 70_000;
    let ((stuck, is_stuck), (free, freed)) = (mpsc::channel(), mpsc::channel::<()>());
    let (freed, (count, counts)) = (Mutex::new(freed), mpsc::channel());
    let _guard = listen("cool_jazz::finish=debug,cool_jazz::lost=warn", move |event, fields| {
        stuck.send(()).unwrap();
        assert!(freed.lock().unwrap().recv().is_err());
        let lost = fields.iter().find(|(name, _)| *name == "count").map(|(_, n)| n.parse::<u64>());
        assert_eq!(lost.is_some(), event.metadata().target() == "cool_jazz::lost");
        count.send(lost.map(Result::unwrap)).unwrap();
    });
    let runtime = real(1);
    // Dropped before the runtime, which waits for the subscriber.
    let free = free;
    let thread = runtime.thread("t").spawn_fn((), async |_, (), _| Ok(Flow::Continue))?;
    let port = thread.port();
    port.send(()).blocking()?;
    is_stuck.recv()?;
    runtime.spawn(async move {
        for _ in 0..MESSAGES {
            port.send(()).await.unwrap();
        }
    })?;
    thread.join().blocking()?;
    drop(free);
    drop(runtime);

    let counts: Vec<_> = counts.try_iter().collect();
    let lost: u64 = counts.iter().flatten().sum();
    let emitted = counts.iter().filter(|lost| lost.is_none()).count() as u64;
    assert_eq!((emitted, lost), (1 + 65_536, MESSAGES - 65_536));
    Ok(())
}

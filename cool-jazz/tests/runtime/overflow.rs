//! What a send does when there is no room.

use cool_jazz::Flow;
use cool_jazz::mailbox::Overflow;

use crate::support::*;

/// Sends to a mailbox of three, each name with its last digit as its priority. One that starts
/// with `|` is a barrier, and with `~` delayed. Refused names come first in the result, marked `!`.
fn overfill(overflow: Overflow, names: &'static str) -> (String, u64) {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(3).overflow(overflow), 0);
    for name in names.split(' ') {
        let send = port.send(name).priority(name[name.len() - 1..].parse().unwrap());
        let send = match &name[..1] {
            "|" => send.barrier(),
            "~" => send.release(at(1)),
            _ => send,
        };
        if let Err(error) = send.try_now() {
            assert!(error.is_full());
            sim.log.note(format!("!{}", error.into_message()));
        }
    }
    (sim.run().replace("@0", "").replace("@1", ""), port.dropped())
}

#[test]
fn each_rule_drops_or_refuses_the_right_messages() {
    use Overflow::*;
    for (overflow, sent, handled, dropped) in [
        (Wait, "a1 b1 c1 d9", "!d9 a1 b1 c1", 0),
        (Wait, "~1 ~2 a1 b1", "!b1 a1 ~1 ~2", 0),
        (Refuse, "a1 b1 c1 d9 |9", "!d9 !|9 a1 b1 c1", 0),
        (DropOldest, "a9 b1 c1 d1 e1", "c1 d1 e1", 2),
        (DropOldest, "|1 ~1 a1 b1 c1", "|1 c1 ~1", 2),
        (DropOldest, "a1 b1 c1 |1", "b1 c1 |1", 1),
        (DropOldest, "|1 ~1 |2 a9 |3", "!|3 |1 |2 ~1", 1),
        (DropLeastUrgent, "a2 b1 c3 d4", "a2 c3 d4", 1),
        (DropLeastUrgent, "a2 b2 c3 d1", "a2 b2 c3", 1),
        (DropLeastUrgent, "a1 b1 c1 d1 e2", "a1 b1 e2", 2),
        (DropLeastUrgent, "|0 ~0 a5 b6", "|0 b6 ~0", 1),
        (DropLeastUrgent, "a7 b8 c9 |0", "b8 c9 |0", 1),
    ] {
        assert_eq!(overfill(overflow, sent), (handled.to_owned(), dropped), "{overflow:?}: {sent}");
    }
}

#[test]
fn a_refusing_mailbox_fails_even_an_awaited_send_at_once() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).overflow(Overflow::Refuse), 0);
    port.send("a").release(at(5)).try_now()?;
    sim.spawn(sim.sender(&port, "b"))?;
    assert_eq!(sim.run(), "b: the mailbox is full@0 a@5");
    Ok(())
}

#[test]
fn a_barrier_waits_where_nothing_can_be_dropped_for_it() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).overflow(Overflow::DropOldest), 0);
    port.send("delayed").release(at(5)).try_now()?;
    sim.block_on(port.send("barrier").barrier())??;
    assert_eq!((sim.run().as_str(), port.dropped()), ("delayed@5 barrier@5", 0));
    Ok(())
}

#[test]
fn a_dropped_message_no_longer_lifts_its_thread() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).overflow(Overflow::DropOldest), 1);
    sim.task("medium").priority(1).spawn(sim.job("medium", 5))?;
    port.send("urgent").priority(2).try_now()?;
    port.send("lax").try_now()?;
    assert_eq!(sim.run(), "medium@5 lax@6");
    Ok(())
}

#[test]
fn the_destructor_of_a_dropped_message_may_use_the_runtime() -> Outcome {
    let sim = sim();
    let witness = sim.worker(sim.thread("witness"), 0);
    let thread = sim.thread("t").capacity(1).overflow(Overflow::DropOldest);
    let port = thread.spawn_fn((), async |_, _, _| Ok(Flow::Continue))?.port();
    port.send(on_drop(move || witness.send("dropped").try_now().unwrap())).try_now()?;
    port.send(on_drop(|| {})).try_now()?;
    assert_eq!((sim.run().as_str(), port.dropped()), ("dropped@0", 1));
    Ok(())
}

#[test]
fn ticks_and_closing_need_no_room() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).overflow(Overflow::Refuse), 0);
    port.send("delayed").release(at(25)).try_now()?;
    port.every(ms(10), |_| "tick").start()?;
    assert_eq!(sim.run_to(20), "tick@10 tick@20");
    port.close();
    assert_eq!(sim.run(), "delayed@25");
    Ok(())
}

//! The order in which a mailbox delivers, and barriers.

use std::collections::BTreeSet;

use cool_jazz::mailbox::{Entry, Queue, Ticket};
use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Flow, Port};

use crate::events::capture;
use crate::support::*;

type Name = &'static str;

/// Sends each name with its last digit as its priority, and as a barrier if it starts with `|`.
fn send_all(port: &Port<Name>, names: Name) {
    for name in names.split(' ') {
        let send = port.send(name).priority(name[name.len() - 1..].parse().unwrap());
        if name.starts_with('|') { send.barrier() } else { send }.try_now().unwrap();
    }
}

fn delivery(
    configure: impl FnOnce(ThreadBuilder<Name>) -> ThreadBuilder<Name>,
    names: Name,
) -> String {
    let sim = sim().allocating();
    send_all(&sim.worker(configure(sim.thread("t")), 0), names);
    sim.run().replace("@0", "")
}

#[derive(Default)]
struct Alphabetical {
    held: BTreeSet<(Name, Ticket)>,
    fault: Option<Fault>,
    delivered: Option<Ticket>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Fault {
    PanicsInPush,
    PanicsInPeek,
    PanicsInRemove,
    OffersNothing,
    OffersAnOldTicket,
}

impl Queue<Name> for Alphabetical {
    fn push(&mut self, entry: Entry<'_, Name>) {
        assert!(self.fault != Some(Fault::PanicsInPush) || self.held.is_empty());
        self.held.insert((entry.message().unwrap_or(&"tick"), entry.ticket()));
    }

    fn peek(&self) -> Option<Ticket> {
        match (self.fault, self.delivered) {
            (Some(Fault::PanicsInPeek), _) => panic!("in peek"),
            (Some(Fault::OffersNothing), _) => None,
            (Some(Fault::OffersAnOldTicket), Some(old)) => Some(old),
            _ => self.held.first().map(|&(_, ticket)| ticket),
        }
    }

    fn remove(&mut self, ticket: Ticket) {
        assert_ne!(self.fault, Some(Fault::PanicsInRemove));
        self.held.retain(|&(_, held)| held != ticket);
        self.delivered = Some(ticket);
    }
}

#[test]
fn the_default_is_arrival_order() {
    assert_eq!(delivery(|thread| thread, "c1 a3 d1 b2"), "c1 a3 d1 b2");
}

#[test]
fn by_urgency_is_stable_among_equals() {
    assert_eq!(delivery(ThreadBuilder::by_urgency, "d1 a3 c1 b2 e3"), "a3 e3 b2 d1 c1");
}

#[test]
fn a_thousand_equal_messages_keep_their_order_among_more_urgent_ones() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").by_urgency().capacity(2000);
    let thread = thread.spawn_fn(Vec::new(), async |seen, number: i64, _| {
        seen.push(number);
        Ok(Flow::Continue)
    })?;
    for number in 1..=1000 {
        thread.port().send(number).deadline(at(500)).priority(1).try_now()?;
        if number % 3 == 0 {
            let sooner = at(number as u64 * 37 % 400);
            thread.port().send(0).deadline(sooner).priority(1).try_now()?;
        }
    }
    let expected: Vec<_> = std::iter::repeat_n(0, 333).chain(1..=1000).collect();
    assert_eq!(sim.block_on(thread.join())??, expected);
    Ok(())
}

#[test]
fn a_queue_of_ones_own_decides_the_order() {
    assert_eq!(delivery(|t| t.queue(Alphabetical::default()), "c1 a1 d9 b1"), "a1 b1 c1 d9");
}

#[test]
fn a_queue_of_ones_own_sorts_ticks_too() -> Outcome {
    let sim = sim().allocating();
    let port = sim.worker(sim.thread("t").queue(Alphabetical::default()), 0);
    port.every(ms(10), |_| "tick").first(at(0)).start()?;
    send_all(&port, "z1 a1");
    assert_eq!(sim.run_to(0), "a1@0 tick@0 z1@0");
    Ok(())
}

#[test]
fn a_faulty_queue_gives_way_to_arrival_order_and_loses_nothing() {
    for (fault, expected) in [
        (Fault::PanicsInPush, "d1 c1 a1 b1"),
        (Fault::PanicsInPeek, "d1 c1 a1 b1"),
        (Fault::OffersNothing, "d1 c1 a1 b1"),
        (Fault::PanicsInRemove, "a1 d1 c1 b1"),
        (Fault::OffersAnOldTicket, "a1 d1 c1 b1"),
    ] {
        let (reports, _guard) = capture("cool_jazz=error", &["message"]);
        let queue = Alphabetical { fault: Some(fault), ..Alphabetical::default() };
        assert_eq!(delivery(|thread| thread.queue(queue), "d1 c1 a1 b1"), expected, "{fault:?}");
        assert_eq!(reports.take().matches(r#"the queue of thread "t""#).count(), 1, "{fault:?}");
    }
}

#[test]
fn nothing_crosses_a_barrier_in_either_direction() {
    let names = "d1 c2 |9 b3 a4 |0 |5 f7 e8";
    let expected = "c2 d1 |9 a4 b3 |0 |5 e8 f7";
    assert_eq!(delivery(ThreadBuilder::by_urgency, names), expected);
    assert_eq!(delivery(|thread| thread.queue(Alphabetical::default()), names), expected);
}

#[test]
fn an_urgent_message_behind_a_barrier_lifts_its_thread() -> Outcome {
    let sim = sim();
    sim.task("medium").priority(5).spawn(sim.job("medium", 10))?;
    send_all(&sim.worker(sim.thread("t").by_urgency(), 1), "a1 |1 b9 c1");
    assert_eq!(sim.run(), "a1@1 |1@2 b9@3 medium@13 c1@14");
    Ok(())
}

#[test]
fn delayed_messages_join_in_release_order_and_hold_up_nobody() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t"), 4);
    port.send("r3").release(at(3)).try_now()?;
    port.send("r2a").release(at(2)).try_now()?;
    port.send("r2b").release(ms(2)).try_now()?;
    port.send("r30").release(at(30)).barrier().try_now()?;
    port.send("now").try_now()?;
    assert_eq!(sim.run(), "now@4 r2a@8 r2b@12 r3@16 r30@34");
    Ok(())
}

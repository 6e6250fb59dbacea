//! Seeded random use of mailboxes. Whatever happens, each message is handled, returned or counted
//! exactly once, and the rules of order hold.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::Duration;

use cool_jazz::mailbox::{Entry, Late, Overflow, Queue, Ticket};
use cool_jazz::port::SendError;
use cool_jazz::time::{self, Time, timeout};
use cool_jazz::{Context, Flow, Handler, Port, Result, Runtime, Stop, policy};

use crate::support::*;

const SEEDS: u64 = 1500;

#[test]
fn every_message_is_accounted_for_once_and_in_order() {
    let mut fates_seen = BTreeSet::new();
    for seed in 0..SEEDS {
        let _watchdog = watchdog();
        let _blame = on_drop(move || {
            if std::thread::panicking() {
                eprintln!("with seed {seed}");
            }
        });
        fates_seen.extend(run(seed).unwrap());
    }
    assert_eq!(fates_seen.len(), 4, "the runs are too tame: {fates_seen:?}");
}

struct Dice(u64);

impl Dice {
    fn below(&mut self, bound: u64) -> u64 {
        self.0 = self.0.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.0 >> 33) % bound
    }

    fn one_in(&mut self, bound: u64) -> bool {
        self.below(bound) == 0
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len() as u64) as usize]
    }

    fn duration(&mut self) -> Duration {
        ms(self.below(6))
    }

    fn overflow(&mut self) -> Overflow {
        use Overflow::*;
        self.pick(&[Wait, Wait, Refuse, DropOldest, DropLeastUrgent])
    }

    fn fork(&mut self) -> Dice {
        Dice(self.below(1 << 31))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fate {
    Handled,
    Returned,
    /// Its send timed out.
    Withdrawn,
    /// The runtime dropped it.
    Dropped,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Order {
    Arrival,
    Urgency,
    NewestFirst,
}

#[derive(Clone, Debug)]
struct Record {
    input: usize,
    priority: i32,
    deadline: Time,
    release: Option<Time>,
    is_barrier: bool,
    /// When it joined the mailbox, and its place among the sends of that instant.
    arrival: Option<(Time, usize)>,
    was_saved: bool,
    fate: Option<Fate>,
}

impl Record {
    /// Delayed messages join before or after the sends of their instant, so those are not ordered.
    fn arrived_before(&self, other: &Record) -> bool {
        let (Some(own), Some(others)) = (self.arrival, other.arrival) else { return false };
        own.0 < others.0 || (own < others && self.release.is_none() && other.release.is_none())
    }
}

#[derive(Default)]
struct Books {
    records: Vec<Record>,
    posts: usize,
    /// The messages that wait in the mailbox, released or not.
    waiting: BTreeSet<usize>,
    ended_inputs: Vec<usize>,
}

#[derive(Clone, Default)]
struct Ledger(Arc<Mutex<Books>>);

impl Ledger {
    fn books(&self) -> MutexGuard<'_, Books> {
        self.0.lock().unwrap_or_else(|poisoned| poisoned.into_inner())
    }
}

struct Parcel {
    id: usize,
    fate: Fate,
    ledger: Ledger,
}

impl Parcel {
    fn end(mut self, fate: Fate) {
        self.fate = fate;
    }

    /// An input's map calls this just before the message is posted.
    fn arrive(self) -> Message {
        let mut books = self.ledger.books();
        books.posts += 1;
        books.waiting.insert(self.id);
        let (posts, record) = (books.posts, &mut books.records[self.id]);
        record.arrival = Some((record.release.unwrap_or(Time::ZERO).max(time::now()), posts));
        drop(books);
        Message::Parcel(self)
    }
}

impl Drop for Parcel {
    fn drop(&mut self) {
        let mut books = self.ledger.books();
        books.waiting.remove(&self.id);
        let record = &mut books.records[self.id];
        let is_withdrawn = self.fate == Fate::Dropped && record.arrival.is_none();
        record.fate = Some(if is_withdrawn { Fate::Withdrawn } else { self.fate });
    }
}

enum Message {
    Parcel(Parcel),
    End(usize),
    Tick,
}

#[derive(Default)]
struct NewestFirst(BTreeSet<Ticket>);

impl Queue<Message> for NewestFirst {
    fn push(&mut self, entry: Entry<'_, Message>) {
        assert!(self.0.insert(entry.ticket()));
    }

    fn peek(&self) -> Option<Ticket> {
        self.0.last().copied()
    }

    fn remove(&mut self, ticket: Ticket) {
        assert!(self.0.remove(&ticket));
    }
}

struct Receiver {
    dice: Dice,
    ledger: Ledger,
    order: Order,
    late: Late,
    policy: &'static str,
    may_quit: bool,
}

impl Receiver {
    /// Checks a delivery against every message that `is_eligible` could have let through instead.
    fn check(&self, message: &Message, cx: &Context<Message>, is_eligible: fn(usize) -> bool) {
        let (mut books, now) = (self.ledger.books(), time::now());
        let id = match message {
            Message::Parcel(parcel) => parcel.id,
            Message::Tick => return,
            &Message::End(input) => {
                let mut waiting = books.waiting.iter().map(|&id| &books.records[id]);
                assert!(!waiting.any(|it| it.input == input && !it.was_saved), "an early end");
                return books.ended_inputs.push(input);
            }
        };
        assert!(books.waiting.remove(&id));
        let own = &books.records[id];
        assert_eq!(cx.constraint().priority(), Some(own.priority));
        assert_eq!(cx.constraint().deadline().unwrap_or(Time::NEVER), own.deadline);
        assert!(own.release.is_none_or(|release| release <= now), "{own:?} is early");
        let is_expired = self.late == Late::Expire && !own.is_barrier && own.deadline < now;
        // Work that ends as a message expires ends first.
        assert!(!is_expired || own.deadline.as_nanos() + 1 == now.as_nanos(), "{own:?} expired");

        // A replay puts messages wherever the handler likes.
        let others = books.waiting.iter().map(|&id| (id, &books.records[id]));
        let others: Vec<_> = others.filter(|(_, it)| !it.was_saved && !own.was_saved).collect();
        for &(other_id, other) in &others {
            let is_earlier = other.arrived_before(own);
            let is_fenced = |record| {
                others.iter().any(|(_, it)| it.is_barrier && !Record::arrived_before(record, it))
            };
            let is_rival = is_eligible(other_id)
                && other.arrival.is_some_and(|(at, _)| at < now || other.release.is_none())
                && !own.is_barrier
                && !is_fenced(other);
            let should_be_first = match self.order {
                _ if own.is_barrier || other.is_barrier => is_earlier,
                Order::Arrival => is_rival && is_earlier,
                Order::NewestFirst => is_rival && own.arrived_before(other),
                Order::Urgency => {
                    let ranks = self.rank(other, now).zip(self.rank(own, now));
                    is_rival && ranks.is_some_and(|(a, b)| a < b || (a == b && is_earlier))
                }
            };
            assert!(!should_be_first, "{:?}: {own:?} overtook {other:?} at {now:?}", self.order);
        }
    }

    /// Least is most urgent. `None` at the instant of a demotion, which may be yet to happen.
    fn rank(&self, record: &Record, now: Time) -> Option<(i32, Time)> {
        let is_demoted = self.late == Late::Demote && record.deadline < now;
        if is_demoted && record.deadline.as_nanos() + 1 == now.as_nanos() {
            return None;
        }
        let deadline = if is_demoted { Time::NEVER } else { record.deadline };
        Some(match self.policy {
            "edf" => (0, deadline),
            "fixed-priority" => (-record.priority, Time::NEVER),
            _ => (-record.priority, deadline),
        })
    }

    fn dispose(&mut self, message: Message, cx: &mut Context<Message>) {
        let Message::Parcel(parcel) = message else { return };
        if !self.dice.one_in(6) {
            return parcel.end(Fate::Handled);
        }
        let mut books = self.ledger.books();
        books.records[parcel.id].was_saved = true;
        books.waiting.insert(parcel.id);
        drop(books);
        cx.save(self.dice.pick(&["a", "b"]), Message::Parcel(parcel));
    }
}

impl Handler for Receiver {
    type Message = Message;

    async fn handle(&mut self, message: Message, cx: &mut Context<Message>) -> Result<Flow> {
        self.check(&message, cx, |_| true);
        time::work(self.dice.duration() / 2).await;
        self.dispose(message, cx);
        if self.dice.one_in(3) {
            cx.replay(self.dice.pick(&["a", "b"]));
        }
        if self.dice.one_in(3) {
            let wanted = self.dice.pick::<fn(usize) -> bool>(&[|_| true, |id| id % 3 == 0]);
            let receive = cx.receive_if(|it| matches!(it, Message::Parcel(it) if wanted(it.id)));
            if let Ok(Ok(message)) = timeout(self.dice.duration(), receive).await {
                self.check(&message, cx, wanted);
                self.dispose(message, cx);
            }
        }
        Ok(if self.may_quit && self.dice.one_in(20) { Flow::Stop } else { Flow::Continue })
    }

    async fn stop(&mut self, _: Stop, _: &mut Context<Message>) -> Result<()> {
        time::work(self.dice.duration()).await;
        Ok(())
    }
}

async fn send_at_random(mut dice: Dice, ledger: Ledger, input: usize, port: Port<Parcel>) {
    for _ in 0..dice.below(25) {
        match dice.below(4) {
            0 => time::sleep(dice.duration()).await,
            1 => time::work(dice.duration() / 4).await,
            _ => {}
        }
        let record = Record {
            input,
            priority: dice.below(3) as i32,
            deadline: if dice.one_in(3) { Time::NEVER } else { time::now() + 2 * dice.duration() },
            release: dice.one_in(4).then(|| time::now() + ms(1) + dice.duration()),
            is_barrier: dice.one_in(8),
            arrival: None,
            was_saved: false,
            fate: None,
        };
        let id = ledger.books().records.len();
        ledger.books().records.push(record.clone());
        let parcel = Parcel { id, fate: Fate::Dropped, ledger: ledger.clone() };

        macro_rules! with_options {
            ($send:expr) => {{
                let send = $send.priority(record.priority).deadline(record.deadline);
                let send = send.release(record.release.unwrap_or(Time::ZERO));
                if record.is_barrier { send.barrier() } else { send }
            }};
        }
        // Saved messages can fill an input for good, so every wait has a limit.
        let patience = 2 * dice.duration();
        let sent = match dice.below(3) {
            0 => with_options!(port.send(parcel)).try_now().map_err(SendError::into_message),
            1 => {
                let sent = timeout(patience, with_options!(port.send(parcel))).await;
                let is_posted = ledger.books().records[id].arrival.is_some();
                assert_eq!(matches!(sent, Ok(Ok(()))), is_posted);
                sent.unwrap_or(Ok(())).map_err(SendError::into_message)
            }
            _ => match timeout(patience, with_options!(port.reserve())).await {
                Ok(Ok(permit)) => {
                    time::sleep(dice.duration() / 4).await;
                    permit.send(parcel).map_err(SendError::into_message)
                }
                _ => Err(parcel),
            },
        };
        sent.unwrap_or_else(|parcel| parcel.end(Fate::Returned));
    }
    if dice.one_in(5) {
        port.close();
    }
}

fn run(seed: u64) -> Result<Vec<Fate>> {
    let (mut dice, ledger) = (Dice(seed).fork(), Ledger::default());
    let policy = dice.pick(&policy::names().collect::<Vec<_>>());
    let builder = Runtime::builder().policy(policy::by_name(policy)?);
    let sim = builder.processors(1 + dice.below(4) as usize).simulate(seed)?;

    let order = dice.pick(&[Order::Arrival, Order::Urgency, Order::NewestFirst]);
    let late = dice.pick(&[Late::Keep, Late::Demote, Late::Expire]);
    let thread = match order {
        Order::Arrival => sim.thread("receiver"),
        Order::Urgency => sim.thread("receiver").by_urgency(),
        Order::NewestFirst => sim.thread("receiver").queue(NewestFirst::default()),
    };
    let may_quit = dice.one_in(4);
    let receiver =
        Receiver { dice: dice.fork(), ledger: ledger.clone(), order, late, policy, may_quit };
    let (main, join) = thread.late(late).spawn(receiver)?.split();
    if dice.one_in(3) {
        main.every(ms(4) + dice.duration(), |_| Message::Tick).start()?;
    }

    let (mut inputs, mut senders) = (Vec::new(), Vec::new());
    for input in 0..1 + dice.below(3) as usize {
        let overflow = dice.overflow();
        let port = main.input(Parcel::arrive).capacity(1 + dice.below(6) as usize);
        let port = port.admit(|parcel, _| parcel.id % 17 != 16).overflow(overflow);
        let port = port.on_end(Message::End(input)).open()?;
        for _ in 0..1 + dice.below(2) {
            let sender = send_at_random(dice.fork(), ledger.clone(), input, port.clone());
            senders.push(sim.task("sender").priority(dice.below(3) as i32).spawn(sender)?);
        }
        inputs.push((port, overflow));
    }
    if dice.one_in(4) {
        sim.run_until(8 * dice.duration())?;
        main.close();
    }
    senders.into_iter().try_for_each(|sender| Outcome::Ok(sim.block_on(sender)??))?;
    main.close();
    sim.block_on(join)??;

    let mut books = ledger.books();
    let mut dropped = BTreeMap::new();
    for record in &books.records {
        let fate = record.fate.expect("a message is still held");
        assert_eq!(matches!(fate, Fate::Handled | Fate::Dropped), record.arrival.is_some());
        if fate == Fate::Dropped {
            *dropped.entry(record.input).or_insert(0) += 1;
            let is_shed = !matches!(inputs[record.input].1, Overflow::Wait | Overflow::Refuse);
            let may_drop = !record.is_barrier && (is_shed || late == Late::Expire);
            assert!(may_drop || may_quit || record.was_saved, "{record:?} was dropped");
        }
    }
    for (input, (port, _)) in inputs.iter().enumerate() {
        assert_eq!(port.dropped(), dropped.get(&input).copied().unwrap_or(0));
    }
    books.ended_inputs.sort();
    assert!(may_quit || books.ended_inputs == Vec::from_iter(0..inputs.len()));
    Ok(books.records.iter().filter_map(|record| record.fate).collect())
}

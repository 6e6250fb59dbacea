//! One mailbox with no scheduler around it, against a vector.

use sched_policies::host::Record;
use sched_policies::{Profile, ThreadId, Time, Urgency};

use super::*;
use crate::mailbox_rules::Overflow;

struct Rig {
    table: Mailboxes,
    mailbox: Mailbox,
    record: Record,
    input: InputId,
    seed: u64,
}

#[derive(Clone, Copy)]
struct Message {
    id: EnvelopeId,
    level: i32,
    serial: u64,
    is_barrier: bool,
    is_passed: bool,
}

impl Rig {
    fn new(order: Option<DeliveryOrder>, seed: u64) -> Rig {
        let (mut table, mut mailbox) = (Mailboxes::default(), Mailbox::default());
        let mut record = Record::new(ThreadId::new(0, 0), Profile::DEFAULT);
        let (store, config) = (table.stores.id_for::<()>(), MailboxConfig::default());
        let main =
            InputConfig { capacity: 1 << 20, overflow: Overflow::Wait, tracks_backlog: false };
        let config = MailboxConfig { order, ..config };
        let input = table.with(&mut mailbox, &mut record).open(store, config, main);
        Rig { table, mailbox, record, input, seed }
    }

    fn mailbox(&mut self) -> MailboxMut<'_> {
        self.table.with(&mut self.mailbox, &mut self.record)
    }

    fn below(&mut self, bound: usize) -> usize {
        self.seed = self.seed.wrapping_mul(6364136223846793005).wrapping_add(1442695040888963407);
        (self.seed >> 33) as usize % bound
    }

    fn admit(&mut self, is_barrier: bool) -> Message {
        let (input, level) = (self.input, self.below(4) as i32);
        let kind = if is_barrier { Kind::Barrier } else { Kind::Plain };
        self.table.take_permit(input);
        let id = self.mailbox().admit(input, &mut Some(()), kind, |_| ());
        Message { id, level, serial: self.table.next_serial(), is_barrier, is_passed: false }
    }

    fn remove(&mut self, id: EnvelopeId) {
        assert!(self.mailbox().remove(id, Some(Undelivered::Flushed)).message.is_some());
        assert!(self.table.release(id).is_none());
    }

    /// It sorts as little at a time as it can.
    fn front(&mut self) -> Option<EnvelopeId> {
        loop {
            match self.mailbox().front(0) {
                Front::Envelope(id) => return Some(id),
                Front::Unsorted => {}
                Front::Barrier | Front::Empty => return None,
            }
        }
    }
}

fn expected_front(queue: &[Message], is_by_urgency: bool) -> Option<usize> {
    if queue.first()?.is_barrier {
        return Some(0);
    }
    let before_barrier = queue.iter().enumerate().take_while(|(_, it)| !it.is_barrier);
    let mut candidates = before_barrier.filter(|(_, it)| !it.is_passed);
    let front = match is_by_urgency {
        true => candidates.min_by_key(|(_, it)| (-it.level, it.serial)),
        false => candidates.next(),
    };
    front.map(|(at, _)| at)
}

#[test]
fn it_delivers_as_a_vector_would_and_knows_its_most_urgent() {
    for seed in 0..200 {
        let is_by_urgency = seed % 4 != 0;
        let mut rig = Rig::new(is_by_urgency.then(DeliveryOrder::by_urgency), seed);
        let (mut queue, mut saved) = (Vec::<Message>::new(), Vec::<Message>::new());
        for _ in 0..300 {
            let mut ends_receive = false;
            match rig.below(16) {
                0..6 => {
                    let is_barrier = rig.below(8) == 0;
                    let new = rig.admit(is_barrier);
                    let expected = match queue.last() {
                        None => Pushed::First,
                        Some(last) if new.level > last.level => Pushed::MoreUrgent,
                        Some(_) => Pushed::Behind,
                    };
                    assert!(rig.mailbox().push(new.id, Urgency::level(new.level)) == expected);
                    queue.push(new);
                }
                6 => {
                    let new = rig.admit(true);
                    rig.mailbox().overtake(new.id, Urgency::level(new.level));
                    let last_barrier = queue.iter().rposition(|it| it.is_barrier);
                    queue.insert(last_barrier.map_or(0, |at| at + 1), new);
                }
                7 if !queue.is_empty() => {
                    let at = rig.below(queue.len());
                    queue[at].level = rig.below(4) as i32;
                    rig.mailbox().rerank(queue[at].id, Urgency::level(queue[at].level));
                }
                8 if !queue.is_empty() => {
                    let at = rig.below(queue.len());
                    if !queue[at].is_barrier {
                        rig.remove(queue.remove(at).id);
                    }
                }
                9 => {
                    while let Some(id) = rig.mailbox.last_saved(Some("later")) {
                        let message = saved.pop().unwrap();
                        assert_eq!(id, message.id);
                        rig.mailbox().replay(id, Urgency::level(message.level));
                        queue.insert(0, message);
                    }
                    ends_receive = true;
                }
                step => {
                    let at = expected_front(&queue, is_by_urgency);
                    assert_eq!(rig.front(), at.map(|at| queue[at].id), "seed {seed}");
                    ends_receive = true;
                    match at {
                        Some(at) if step < 12 && !queue[at].is_barrier => {
                            rig.mailbox().pass(queue[at].id);
                            (queue[at].is_passed, ends_receive) = (true, false);
                        }
                        Some(at) => {
                            let (message, mut taken) = (queue.remove(at), None::<()>);
                            rig.mailbox().lend(message.id, &mut taken);
                            let _ = rig.mailbox().take(message.id);
                            if step < 14 {
                                rig.mailbox().save(Some(message.id), "later", &mut taken);
                                saved.push(message);
                            } else {
                                assert!(rig.table.release(message.id).is_none());
                            }
                        }
                        None => {}
                    }
                }
            }
            if ends_receive {
                assert!(rig.mailbox.end_receive().is_none());
                queue.iter_mut().for_each(|it| it.is_passed = false);
            }
            assert!(rig.table.queued(&rig.mailbox).eq(queue.iter().map(|it| it.id)));
            assert_eq!(rig.record.queued as usize, queue.len());
            assert_eq!(rig.table[rig.input].load().0, queue.len());
            assert_eq!(
                rig.mailbox.head().map(|head| rig.table.most_urgent(&rig.mailbox, head)),
                queue.iter().map(|it| it.level).max().map(Urgency::level)
            );
        }
    }
}

#[test]
fn a_flush_walks_past_every_envelope_however_they_move() {
    for seed in 0..300 {
        let (mut rig, level) = (Rig::new(None, seed), Urgency::level(0));
        let mut all = Vec::from_iter((0..30).map(|_| rig.admit(false).id));
        for &id in &all {
            match rig.below(3) {
                0 => rig.mailbox().hold(id, Time::ZERO, Time::NEVER),
                _ => _ = rig.mailbox().push(id, level),
            }
            if rig.table[id].is_queued() && rig.below(2) == 0 {
                let (mut message, name) = (None::<()>, ["a", "b"][rig.below(2)]);
                rig.mailbox().lend(id, &mut message);
                let _ = rig.mailbox().take(id);
                rig.mailbox().save(Some(id), name, &mut message);
            }
        }
        rig.mailbox.begin_walk(Walker::Flush);
        let mut seen = Vec::new();
        while let Some(visited) = rig.mailbox().walk(Walker::Flush) {
            seen.push(visited);
            let at = rig.below(all.len());
            let (id, is_removed) = (all[at], all.len() > 1 && rig.below(4) == 0);
            if is_removed {
                rig.remove(all.swap_remove(at));
            } else if rig.table[id].is_saved() {
                rig.mailbox().replay(id, level);
            } else if !rig.table[id].is_queued() {
                rig.mailbox().release(id);
                let _ = rig.mailbox().push(id, level);
            }
        }
        assert!(all.iter().all(|id| seen.contains(id)), "seed {seed}");
    }
}

#[test]
fn a_walk_leaves_a_plain_mailbox_plain() {
    let mut rig = Rig::new(None, 0);
    let id = rig.admit(false).id;
    assert!(rig.mailbox().push(id, Urgency::level(0)) == Pushed::First);
    rig.mailbox.begin_walk(Walker::Rerank);
    assert!(rig.mailbox().plain_head().is_none());
    assert_eq!([(); 2].map(|()| rig.mailbox().walk(Walker::Rerank)), [Some(id), None]);
    assert!(rig.mailbox.is_plain());
}

#[test]
fn a_barrier_that_overtakes_between_two_pieces_of_a_replay_goes_ahead_of_both() {
    for is_by_urgency in [false, true] {
        let mut rig = Rig::new(is_by_urgency.then(DeliveryOrder::by_urgency), 0);
        let level = Urgency::level(0);
        let saved = [(); 3].map(|()| rig.mailbox().save(None, "later", &mut Some(())));
        let queued = rig.admit(false).id;
        _ = rig.mailbox().push(queued, level);
        let mut expected = Vec::new();
        for &id in saved.iter().rev() {
            rig.mailbox().replay(id, level);
            rig.mailbox.set_replaying(id != saved[0]);
            let barrier = rig.admit(true).id;
            rig.mailbox().overtake(barrier, level);
            expected.push(barrier);
        }
        for id in expected.into_iter().chain(saved).chain([queued]) {
            assert_eq!(rig.front(), Some(id));
            rig.remove(id);
        }
        assert_eq!(rig.front(), None);
    }
}

/// Offers the most urgent, and insists on seeing each message.
#[derive(Default)]
struct Reader(Vec<(Ticket, Urgency)>);

impl AnyQueue for Reader {
    fn push(
        &mut self,
        ticket: Ticket,
        message: Option<&dyn Any>,
        rank: (&sched_policies::Constraint, Urgency),
    ) {
        assert!(message.is_some());
        self.0.push((ticket, rank.1));
    }

    fn peek(&self) -> Option<Ticket> {
        self.0.iter().min_by_key(|it| it.1.sort_key()).map(|it| it.0)
    }

    fn remove(&mut self, ticket: Ticket) {
        self.0.retain(|it| it.0 != ticket);
    }
}

#[test]
fn a_users_queue_is_given_a_lent_message_only_once_it_is_back() {
    let mut rig = Rig::new(Some(DeliveryOrder::custom(Box::<Reader>::default())), 0);
    let ([urgent, lent], mut message) = ([(); 2].map(|()| rig.admit(false).id), None::<()>);
    _ = rig.mailbox().push(urgent, Urgency::level(2));
    rig.mailbox().lend(lent, &mut message);
    _ = rig.mailbox().push(lent, Urgency::level(1));
    assert_eq!(rig.front(), Some(lent), "the receiver waits for it");
    rig.mailbox().take_back(lent, &mut message, 0);
    assert_eq!(rig.front(), Some(urgent));

    rig.mailbox().lend(lent, &mut message);
    rig.mailbox().rerank(lent, Urgency::level(3));
    rig.mailbox().take_back(lent, &mut message, 0);
    assert_eq!(rig.front(), Some(lent));
    assert!(rig.mailbox.take_queue_fault().is_none());
}

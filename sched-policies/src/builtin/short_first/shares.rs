//! Which class runs next: the first in order, unless another is owed a share.

use std::time::Duration;

use super::class::{Class, Kind, Level, deadline, priority};
use super::queues::Head;
use crate::Time;

/// Nothing without a deadline goes ahead of one that is this near.
const NEAR: Duration = Duration::from_millis(50);

/// Short work may run ahead of the other deadlines for one part in this many, and for `BURST` at a stretch.
const PARTS: u32 = 4;
const BURST: Duration = Duration::from_millis(2);

/// A class gives the next a turn after this many quanta, and one with deadlines after this time.
const QUANTA_FOR_A_TURN: u32 = 8;
const DEADLINE_PATIENCE: Duration = Duration::from_millis(20);

/// Weighing costs as much as a short step, so it is done no more often than this.
const SETTLED: Duration = Duration::from_micros(100);

#[derive(Debug)]
pub(super) struct Shares {
    /// The time of the last decision. `peek` is told none, and `pick` must agree with it.
    now: Time,
    /// From when short work has some of its share left.
    spent_until: Time,
    /// The last pick was made on that share.
    is_spending: bool,
    /// A deadline has gone first, and others do so until this without being weighed.
    settled_until: Time,
    /// For a few priorities, since when each class has kept later ones waiting.
    busy: [(i32, [Time; Class::COUNT]); 4],
    /// The last turn that was given: its priority, the first class that gave way, and the one that got it.
    turn: (i32, Class, Class),
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Choice {
    pub(super) head: Head,
    /// The class whose turn it would have been.
    pub(super) first: Class,
    /// It is short work, on its share.
    is_share: bool,
    has_rivals: bool,
    at: Time,
}

impl Choice {
    /// The class that has had to give up a turn, if one has.
    pub(super) fn turn_of(&self) -> Option<Class> {
        (!self.is_share && self.first != self.head.class).then_some(self.first)
    }
}

impl Shares {
    pub(super) fn new() -> Shares {
        Shares {
            now: Time::ZERO,
            spent_until: Time::ZERO,
            is_spending: false,
            settled_until: Time::ZERO,
            busy: [(0, IDLE); 4],
            turn: (0, Class::DUE, Class::DUE),
        }
    }

    #[inline(always)]
    pub(super) fn is_spending(&self) -> bool {
        self.is_spending
    }

    #[inline(always)]
    pub(super) fn is_settled(&self, now: Time) -> bool {
        now < self.settled_until
    }

    pub(super) fn now(&self) -> Time {
        self.now
    }

    #[inline(always)]
    pub(super) fn advance(&mut self, now: Time) {
        let before = std::mem::replace(&mut self.now, now);
        if self.is_spending && now > before {
            self.spend(now - before);
        }
    }

    #[inline(never)]
    fn spend(&mut self, elapsed: Duration) {
        // The processor may have been idle, or the whole program stopped.
        let from = self.spent_until.max(self.now - elapsed - BURST * (PARTS - 1));
        self.spent_until = from + elapsed.min(BURST) * PARTS;
    }

    /// `heads` have one priority, and are in order.
    pub(super) fn choose(&self, heads: impl Iterator<Item = Head> + Clone) -> Option<Choice> {
        let mut rest = heads.peekable();
        let mut head = rest.next()?;
        while let Some(next) = rest.next_if(|it| [it, &head].map(|it| it.class.kind()) == DUE) {
            // Of equals, the one that is under way goes on.
            head = if head.urgency.outranks(next.urgency) { head } else { next };
        }
        let (first, has_rivals, at) = (head.class, rest.peek().is_some(), self.now);
        if first == Class::DUE && self.is_settled(at) {
            return Some(Choice { head, first, is_share: false, has_rivals, at });
        }
        if let Some(short) = rest.clone().find(is_short)
            && can_wait(head, self.now)
            && self.spent_until <= self.now
            && self.turn_at(head) > self.now
        {
            return Some(Choice { head: short, first, is_share: true, has_rivals, at });
        }
        while !is_pressing(head, self.now)
            && self.turn_at(head) <= self.now
            && let Some(next) = rest.next()
        {
            head = next;
        }
        Some(Choice { head, first, is_share: false, has_rivals: rest.peek().is_some(), at })
    }

    pub(super) fn note_pick(&mut self, choice: Choice) {
        self.is_spending = choice.is_share;
        if choice.is_share {
            return;
        }
        if choice.head.class == Class::DUE && !self.is_settled(choice.at) {
            self.settled_until = choice.at + SETTLED;
        }
        let (this, own, now) = (priority(choice.head.urgency), slot(choice.head.class), self.now);
        if choice.turn_of().is_some() {
            self.turn = (this, choice.first, choice.head.class);
        }
        if choice.has_rivals || self.busy_at(this).is_some() {
            let busy = self.busy_mut(this);
            busy[..own].fill(Time::NEVER);
            busy[own] = if choice.has_rivals { busy[own].min(now) } else { Time::NEVER };
        }
    }

    /// The last turn has lasted for `ran`. After a short one, the next comes sooner.
    pub(super) fn note_turn(&mut self, ran: Duration) {
        let ((this, first, taker), now) = (self.turn, self.now);
        for class in (first.0..taker.0).map(Class) {
            let quantum = if class.has_deadline() { Level::FIRST } else { class.level() }.quantum();
            let unused =
                patience(class).mul_f64(quantum.saturating_sub(ran).div_duration_f64(quantum));
            if !unused.is_zero() {
                self.busy_mut(this)[slot(class)] = now - unused;
            }
        }
    }

    fn busy_at(&self, this: i32) -> Option<usize> {
        self.busy.iter().position(|&(at, _)| at == this)
    }

    /// If all are in use, that of the highest priority makes way, since its threads come and go soonest.
    fn busy_mut(&mut self, this: i32) -> &mut [Time; Class::COUNT] {
        let index = self.busy_at(this).unwrap_or_else(|| {
            let key = |&index: &usize| (self.busy[index].1 == IDLE, self.busy[index].0);
            let index = (0..self.busy.len()).max_by_key(key).unwrap_or(0);
            self.busy[index] = (this, IDLE);
            index
        });
        &mut self.busy[index].1
    }

    /// When the `running` thread, which has a deadline, has to let one of the `waiting` classes in.
    pub(super) fn yields_at(
        &self,
        running: Head,
        waiting: impl Iterator<Item = Class> + Clone,
    ) -> Time {
        let mut plain = waiting.filter(|class| !class.has_deadline());
        // A pick begins to count the time for a turn.
        let turn = Some(self.turn_at(running)).filter(|&it| it != Time::NEVER).unwrap_or(self.now);
        let at = match plain.clone().any(|class| class.level() <= Level::SHORT) {
            true => turn.min(self.spent_until).max(self.now),
            false => plain.next().map_or(Time::NEVER, |_| turn),
        };
        if at != Time::NEVER && can_wait(running, at) { at } else { Time::NEVER }
    }

    /// When the class of `head` owes the next a turn.
    fn turn_at(&self, head: Head) -> Time {
        let busy = self.busy_at(priority(head.urgency));
        busy.map_or(Time::NEVER, |index| {
            self.busy[index].1[slot(head.class)] + patience(head.class)
        })
    }
}

const IDLE: [Time; Class::COUNT] = [Time::NEVER; Class::COUNT];

fn patience(class: Class) -> Duration {
    if class.has_deadline() {
        DEADLINE_PATIENCE
    } else {
        class.level().quantum() * QUANTA_FOR_A_TURN
    }
}

const DUE: [Kind; 2] = [Kind::Due; 2];

fn slot(class: Class) -> usize {
    class.0.into()
}

fn is_short(head: &Head) -> bool {
    !head.class.has_deadline() && head.class.level() <= Level::SHORT
}

/// Whether short work with no deadline may go ahead of `head`.
pub(super) fn can_wait(head: Head, now: Time) -> bool {
    match head.class.kind() {
        Kind::Due => !(now - NEAR..=now + NEAR).contains(&deadline(head.urgency)),
        Kind::Overdue => true,
        Kind::Plain | Kind::Backlog => false,
    }
}

/// Whether its deadline is near, and can still be met.
pub(super) fn is_pressing(head: Head, now: Time) -> bool {
    head.class.kind() == Kind::Due && (now..=now + NEAR).contains(&deadline(head.urgency))
}

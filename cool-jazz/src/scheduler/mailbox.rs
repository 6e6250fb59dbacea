//! A mailbox is a list of letters in order of arrival, which always knows its most urgent.
//!
//! A letter is a *lift* if it outranks the one before it. No other letter can be more urgent than
//! all before it, so the most urgent is the head or a lift. Streams of equal or later and later
//! deadlines have no lifts, and cost O(1) a message.

use std::any::Any;
use std::sync::Arc;

use sched_policies::host::RankedQueue;
use sched_policies::{ThreadId, Time, Urgency, Why};

use super::flush::Examined;
use super::letter::{Letter, LetterId, Stage};
use super::store::StoreId;
use super::tcb::{State, Tcb};
use super::{InputId, Order, Scheduler, TickerId, WaitId};
use crate::fate::Exit;
use crate::mailbox::{Late, Undelivered};

/// Takes the message out of the `Option<M>` that it is given.
pub(crate) type Hook = Arc<dyn Fn(&mut dyn Any, Undelivered) + Send + Sync>;

#[derive(Default)]
pub(super) struct Mailbox {
    pub(super) head: Option<LetterId>,
    pub(super) tail: Option<LetterId>,
    pub(super) store: StoreId,
    pub(super) main: Option<InputId>,
    pub(super) open_inputs: u32,
    /// Tells which of two mailboxes is the newer.
    pub(super) birth: u32,
    pub(super) was_opened: bool,
    pub(super) is_closed: bool,
    pub(super) ignores_constraints: bool,
    pub(super) late: Late,
    pub(super) extras: Option<Box<Extras>>,
}

/// What most mailboxes never need.
#[derive(Default)]
pub(super) struct Extras {
    lifts: RankedQueue<(u64, u64), LetterId>,
    pub(super) order: Option<Order>,
    /// Barriers in the list, counted only where there is an order.
    pub(super) barriers: u32,
    /// The first of a list, in no order, of letters whose release time is to come.
    pub(super) unreleased: Option<LetterId>,
    pub(super) passed: Vec<LetterId>,
    pub(super) examined: Examined,
    pub(super) saved: Vec<(&'static str, Vec<LetterId>)>,
    /// The inputs other than the main one.
    pub(super) inputs: Vec<InputId>,
    pub(super) tickers: Vec<TickerId>,
    /// A receive inside a handler.
    pub(super) receiver: Option<WaitId>,
    pub(super) on_undelivered: Option<Hook>,
    pub(super) is_worker: bool,
    /// The input of its pool through which a worker's latest message came.
    pub(super) pool_input: Option<InputId>,
    pub(super) upstream_failure: Option<Arc<Exit>>,
}

impl Mailbox {
    pub(super) fn extras(&mut self) -> &mut Extras {
        self.extras.get_or_insert_default()
    }

    pub(super) fn hook(&self) -> Option<Hook> {
        self.extras.as_ref()?.on_undelivered.clone()
    }

    /// Whether its first letter is the next, and its most urgent.
    #[inline(always)]
    pub(super) fn is_a_plain_list(&self) -> bool {
        self.extras.as_ref().is_none_or(|extras| extras.order.is_none() && extras.lifts.is_empty())
    }

    /// Whether no more letters can join the list.
    #[inline]
    pub(super) fn is_exhausted(&self) -> bool {
        self.is_closed && self.extras.as_ref().is_none_or(|extras| extras.unreleased.is_none())
    }
}

impl Scheduler {
    /// Whether a thread between messages has anything to do, if only to stop.
    #[inline]
    pub(crate) fn has_mail(&self, thread: ThreadId) -> bool {
        let mailbox = &self.threads[thread].mailbox;
        mailbox.head.is_some() || mailbox.is_exhausted()
    }

    /// Wakes the thread if it waits for mail and has some.
    pub(super) fn announce_mail(&mut self, thread: ThreadId) {
        let tcb = &self.threads[thread];
        if tcb.state == State::Idle {
            if tcb.mailbox.head.is_some() {
                self.make_ready(thread, Why::Woken);
            } else if tcb.mailbox.is_exhausted() {
                self.update_urgency(thread);
                self.make_ready(thread, Why::Woken);
            }
        } else if let Some(receiver) = tcb.mailbox.extras.as_ref().and_then(|e| e.receiver) {
            self.notify(receiver);
        }
    }

    #[inline]
    pub(super) fn most_urgent_queued(&self, tcb: &Tcb, head: LetterId) -> Urgency {
        let head = self.letters[head].urgency;
        match tcb.mailbox.extras.as_ref().and_then(|extras| extras.lifts.peek()) {
            Some((_, lift)) if self.letters[lift].urgency.outranks(head) => {
                self.letters[lift].urgency
            }
            _ => head,
        }
    }

    /// Puts a loose letter behind `prev`, or at the front. The caller rebuilds the mailbox's order.
    pub(super) fn link_after(&mut self, prev: Option<LetterId>, id: LetterId) {
        let tcb = &mut self.threads[self.letters[id].thread];
        let next = match prev {
            None => tcb.mailbox.head.replace(id),
            Some(prev) => self.letters[prev].next.replace(id),
        };
        tcb.record.queued += 1;
        let letter = &mut self.letters[id];
        (letter.stage, letter.prev, letter.next) = (Stage::Queued, prev, next);
        match next {
            None => tcb.mailbox.tail = Some(id),
            Some(next) => {
                self.letters[next].prev = Some(id);
                self.lift_if_needed(next);
            }
        }
        self.lift_if_needed(id);
        self.add_victim(id);
    }

    #[inline(always)]
    pub(super) fn unlink(&mut self, id: LetterId) {
        let letter = &mut self.letters[id];
        letter.stage = Stage::Loose;
        let Letter { thread, prev, next, may_be_shed, .. } = *letter;
        let tcb = &mut self.threads[thread];
        tcb.record.queued -= 1;
        match prev {
            None => tcb.mailbox.head = next,
            Some(prev) => self.letters[prev].next = next,
        }
        match next {
            None => tcb.mailbox.tail = prev,
            Some(next) => self.letters[next].prev = prev,
        }
        if prev.is_some() || may_be_shed || tcb.mailbox.extras.is_some() {
            self.depart_under_rules(id);
        }
    }

    /// The rest of a departure, for a letter that was more than the first in a list.
    #[inline(never)]
    fn depart_under_rules(&mut self, id: LetterId) {
        self.remove_lift(id);
        self.order_departure(id);
        self.letters[id].next.into_iter().for_each(|next| self.lift_if_needed(next));
        self.remove_victim(id);
    }

    /// Ranks a letter afresh, and moves it in whatever sorts it by urgency.
    pub(super) fn rank_again(&mut self, id: LetterId) {
        self.rank(id);
        if self.letters[id].stage == Stage::Queued {
            self.remove_lift(id);
            self.lift_if_needed(id);
            if let Some(next) = self.letters[id].next {
                self.lift_if_needed(next);
            }
            self.remove_victim(id);
            self.add_victim(id);
            self.order_again(id);
        }
    }

    pub(super) fn link_unreleased(&mut self, thread: ThreadId, id: LetterId) {
        let next = self.threads[thread].mailbox.extras().unreleased.replace(id);
        (self.letters[id].prev, self.letters[id].next) = (None, next);
        if let Some(next) = next {
            self.letters[next].prev = Some(id);
        }
    }

    pub(super) fn unlink_unreleased(&mut self, thread: ThreadId, id: LetterId) {
        let Letter { prev, next, .. } = self.letters[id];
        self.letters[id].stage = Stage::Loose;
        match prev {
            None => self.threads[thread].mailbox.extras().unreleased = next,
            Some(prev) => self.letters[prev].next = next,
        }
        if let Some(next) = next {
            self.letters[next].prev = prev;
        }
    }

    /// Refuses further messages on every input, and stops the ticks.
    pub(crate) fn close_mailbox(&mut self, thread: ThreadId) {
        let mailbox = &mut self.threads[thread].mailbox;
        if std::mem::replace(&mut mailbox.is_closed, true) {
            return;
        }
        let main = mailbox.main;
        if let Some(inputs) = mailbox.extras.as_ref().map(|extras| extras.inputs.clone()) {
            self.stop_tickers(thread);
            inputs.into_iter().for_each(|input| self.close_input(input));
        }
        main.into_iter().for_each(|input| self.close_input(input));
        self.announce_mail(thread);
    }

    /// Empties the mailbox of a thread that has ended, and cuts its inputs loose.
    pub(super) fn dismantle_mailbox(&mut self, thread: ThreadId) {
        self.close_mailbox(thread);
        self.keep_upstream_failure(thread);
        let extras = self.threads[thread].mailbox.extras.as_mut();
        let saved = extras.map(|extras| std::mem::take(&mut extras.saved)).unwrap_or_default();
        for id in saved.into_iter().flat_map(|(_, letters)| letters) {
            self.note_cut_short(thread);
            self.discard(id, Undelivered::Ended);
        }
        loop {
            let mailbox = &self.threads[thread].mailbox;
            let unreleased = mailbox.extras.as_ref().and_then(|extras| extras.unreleased);
            let Some(id) = unreleased.or(mailbox.head) else { break };
            self.discard(id, Undelivered::Ended);
        }
        let mailbox = &mut self.threads[thread].mailbox;
        mailbox.was_opened = false;
        let (main, extras) = (mailbox.main.take(), mailbox.extras.take());
        for &input in main.iter().chain(extras.iter().flat_map(|extras| &extras.inputs)) {
            self.inputs[input].thread = None;
        }
        if let Some(mut extras) = extras {
            extras.pool_input.inspect(|&input| self.unpin_input(input));
            self.full_mailboxes.remove(&thread);
            extras.receiver.take().into_iter().for_each(|receiver| self.end_wait(receiver));
            self.drop_later(extras);
        }
    }

    /// Messages that are never released would keep a closed input from ending, and those after the
    /// horizon a shutdown.
    pub(super) fn discard_unreleasable(&mut self, thread: ThreadId) {
        let is_ending = |input: InputId| self.horizon.is_some() || !self.inputs[input].is_open;
        let is_late = |&(id, at): &(LetterId, Time)| {
            at >= self.horizon() && self.letters[id].input.is_some_and(is_ending)
        };
        for (id, at) in Vec::from_iter(self.releases(thread).filter(is_late)) {
            if at != Time::NEVER {
                self.note_cut_short(thread);
            }
            self.discard(id, Undelivered::Ended);
        }
    }

    /// The letters for `thread` that are yet to be released, with their times.
    pub(super) fn releases(&self, thread: ThreadId) -> impl Iterator<Item = (LetterId, Time)> {
        let first = self.threads[thread].mailbox.extras.as_ref().and_then(|it| it.unreleased);
        let all = std::iter::successors(first, |&id| self.letters[id].next);
        all.filter_map(|id| Some((id, self.letters[id].constraint.release()?)))
    }

    pub(super) fn lift_if_needed(&mut self, id: LetterId) {
        let Letter { thread, urgency, prev, lift, .. } = self.letters[id];
        if lift.is_none() && prev.is_some_and(|prev| urgency.outranks(self.letters[prev].urgency)) {
            let lifts = &mut self.threads[thread].mailbox.extras().lifts;
            self.letters[id].lift = Some(lifts.insert(urgency.sort_key(), id));
        }
    }

    fn remove_lift(&mut self, id: LetterId) {
        if let Some(lift) = self.letters[id].lift.take() {
            self.threads[self.letters[id].thread].mailbox.extras().lifts.remove(lift);
        }
    }
}

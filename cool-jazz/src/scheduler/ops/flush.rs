//! A flush goes a piece at a time. Its predicate is user code, so messages are lent out for testing.
//!
//! It is atomic for the receiver all the same: a message that has yet to pass a flush is not delivered,
//! and the receiver tests it itself. Whoever tests holds the lock that the mailbox's flushes share.

use std::sync::Arc;

use sched_policies::ThreadId;

use crate::mailbox_rules::Undelivered;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::{Deferred, Job, PIECE};
use crate::scheduler::ids::{EnvelopeId, InputId};
use crate::scheduler::mailbox::{
    FlushFilter, FlushLock, FlushMark, Front, Payload, UndeliveredHook, Walker,
};

/// Why messages are to be tested.
#[derive(Clone, Copy)]
pub(crate) enum Testing {
    /// For the flush of this thread's mailbox with this serial, and the older ones.
    Flush(ThreadId, u64),
    /// This thread wants its next message.
    Receive(ThreadId),
}

/// Messages that are out for testing.
pub(crate) struct Batch<M> {
    pub(crate) messages: Vec<Tested<M>>,
    pub(crate) hook: Option<UndeliveredHook>,
    /// The flush's thread, its serial and its filter.
    flush: Option<(ThreadId, u64, FlushFilter)>,
}

pub(crate) struct Tested<M> {
    /// It is still here after the batch has been taken back if it is dropped.
    pub(crate) message: Option<M>,
    /// Why it is dropped, if it is.
    pub(crate) why: Option<Undelivered>,
    envelope: EnvelopeId,
}

impl<M> Batch<M> {
    pub(crate) fn new(testing: Testing) -> Batch<M> {
        let room = if let Testing::Flush(..) = testing { PIECE } else { 1 };
        Batch { messages: Vec::with_capacity(room), hook: None, flush: None }
    }

    pub(crate) fn filter(&self) -> Option<FlushFilter> {
        self.flush.as_ref().map(|(.., filter)| filter.clone())
    }
}

impl Scheduler {
    /// Begins to flush the mailbox behind `input`, unless its thread has ended. Its lock is `spare`
    /// if no other flush is under way there.
    pub(crate) fn begin_flush(
        &mut self,
        input: InputId,
        filter: &FlushFilter,
        spare: &FlushLock,
    ) -> Option<(Testing, FlushLock)> {
        let thread = self.mailboxes[input].thread()?;
        let (serial, lock) = self.mailbox(thread).begin_flush(filter, spare);
        Some((Testing::Flush(thread, serial), lock))
    }

    /// Leaves a flush to the callers of the others, and returns true, if messages are out for testing.
    pub(crate) fn detach_flush_if_busy(&mut self, why: Testing) -> bool {
        let Testing::Flush(owner, serial) = why else { return false };
        let Some(tcb) = self.threads.get_mut(owner) else { return false };
        let is_busy = tcb.mailbox.sweep().is_some_and(|sweep| sweep.is_testing);
        if is_busy {
            tcb.mailbox.detach_flush(serial);
        }
        is_busy
    }

    /// Fills a new `batch` with the next piece, which may have no message to test. False if there is
    /// nothing left to do under the lock that is `held`.
    pub(crate) fn lend_to_flush<M: 'static>(
        &mut self,
        why: Testing,
        held: &FlushLock,
        batch: &mut Batch<M>,
    ) -> bool {
        match why {
            Testing::Flush(thread, serial) => {
                self.has_flush_lock(thread, held) && self.lend_piece(thread, serial, batch)
            }
            Testing::Receive(thread) => self.lend_front(thread, held, batch),
        }
    }

    /// Takes back the messages that have passed, and counts the others.
    pub(crate) fn take_back_batch<M: 'static>(&mut self, batch: &mut Batch<M>) {
        let Some((owner, serial, filter)) = &batch.flush else { return };
        if batch.messages.is_empty() {
            return;
        }
        let mut removed = 0;
        for Tested { message, why, envelope: id } in &mut batch.messages {
            let envelope = &self.mailboxes[*id];
            match (envelope.payload(), envelope.thread()) {
                (Payload::Lost(other), _) => *why = other,
                (_, thread) if why.is_none() => {
                    self.mailbox(thread).take_back(*id, message, *serial);
                    self.wake_receiver(thread);
                    continue;
                }
                _ => {
                    self.discard(*id, Undelivered::Flushed);
                    removed += 1;
                }
            }
            self.release_envelope(*id);
        }
        filter.count_removed(removed);
        if let Some(sweep) = self.threads.get_mut(*owner).and_then(|tcb| tcb.mailbox.sweep()) {
            sweep.is_testing = false;
        }
    }

    /// The thread whose flushes concern an envelope. A worker's are its pool's, once it has put them
    /// aside.
    pub(super) fn flusher_of(&self, id: EnvelopeId) -> Option<ThreadId> {
        let envelope = &self.mailboxes[id];
        self.mailboxes[envelope.outer_input().filter(|_| envelope.is_droppable())?].thread()
    }

    /// The oldest flush that an envelope has yet to pass: its thread, its serial and its filter.
    pub(super) fn flush_owed_by(&self, id: EnvelopeId) -> Option<(ThreadId, u64, &FlushFilter)> {
        let owner = self.flusher_of(id)?;
        let (serial, filter) = self.threads[owner].mailbox.flush_owed_by(&self.mailboxes[id])?;
        Some((owner, serial, filter))
    }

    /// The lock to hold while testing an envelope, if it has yet to pass a flush.
    pub(super) fn flush_lock_for(&self, id: EnvelopeId) -> Option<&FlushLock> {
        self.threads[self.flush_owed_by(id)?.0].mailbox.flush_lock()
    }

    /// Moves `mark` past the next flush in its log, and gives that. At the end it is released.
    pub(super) fn next_missed_flush(
        &mut self,
        mark: &mut Option<FlushMark>,
    ) -> Option<FlushFilter> {
        let old = mark.take()?;
        let next = self.mailboxes.flush_log.next(old);
        self.release_flush_mark(old);
        next.map(|(filter, new)| {
            *mark = Some(new);
            filter
        })
    }

    pub(super) fn release_flush_mark(&mut self, mut mark: FlushMark) {
        for _ in 0..PIECE {
            let Some((filter, next)) = self.mailboxes.flush_log.release(mark) else { return };
            self.drop_later(filter);
            mark = next;
        }
        self.deferred.push(Deferred::Resume(Job::ReleaseFlushes(mark)));
    }

    /// The flushes that shared `lock` may have ended while its holder waited for it.
    fn has_flush_lock(&self, owner: ThreadId, lock: &FlushLock) -> bool {
        let own = self.threads.get(owner).and_then(|tcb| tcb.mailbox.flush_lock());
        own.is_some_and(|own| Arc::ptr_eq(own, lock))
    }

    fn lend_piece<M: 'static>(&mut self, owner: ThreadId, own: u64, batch: &mut Batch<M>) -> bool {
        let Some((serial, filter)) = self.threads[owner].mailbox.flush_for(own) else {
            return false;
        };
        let flush = (owner, serial, filter.clone());
        for _ in 0..PIECE {
            let Some(sweep) = self.threads[owner].mailbox.sweep() else { break };
            let member = sweep.member;
            let Some(thread) = self.pool_member(owner, member) else {
                // It lasts until its messages are back, or a new flush would pass them by.
                if batch.messages.is_empty() {
                    let ended = self.threads[owner].mailbox.end_flush();
                    self.drop_later(ended);
                }
                break;
            };
            let next = self.has_mailbox(thread).then(|| self.mailbox(thread).walk(Walker::Flush));
            match next.flatten() {
                Some(id) if self.flush_owed_by(id).is_some_and(|it| it.1 == serial) => {
                    self.add_to_batch(id, batch);
                }
                Some(_) => {}
                None => self.sweep_member(owner, member + 1),
            }
        }
        self.begin_testing(flush, batch);
        true
    }

    fn sweep_member(&mut self, owner: ThreadId, member: usize) {
        self.threads[owner].mailbox.sweep().into_iter().for_each(|sweep| sweep.member = member);
        if let Some(worker) = self.pool_member(owner, member).filter(|&it| self.has_mailbox(it)) {
            self.threads[worker].mailbox.begin_walk(Walker::Flush);
        }
    }

    fn lend_front<M: 'static>(
        &mut self,
        thread: ThreadId,
        held: &FlushLock,
        batch: &mut Batch<M>,
    ) -> bool {
        let Front::Envelope(id) = self.front(thread) else { return false };
        let owed = self.flush_owed_by(id).filter(|&(owner, ..)| self.has_flush_lock(owner, held));
        let Some((owner, serial, filter)) = owed else { return false };
        let flush = (owner, serial, filter.clone());
        self.add_to_batch(id, batch);
        self.begin_testing(flush, batch);
        true
    }

    /// A message that a selective receive is looking at is left to that.
    fn add_to_batch<M: 'static>(&mut self, id: EnvelopeId, batch: &mut Batch<M>) {
        let (envelope, mut message) = (&self.mailboxes[id], None);
        if let Payload::Stored(_) = envelope.payload() {
            self.mailbox(envelope.thread()).lend(id, &mut message);
            batch.messages.push(Tested { message, why: None, envelope: id });
        }
    }

    fn begin_testing<M>(&mut self, flush: (ThreadId, u64, FlushFilter), batch: &mut Batch<M>) {
        let mailbox = &mut self.threads[flush.0].mailbox;
        mailbox
            .sweep()
            .into_iter()
            .for_each(|sweep| sweep.is_testing |= !batch.messages.is_empty());
        (batch.hook, batch.flush) = (mailbox.hook(), Some(flush));
    }
}

//! A wait is the scheduler's record of a pending future: whom to wake, and for what.

use std::any::Any;
use std::task::Waker;

use sched_policies::ThreadId;
use sched_policies::host::Place;

use super::pool::Id;
use super::room::Standing;
use super::{InputId, Owed, Scheduler};

pub(crate) type WaitId = Id<Wait>;

/// Whom to wake. A thread of this runtime is woken under the lock, with no waker involved.
pub(crate) enum Wake {
    Thread(ThreadId),
    Foreign(Waker),
}

pub(crate) struct Wait {
    /// Taken when it is used.
    pub(super) wake: Option<Wake>,
    pub(super) purpose: Purpose,
}

pub(super) enum Purpose {
    /// A join or a receive. The thread waited for holds the id.
    Plain,
    /// A sleep: its timer until that rings, and the thread that it is part of, if any.
    Timer(Option<Place>, Option<ThreadId>),
    Room {
        input: InputId,
        standing: Standing,
    },
    /// A call. The caller and the reply both hold the id, and the last to let go frees it.
    Reply(Answer),
}

pub(crate) enum Answer {
    Awaited,
    Given(Box<dyn Any + Send>),
    /// The reply was dropped.
    Withheld,
    /// The caller has gone.
    Unwanted,
}

impl Wait {
    pub(super) fn sleeper(&self) -> Option<ThreadId> {
        match self.purpose {
            Purpose::Timer(_, sleeper) => sleeper,
            _ => None,
        }
    }
}

impl Scheduler {
    /// Begins a call. It ends by [`Scheduler::poll_answer`] or [`Scheduler::abandon_call`].
    #[inline]
    pub(crate) fn begin_call(&mut self, caller: Option<ThreadId>) -> WaitId {
        let purpose = Purpose::Reply(Answer::Awaited);
        self.waits.insert(Wait { wake: caller.map(Wake::Thread), purpose })
    }

    /// Answers a call, or withholds the answer.
    #[inline]
    pub(crate) fn answer(&mut self, id: WaitId, answer: Answer) {
        match std::mem::replace(self.answer_mut(id), answer) {
            Answer::Unwanted => self.end_wait(id),
            _ => self.notify(id),
        }
    }

    /// Anything but [`Answer::Awaited`] ends the call.
    pub(crate) fn poll_answer(&mut self, id: WaitId, wake: Wake) -> Answer {
        self.set_wake(id, wake);
        self.take_answer(id)
    }

    /// As [`Scheduler::poll_answer`], without renewing the waker.
    #[inline]
    pub(crate) fn take_answer(&mut self, id: WaitId) -> Answer {
        let answer = std::mem::replace(self.answer_mut(id), Answer::Awaited);
        match (&answer, &self.waits[id].wake) {
            (Answer::Awaited, _) => {}
            (_, None) => self.waits.release(id),
            (_, Some(_)) => self.end_wait(id),
        }
        answer
    }

    #[inline]
    pub(crate) fn is_unanswered(&self, id: WaitId) -> bool {
        matches!(self.waits[id].purpose, Purpose::Reply(Answer::Awaited))
    }

    pub(crate) fn abandon_call(&mut self, id: WaitId) {
        match self.answer_mut(id) {
            answer @ Answer::Awaited => *answer = Answer::Unwanted,
            _ => self.end_wait(id),
        }
    }

    #[inline]
    pub(crate) fn end_wait(&mut self, id: WaitId) {
        let wait = &mut self.waits[id];
        let (wake, purpose) =
            (wait.wake.take(), std::mem::replace(&mut wait.purpose, Purpose::Plain));
        self.waits.release(id);
        wake.into_iter().for_each(|wake| self.discard_wake(wake));
        match purpose {
            Purpose::Timer(Some(place), _) => {
                self.timers.remove(place);
                self.ready.needs_review = true;
            }
            Purpose::Room { input, standing } => self.remove_sender(input, standing),
            Purpose::Reply(Answer::Given(value)) => self.owed.push(Owed::Drop(value)),
            _ => {}
        }
    }

    #[inline]
    pub(crate) fn use_wake(&mut self, wake: Wake) {
        match wake {
            Wake::Thread(id) => self.wake(id),
            Wake::Foreign(waker) => self.owed.push(Owed::Wake(waker)),
        }
    }

    #[inline]
    pub(crate) fn discard_wake(&mut self, wake: Wake) {
        if let Wake::Foreign(waker) = wake {
            self.owed.push(Owed::DropWaker(waker));
        }
    }

    /// Begins a plain wait, or renews the waker of `wait`.
    #[inline]
    pub(super) fn wait_plainly(&mut self, wait: Option<WaitId>, wake: Wake) -> WaitId {
        let id =
            wait.unwrap_or_else(|| self.waits.insert(Wait { wake: None, purpose: Purpose::Plain }));
        self.set_wake(id, wake);
        id
    }

    #[inline]
    pub(super) fn set_wake(&mut self, id: WaitId, wake: Wake) {
        if let Some(old) = self.waits[id].wake.replace(wake) {
            self.discard_wake(old);
        }
    }

    #[inline]
    pub(super) fn notify(&mut self, id: WaitId) {
        if let Some(wake) = self.waits[id].wake.take() {
            self.use_wake(wake);
        }
    }

    #[inline]
    fn answer_mut(&mut self, id: WaitId) -> &mut Answer {
        match &mut self.waits[id].purpose {
            Purpose::Reply(answer) => answer,
            _ => unreachable!("a call's wait is for a reply"),
        }
    }
}

//! Walks over a mailbox's envelopes that can be left and taken up again, whatever comes and goes
//! meanwhile. Each visits those that stay from its beginning to its end, and perhaps newer ones.

use super::envelope::{Chain, Gap};
use super::{Mailbox, MailboxMut};
use crate::scheduler::ids::EnvelopeId;

/// Each has one walk at a time in a mailbox.
#[derive(Clone, Copy)]
pub(crate) enum Walker {
    /// Visits the saved, the queued and the unreleased envelopes.
    Flush,
    /// Visits the queued and the unreleased. The rest are ranked as they join the queue.
    Rerank,
    /// Visits the unreleased.
    Drain,
}

#[derive(Default)]
pub(super) struct Walks([Option<Walk>; 3]);

#[derive(Clone, Copy)]
struct Walk {
    part: Part,
    left: Chain,
    /// An envelope may have moved from ahead of it to behind it.
    has_missed_a_release: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Part {
    Saved,
    Queued,
    Unreleased,
    QueuedAgain,
}

impl Walks {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.iter().all(Option::is_none)
    }

    pub(super) fn close_up(&mut self, gap: Gap) {
        self.0.iter_mut().flatten().for_each(|walk| walk.left.close_up(gap));
    }

    pub(super) fn note_release(&mut self) {
        if let Some(walk) = &mut self.0[Walker::Flush as usize] {
            walk.has_missed_a_release |= walk.part != Part::Saved;
        }
    }
}

impl Mailbox {
    /// Begins the walk, or begins it again.
    pub(crate) fn begin_walk(&mut self, walker: Walker) {
        let part = match walker {
            Walker::Flush => Part::Saved,
            Walker::Rerank => Part::Queued,
            Walker::Drain => Part::Unreleased,
        };
        self.walk_on(walker, Some(part));
    }

    #[inline]
    pub(crate) fn is_walked_by(&self, walker: Walker) -> bool {
        self.extras.as_ref().is_some_and(|extras| extras.walks.0[walker as usize].is_some())
    }

    fn walk_on(&mut self, walker: Walker, part: Option<Part>) {
        let (queue, extras) = (self.queue, self.extras_for_now());
        extras.walks.0[walker as usize] = part.map(|part| {
            let left = match part {
                Part::Saved => extras.saved,
                Part::Queued | Part::QueuedAgain => queue,
                Part::Unreleased => extras.unreleased,
            };
            let walk = extras.walks.0[walker as usize].filter(|_| part == Part::Unreleased);
            Walk {
                part,
                left,
                has_missed_a_release: walk.is_some_and(|it| it.has_missed_a_release),
            }
        });
        self.drop_idle_extras();
    }
}

impl MailboxMut<'_> {
    /// The walk's next envelope. `None` once it has ended.
    pub(crate) fn walk(&mut self, walker: Walker) -> Option<EnvelopeId> {
        loop {
            let walk = self.mailbox.extras.as_mut()?.walks.0[walker as usize].as_mut()?;
            if let Some(id) = walk.left.first {
                walk.left.close_up(Gap { prev: None, id, next: self.table.envelopes[id].next });
                return Some(id);
            }
            let next = match walk.part {
                Part::Saved => Some(Part::Queued),
                Part::Queued => Some(Part::Unreleased),
                Part::Unreleased => walk.has_missed_a_release.then_some(Part::QueuedAgain),
                Part::QueuedAgain => None,
            };
            self.mailbox.walk_on(walker, next);
        }
    }
}

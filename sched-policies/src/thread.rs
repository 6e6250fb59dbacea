use std::any::Any;
use std::fmt;
use std::sync::Arc;

use crate::{Constraint, Urgency};

/// Names a thread within its runtime. An id that has been retired does not match its successor.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ThreadId {
    index: u32,
    generation: u32,
}

impl ThreadId {
    /// A small number that no other living thread has, for indexing a policy's own tables.
    #[inline]
    pub fn index(self) -> usize {
        self.index as usize
    }

    #[doc(hidden)]
    #[inline]
    pub fn new(index: u32, generation: u32) -> ThreadId {
        ThreadId { index, generation }
    }

    #[doc(hidden)]
    #[inline]
    pub fn generation(self) -> u32 {
        self.generation
    }
}

impl fmt::Debug for ThreadId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.index, self.generation)
    }
}

/// The part of a thread's state that policies can see. Only the runtime names it.
#[derive(Debug)]
#[allow(missing_docs)]
pub struct Record {
    pub id: ThreadId,
    pub profile: Profile,
    pub urgency: Urgency,
    /// A bit for each processor that it may run on, or 0 for all.
    pub affinity: u64,
    pub queued: u32,
    pub capacity: u32,
    pub lent_weight: u32,
    /// Its own id if there is none.
    pub(crate) donor: ThreadId,
    pub is_ready: bool,
    pub is_running: bool,
}

#[allow(missing_docs)]
impl Record {
    #[inline]
    pub fn new(id: ThreadId, profile: Profile) -> Record {
        let urgency = Urgency::level(0);
        Record {
            id,
            profile,
            urgency,
            affinity: 0,
            queued: 0,
            capacity: 0,
            lent_weight: 0,
            donor: id,
            is_ready: false,
            is_running: false,
        }
    }

    pub fn replace_donor(&mut self, donor: Option<ThreadId>) -> Option<ThreadId> {
        let old = self.view().donor();
        self.donor = donor.unwrap_or(self.id);
        old
    }

    #[inline]
    pub fn view(&self) -> Thread<'_> {
        Thread(self)
    }
}

/// What a policy sees of a thread.
#[derive(Clone, Copy, Debug)]
pub struct Thread<'a>(pub(crate) &'a Record);

impl<'a> Thread<'a> {
    /// Its id.
    #[inline]
    pub fn id(self) -> ThreadId {
        self.0.id
    }

    /// What it has been given.
    #[inline]
    pub fn profile(self) -> &'a Profile {
        &self.0.profile
    }

    /// Its effective urgency: the highest of the message in hand, all that are queued, and the
    /// threads that wait for it, directly or through others.
    #[inline]
    pub fn urgency(self) -> Urgency {
        self.0.urgency
    }

    /// The waiting thread that lent it its present urgency, if one did.
    #[inline]
    pub fn donor(self) -> Option<ThreadId> {
        (self.0.donor != self.0.id).then_some(self.0.donor)
    }

    /// Its own weight, and under a [proportional](crate::Policy::is_proportional) policy that of
    /// the threads that wait for it, directly or through others.
    #[inline]
    pub fn weight(self) -> u32 {
        self.0.profile.weight.saturating_add(self.0.lent_weight)
    }

    /// A bit for each processor that it is confined to, or 0 if it may run anywhere. If this changes
    /// while the thread is ready, the thread is removed and enqueued again.
    #[inline]
    pub fn affinity(self) -> u64 {
        self.0.affinity
    }

    /// The priority that `constraint` has here: its own, or else this thread's.
    #[inline]
    pub fn priority_of(self, constraint: &Constraint) -> i32 {
        constraint.priority().unwrap_or(self.0.profile.priority)
    }

    /// Whether the policy holds it: it was enqueued, and not since picked or removed.
    #[inline]
    pub fn is_ready(self) -> bool {
        self.0.is_ready
    }

    /// Whether it has a processor.
    #[inline]
    pub fn is_running(self) -> bool {
        self.0.is_running
    }

    /// How many messages wait in its mailbox.
    #[inline]
    pub fn queued(self) -> usize {
        self.0.queued as usize
    }

    /// How many messages its mailbox has room for, at its largest input. A task has none.
    #[inline]
    pub fn capacity(self) -> usize {
        self.0.capacity as usize
    }
}

/// What a thread is given, as opposed to what its messages ask for.
pub struct Profile {
    priority: i32,
    weight: u32,
    /// Boxed twice so that the many threads without it pay for one word.
    custom: Option<Box<Arc<dyn Any + Send + Sync>>>,
}

impl Profile {
    /// The priority of messages that have none. Higher is more urgent; the default is 0.
    #[inline]
    pub fn priority(&self) -> i32 {
        self.priority
    }

    /// Its share of processor time relative to other threads. The default is 1.
    #[inline]
    pub fn weight(&self) -> u32 {
        self.weight
    }

    /// The spawner's own data, if it is a `T`.
    pub fn custom<T: Any>(&self) -> Option<&T> {
        (**self.custom.as_deref()?).downcast_ref()
    }
}

/// The runtime's side.
#[doc(hidden)]
impl Profile {
    pub const DEFAULT: Profile = Profile { priority: 0, weight: 1, custom: None };

    pub fn set_priority(&mut self, priority: i32) {
        self.priority = priority;
    }

    pub fn set_weight(&mut self, weight: u32) {
        self.weight = weight;
    }

    pub fn set_custom(&mut self, custom: Arc<dyn Any + Send + Sync>) {
        self.custom = Some(Box::new(custom));
    }

    pub fn duplicate(&self) -> Profile {
        Profile { custom: self.custom.clone(), ..*self }
    }

    #[inline]
    pub fn take_custom(&mut self) -> Option<Box<impl Send + use<>>> {
        self.custom.take()
    }
}

impl fmt::Debug for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Profile")
            .field("priority", &self.priority)
            .field("weight", &self.weight)
            .finish_non_exhaustive()
    }
}

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use crate::Time;
use crate::time::saturating_nanos;

/// How many sends in a row can inherit a field. The limit keeps an old deadline from circling
/// for ever among threads that answer each other.
const MAX_HOPS: u8 = 64;

/// What a message asks of the scheduler. Senders set it through the options of a send; a scope is
/// given one that is built here.
#[derive(Clone)]
pub struct Constraint {
    pub(crate) deadline: Time,
    pub(crate) release: Time,
    pub(crate) cost: u64,
    pub(crate) priority: i32,
    /// For each inheritable field, one more than the sends that may still inherit it; 0 if unset.
    pub(crate) ttl: Ttl,
    /// Out of line, so that a message without them stays cheap to copy.
    pub(crate) annotations: Option<Arc<Annotations>>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Ttl {
    pub(crate) deadline: u8,
    pub(crate) priority: u8,
    pub(crate) label: u8,
    pub(crate) custom: u8,
}

#[derive(Clone, Default)]
pub(crate) struct Annotations {
    pub(crate) label: Option<Arc<str>>,
    pub(crate) custom: Option<Arc<dyn Any + Send + Sync>>,
}

impl Constraint {
    /// A constraint that asks for nothing.
    pub const fn new() -> Constraint {
        Constraint::NONE
    }

    /// Sets the [deadline](Constraint::deadline). [`Time::NEVER`] keeps one from being inherited.
    ///
    /// A constraint has no clock, so for a deadline from now pass `time::now() + duration`.
    #[must_use]
    pub fn with_deadline(mut self, deadline: Time) -> Constraint {
        self.set_deadline(deadline);
        self
    }

    /// Sets the [priority](Constraint::priority).
    #[must_use]
    pub fn with_priority(mut self, priority: i32) -> Constraint {
        self.set_priority(priority);
        self
    }

    /// Sets the expected [cost](Constraint::cost).
    #[must_use]
    pub fn with_cost(mut self, cost: Duration) -> Constraint {
        self.set_cost(cost);
        self
    }

    /// Sets the [label](Constraint::label).
    #[must_use]
    pub fn with_label(mut self, label: impl AsRef<str>) -> Constraint {
        self.set_label(label.as_ref().into());
        self
    }

    /// Attaches [data](Constraint::custom) for a policy of your own, in place of any before.
    #[must_use]
    pub fn with_custom(mut self, data: impl Any + Send + Sync) -> Constraint {
        self.set_custom(Arc::new(data));
        self
    }

    /// When handling should have finished.
    #[inline]
    pub fn deadline(&self) -> Option<Time> {
        (self.deadline != Time::NEVER).then_some(self.deadline)
    }

    /// When the message joins its mailbox, if it was delayed. A tick's is its place on the grid.
    #[inline]
    pub fn release(&self) -> Option<Time> {
        (self.release != Time::ZERO).then_some(self.release)
    }

    /// The message's own priority; higher is more urgent. Without one, its thread's applies.
    #[inline]
    pub fn priority(&self) -> Option<i32> {
        (self.ttl.priority > 0).then_some(self.priority)
    }

    /// How long the sender expects handling to take.
    #[inline]
    pub fn cost(&self) -> Option<Duration> {
        (self.cost > 0).then(|| Duration::from_nanos(self.cost))
    }

    /// The name under which traces show the message.
    pub fn label(&self) -> Option<&str> {
        self.annotations.as_ref().filter(|_| self.ttl.label > 0)?.label.as_deref()
    }

    /// The sender's own data, if it is a `T`.
    pub fn custom<T: Any>(&self) -> Option<&T> {
        self.annotations.as_ref().filter(|_| self.ttl.custom > 0)?.custom.as_ref()?.downcast_ref()
    }
}

/// The runtime's side.
#[doc(hidden)]
impl Constraint {
    pub const NONE: Constraint = Constraint {
        deadline: Time::NEVER,
        release: Time::ZERO,
        cost: 0,
        priority: 0,
        ttl: Ttl { deadline: 0, priority: 0, label: 0, custom: 0 },
        annotations: None,
    };

    /// Empties a constraint that has no notes.
    #[inline]
    pub fn clear(&mut self) {
        debug_assert!(!self.has_annotations());
        (self.deadline, self.release, self.cost) = (Time::NEVER, Time::ZERO, 0);
        self.ttl = Ttl::default();
    }

    /// Moves `other` into an empty constraint. Field by field, because a sender has just written
    /// them that way, and a wider load would have to wait for those stores.
    #[inline]
    pub fn take_from(&mut self, other: &mut Constraint) {
        (self.deadline, self.ttl.deadline) = (other.deadline, other.ttl.deadline);
        if other.release != Time::ZERO
            || other.cost > 0
            || other.ttl.priority > 0
            || other.has_annotations()
        {
            std::mem::swap(self, other);
        }
    }

    #[inline]
    pub fn set_deadline(&mut self, deadline: Time) {
        (self.deadline, self.ttl.deadline) = (deadline, MAX_HOPS + 1);
    }

    #[inline]
    pub fn set_release(&mut self, release: Time) {
        self.release = release;
    }

    #[inline]
    pub fn set_priority(&mut self, priority: i32) {
        (self.priority, self.ttl.priority) = (priority, MAX_HOPS + 1);
    }

    #[inline]
    pub fn set_cost(&mut self, cost: Duration) {
        self.cost = saturating_nanos(cost);
    }

    pub fn set_label(&mut self, label: Arc<str>) {
        self.ttl.label = MAX_HOPS + 1;
        Arc::make_mut(self.annotations.get_or_insert_default()).label = Some(label);
    }

    pub fn set_custom(&mut self, custom: Arc<dyn Any + Send + Sync>) {
        self.ttl.custom = MAX_HOPS + 1;
        Arc::make_mut(self.annotations.get_or_insert_default()).custom = Some(custom);
    }

    pub fn shared_label(&self) -> Option<Arc<str>> {
        self.annotations.as_ref().filter(|_| self.ttl.label > 0)?.label.clone()
    }

    /// Fills the unset fields from the message in hand. It runs no destructor of a user's.
    #[inline]
    pub fn inherit(&mut self, from: &Constraint) {
        if self.ttl.deadline == 0 && from.ttl.deadline > 1 {
            (self.deadline, self.ttl.deadline) = (from.deadline, from.ttl.deadline - 1);
        }
        if self.ttl.priority == 0 && from.ttl.priority > 1 {
            (self.priority, self.ttl.priority) = (from.priority, from.ttl.priority - 1);
        }
        if let Some(annotations) = &from.annotations {
            self.inherit_annotations(annotations, from.ttl);
        }
    }

    #[cold]
    fn inherit_annotations(&mut self, annotations: &Arc<Annotations>, ttl: Ttl) {
        let label = self.ttl.label == 0 && ttl.label > 1;
        let custom = self.ttl.custom == 0 && ttl.custom > 1;
        match &mut self.annotations {
            _ if !label && !custom => {}
            None => self.annotations = Some(annotations.clone()),
            Some(own) if label => Arc::make_mut(own).label = annotations.label.clone(),
            Some(own) => Arc::make_mut(own).custom = annotations.custom.clone(),
        }
        if label {
            self.ttl.label = ttl.label - 1;
        }
        if custom {
            self.ttl.custom = ttl.custom - 1;
        }
    }

    /// Whether dropping this could run a destructor of a user's.
    #[inline]
    pub fn has_annotations(&self) -> bool {
        self.annotations.is_some()
    }

    /// This constraint with no deadline, to rank a demoted message by.
    pub fn without_deadline(&self) -> Constraint {
        Constraint { deadline: Time::NEVER, ..self.clone() }
    }

    /// Clears the deadline, the priority and the custom data. The label and the release time stay,
    /// and so does the cost, which an admission test's backlog counts until the message leaves.
    pub fn disregard(&mut self) {
        self.deadline = Time::NEVER;
        self.ttl = Ttl { label: self.ttl.label, ..Ttl::default() };
    }
}

impl Default for Constraint {
    fn default() -> Constraint {
        Constraint::new()
    }
}

impl fmt::Debug for Constraint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Constraint")
            .field("deadline", &self.deadline())
            .field("release", &self.release())
            .field("priority", &self.priority())
            .field("cost", &self.cost())
            .field("label", &self.label())
            .finish_non_exhaustive()
    }
}

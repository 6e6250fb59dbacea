use std::any::Any;
use std::fmt;
use std::sync::Arc;

use sched_policies::Profile;

use super::{Context, Flow, Handler, HandlerFn, ThreadHandle, Unstarted};
use crate::error::{Result, StartError};
use crate::mailbox::{self, Arrival, Late, Overflow, Queue};
use crate::port::{Admit, Inlet, Port};
use crate::scheduler::{InputRules, MailboxRules, Order};
use crate::shared::Shared;
use crate::task::Claim;

/// Configures a thread for messages of type `M`; see [`Handle::thread`](crate::Handle::thread).
#[must_use = "there is no thread until it is spawned"]
pub struct ThreadBuilder<M> {
    shared: Arc<Shared>,
    name: Arc<str>,
    profile: Profile,
    mailbox: MailboxRules,
    input: InputRules,
    admit: Option<Admit<M>>,
}

impl<M: Send + 'static> ThreadBuilder<M> {
    pub(crate) fn new(shared: Arc<Shared>, name: &str) -> ThreadBuilder<M> {
        ThreadBuilder {
            shared,
            name: name.into(),
            profile: Profile::DEFAULT,
            mailbox: MailboxRules::default(),
            input: InputRules::DEFAULT,
            admit: None,
        }
    }

    /// Sets the priority of messages that have none. Higher is more urgent; the default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.profile.set_priority(priority);
        self
    }

    /// Sets its share under a proportional policy. The default is 1.
    pub fn weight(mut self, weight: u32) -> Self {
        self.profile.set_weight(weight);
        self
    }

    /// Attaches data for a policy of your own; see [`Profile::custom`].
    pub fn custom(mut self, data: impl Any + Send + Sync) -> Self {
        self.profile.set_custom(Box::new(data));
        self
    }

    /// Sets how many messages can wait, saved and unreleased ones included. The default is 64.
    /// No memory is set aside, so `usize::MAX` makes the mailbox as good as unbounded.
    pub fn capacity(mut self, capacity: usize) -> Self {
        self.input.set_capacity(capacity);
        self
    }

    /// Sets what a send does when the mailbox is full. The default is to wait.
    pub fn overflow(mut self, overflow: Overflow) -> Self {
        self.input.overflow = overflow;
        self
    }

    /// Delivers the most urgent message first, and equals in order of arrival.
    ///
    /// The default is order of arrival, which keeps a stream in order. The thread then runs at the
    /// urgency of the most urgent message that it holds.
    pub fn by_urgency(mut self) -> Self {
        self.mailbox.order = Some(Order::by_urgency());
        self
    }

    /// Delivers in the order that `queue` gives.
    pub fn queue(mut self, queue: impl Queue<M>) -> Self {
        self.mailbox.order = Some(Order::custom(mailbox::erase_queue(queue)));
        self
    }

    /// Sets what becomes of a message whose deadline has passed. By default it keeps its urgency.
    pub fn late(mut self, late: Late) -> Self {
        self.mailbox.late = late;
        self
    }

    /// Strips the deadline, priority and custom data from every message, so that a thread such as
    /// a logger always runs at its own priority.
    pub fn ignore_constraints(mut self) -> Self {
        self.mailbox.ignores_constraints = true;
        self
    }

    /// Lets in only the messages that pass `test`. The others go back to their senders.
    ///
    /// It runs once a message, on the sender, before any wait for room. Senders on other
    /// processors may be admitted on the same figures.
    pub fn admit(
        mut self,
        test: impl Fn(&M, &Arrival<'_>) -> bool + Send + Sync + 'static,
    ) -> Self {
        self.admit = Some(Box::new(test));
        self
    }

    /// Starts the thread with `handler`.
    ///
    /// # Errors
    /// If the capacity or the weight is zero, the policy refuses the thread, or the runtime has
    /// shut down.
    pub fn spawn<H: Handler<Message = M>>(
        self,
        handler: H,
    ) -> Result<ThreadHandle<M, H>, StartError> {
        Ok(self.prepare()?.spawn(handler))
    }

    /// Starts the thread with a closure, which is lent `state` for each message. It cannot borrow
    /// from its captures, so put ports and the like in the state.
    ///
    /// ```
    /// # use cool_jazz::{Flow, Runtime};
    /// # fn main() -> cool_jazz::Result<()> {
    /// # let runtime = Runtime::builder().build()?;
    /// let count = runtime.thread("count").spawn_fn(0, async |total, line: String, _cx| {
    ///     *total += line.len();
    ///     Ok(Flow::Continue)
    /// })?;
    /// count.port().send("four".into()).blocking()?;
    /// assert_eq!(count.join().blocking()?, 4);
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn).
    pub fn spawn_fn<S, F>(self, state: S, handler: F) -> Result<ThreadHandle<M, S>, StartError>
    where
        S: Send + 'static,
        F: AsyncFnMut(&mut S, M, &mut Context<M>) -> Result<Flow>,
        F: for<'a> HandlerFn<'a, S, M> + Send + 'static,
    {
        Ok(self.prepare()?.spawn_fn(state, handler))
    }

    /// Makes the mailbox now and leaves the handler for later, so that threads can be given each
    /// other's ports.
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn).
    pub fn prepare(self) -> Result<Unstarted<M>, StartError> {
        check_weight(&self.name, &self.profile)?;
        let rules = self.input.checked()?;
        let mut locked = self.shared.lock();
        let thread = locked.create(Some(self.name), self.profile)?;
        let input = locked.open_mailbox::<M>(thread, self.mailbox, rules);
        if self.admit.is_some() {
            locked.track_backlog(input);
        }
        drop(locked);
        let port = Port(Arc::new(Inlet::main(self.shared.clone(), input, self.admit)));
        Ok(Unstarted::new(port, Claim::new(self.shared, thread)))
    }
}

impl<M> fmt::Debug for ThreadBuilder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

pub(crate) fn check_weight(name: &str, profile: &Profile) -> Result<(), StartError> {
    match profile.weight() {
        0 => Err(StartError::invalid(format!("the weight of thread {name:?} must be at least 1"))),
        _ => Ok(()),
    }
}

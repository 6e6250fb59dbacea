use std::any::Any;
use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use super::home::{Home, SectionConfig};
use super::{
    Context, Flow, Handler, HandlerFn, LocalHandler, Restart, ThreadHandle, Unstarted, pool,
};
use crate::domain::Shared;
use crate::error::{Result, StartError};
use crate::mailbox::{self, Arrival, Late, Overflow, Queue, Undelivered};
use crate::port::{Admit, Port, PortInner};
use crate::scheduler::{DeliveryOrder, InputConfig, MailboxConfig, NewThread, Rejection};
use crate::task::{RawJoinHandle, SpawnOptions};

/// Configures a thread for messages of type `M`; see [`Handle::thread`](crate::Handle::thread).
#[must_use = "there is no thread until it is spawned"]
pub struct ThreadBuilder<M> {
    shared: Arc<Shared>,
    name: Arc<str>,
    options: SpawnOptions,
    stack_size: Option<usize>,
    home: Option<Home>,
    mailbox: MailboxConfig,
    input: InputConfig,
    admit: Option<Admit<M>>,
}

impl<M: Send + 'static> ThreadBuilder<M> {
    pub(crate) fn new(shared: Arc<Shared>, name: &str) -> ThreadBuilder<M> {
        ThreadBuilder {
            shared,
            name: shared_name(name),
            options: SpawnOptions::new(),
            stack_size: None,
            home: None,
            mailbox: MailboxConfig::default(),
            input: InputConfig::DEFAULT,
            admit: None,
        }
    }

    /// Sets the priority of messages that have none. Higher is more urgent; the default is 0.
    pub fn priority(mut self, priority: i32) -> Self {
        self.options.profile.set_priority(priority);
        self
    }

    /// Sets its share under a proportional policy. The default is 1.
    pub fn weight(mut self, weight: u32) -> Self {
        self.options.profile.set_weight(weight);
        self
    }

    /// Attaches data for the policy: a [`Reservation`](crate::policy::Reservation), an
    /// [`InClass`](crate::policy::InClass), or [your own](crate::policy::Profile::custom).
    pub fn custom(mut self, data: impl Any + Send + Sync) -> Self {
        self.options.profile.set_custom(Arc::new(data));
        self
    }

    /// Confines it to the processors with these numbers, from 0 to 63. While the runtime has none
    /// of them, it runs anywhere. See [`Builder::pin`](crate::Builder::pin) for tying those to CPUs.
    pub fn affinity(mut self, processors: impl IntoIterator<Item = usize>) -> Self {
        self.options.set_affinity(processors);
        self
    }

    /// With `false`, it gives up its processor only at an await, or when it blocks. The default is
    /// `true`; [`preemption::hold`](crate::preemption::hold) turns it off for a stretch.
    pub fn preemptible(mut self, is_preemptible: bool) -> Self {
        self.options.attrs.is_preemptible = is_preemptible;
        self
    }

    /// Sets the size of a [section's](ThreadBuilder::spawn_section) stack. It is rounded up to a
    /// power of two, from 64 KiB. The default is 8 MiB, as for a handler, of which only what is
    /// touched takes memory. An overflow ends the process.
    pub fn stack_size(mut self, bytes: usize) -> Self {
        self.stack_size = Some(bytes);
        self
    }

    /// Puts a [section](ThreadBuilder::spawn_section) on a pool. By default it has a home to itself.
    pub fn home(mut self, pool: &Home) -> Self {
        self.home = Some(pool.clone());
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
        self.mailbox.order = Some(DeliveryOrder::by_urgency());
        self
    }

    /// Delivers in the order that `queue` gives.
    pub fn queue(mut self, queue: impl Queue<M>) -> Self {
        self.mailbox.order = Some(DeliveryOrder::custom(mailbox::erase_queue(queue)));
        self
    }

    /// Sets what becomes of a message whose deadline has passed. By default it keeps its urgency.
    pub fn late(mut self, late: Late) -> Self {
        self.mailbox.late = late;
        self
    }

    /// Strips the deadline, priority and custom data from every message, so that a thread such as
    /// a logger always runs at its own priority. The cost stays, for admission tests and for a policy
    /// that ranks by it.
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
        self.input.tracks_backlog = true;
        self
    }

    /// Gives `hook` each message that was accepted and will not be handled, with the reason.
    ///
    /// It runs on whichever kernel thread drops the message, outside the policy, so it should be
    /// quick: count, log, or [`try_now`](crate::port::Sending::try_now) to another port.
    #[doc(alias = "dead_letters")]
    pub fn on_undelivered(mut self, hook: impl Fn(M, Undelivered) + Send + Sync + 'static) -> Self {
        self.mailbox.on_undelivered = Some(Arc::new(move |message, why| {
            message.downcast_mut().and_then(Option::take).into_iter().for_each(|it| hook(it, why));
        }));
        self
    }

    /// Starts the thread with `handler`.
    ///
    /// # Errors
    /// If the capacity, the weight or the affinity is invalid, it was given a section's stack size or
    /// home, the policy refuses the thread, or the runtime has shut down.
    pub fn spawn<H: Handler<Message = M>>(
        self,
        handler: H,
    ) -> Result<ThreadHandle<M, H>, StartError> {
        Ok(self.prepare()?.checked()?.spawn(handler))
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
        Ok(self.prepare()?.checked()?.spawn_fn(state, handler))
    }

    /// Starts the thread with a handler from `factory`, and replaces that by a new one whenever it
    /// fails or panics, as far as `restart` allows. Each such failure is reported.
    ///
    /// The ports and the queued messages are kept, and the saved ones are replayed. The message in
    /// hand is not tried again, and the [tickers](Port::every) that the handler has started are
    /// stopped. Once no restart is left the thread ends with the last failure, like any other.
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn). An error from `factory` counts as a failure.
    pub fn spawn_supervised<H, F>(
        self,
        restart: Restart,
        factory: F,
    ) -> Result<ThreadHandle<M, H>, StartError>
    where
        H: Handler<Message = M>,
        F: FnMut() -> Result<H> + Send + 'static,
    {
        Ok(self.prepare()?.checked()?.spawn_supervised(restart, factory))
    }

    /// Starts `workers` handlers from `factory` behind one port and one mailbox. Each message goes
    /// to a free one, and the busy ones run at least as urgently as any message that waits. A
    /// barrier is handled while no other message is.
    ///
    /// Each worker is [supervised](ThreadBuilder::spawn_supervised) under `restart`. Once one stops
    /// or fails for good, the others finish what they have and the pool ends.
    ///
    /// A message that a worker saves or passes over stays with that worker. It still takes room in
    /// the mailbox, and a [flush](Port::flush) finds it.
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn), if `workers` is zero, or with [`Late::Terminate`].
    pub fn spawn_pool<H, F>(
        self,
        workers: usize,
        restart: Restart,
        factory: F,
    ) -> Result<ThreadHandle<M, Vec<H>>, StartError>
    where
        H: Handler<Message = M>,
        F: Fn() -> Result<H> + Send + Sync + 'static,
    {
        if workers == 0 || self.mailbox.late == Late::Terminate {
            let rule = if workers == 0 { "needs a worker" } else { "cannot use `Late::Terminate`" };
            return Err(StartError::invalid(format!("the pool {:?} {rule}", self.name)));
        }
        // The workers come first, so that a shutdown drains them after the pool's mailbox.
        let workers = (0..workers).map(|n| self.worker(n).prepare()).collect::<Result<_, _>>()?;
        Ok(pool::start(self.prepare()?.checked()?, workers, restart, factory))
    }

    /// Starts a *bound* thread: one that stays on a kernel thread of its own, so that its handler
    /// need not be `Send`. `build` makes the handler there, and it is dropped there too.
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn), or if no home can be had. An error from `build`
    /// goes to whoever joins the thread.
    pub fn spawn_bound<H, F>(self, build: F) -> Result<ThreadHandle<M, ()>, StartError>
    where
        H: LocalHandler<Message = M>,
        F: FnOnce() -> Result<H> + Send + 'static,
    {
        self.prepare()?.spawn_bound(build)
    }

    /// Makes the mailbox now and leaves the handler for later, so that threads can be given each
    /// other's ports.
    ///
    /// # Errors
    /// As for [`spawn`](ThreadBuilder::spawn).
    pub fn prepare(self) -> Result<Unstarted<M>, StartError> {
        let (profile, attrs) = self.options.checked(&self.name)?;
        let config = self.input.checked()?;
        let section =
            SectionConfig { name: self.name.clone(), stack_size: self.stack_size, home: self.home };
        let new = NewThread {
            parent: self.shared.current_thread(),
            name: Some(self.name),
            profile,
            attrs,
        };
        let created = self.shared.locking(|it| it.create_thread::<M>(new, self.mailbox, config));
        let (thread, input) = created.map_err(Rejection::into_error)?;
        let port = Port::new(Arc::new(PortInner::main(self.shared.clone(), input, self.admit)));
        Ok(Unstarted::new(port, RawJoinHandle::new(self.shared, thread), section))
    }

    /// A worker of the pool that this configures. It never drops a message that it has been given.
    fn worker(&self, number: usize) -> ThreadBuilder<M> {
        let name = format!("{}/{number}", self.name);
        let mut worker = ThreadBuilder::new(self.shared.clone(), &name).capacity(usize::MAX);
        worker.mailbox.is_worker = true;
        worker.options = self.options.duplicate();
        worker.mailbox.on_undelivered = self.mailbox.on_undelivered.clone();
        worker.late(if self.mailbox.late == Late::Demote { Late::Demote } else { Late::Keep })
    }
}

/// Threads that are started in a row often have the same name, and can then share it.
fn shared_name(name: &str) -> Arc<str> {
    thread_local! {
        static LAST: Cell<Option<Arc<str>>> = const { Cell::new(None) };
    }
    let last = LAST.try_with(Cell::take).ok().flatten();
    let name = last.filter(|last| **last == *name).unwrap_or_else(|| name.into());
    let _ = LAST.try_with(|last| last.set(Some(name.clone())));
    name
}

impl<M> fmt::Debug for ThreadBuilder<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ThreadBuilder").field("name", &self.name).finish_non_exhaustive()
    }
}

//! Ports, and the ways of sending through one.

mod call;
mod closing;
mod error;
pub(crate) mod flush;
mod inner;
mod input;
mod options;
mod reply;
mod request;
mod reserve;
mod send;
mod sink;

use std::any::Any;
use std::fmt;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

pub use self::call::Call;
pub use self::closing::Closing;
pub use self::error::{CallError, SendError};
pub(crate) use self::inner::{Admit, PortInner};
pub use self::input::InputBuilder;
pub use self::reply::Reply;
pub use self::reserve::{Permit, Reserve};
pub use self::send::Sending;
pub use self::sink::PortSink;
use crate::domain::{ThreadAddress, current, dropped_ports, release_ports};
use crate::time::{Tick, TickerBuilder};

/// Sends messages to one thread, from anywhere: a handler, another runtime or a plain kernel thread.
///
/// Ports keep their thread alive. Once the last is dropped, the thread handles what is left in its
/// mailbox and ends.
pub struct Port<M> {
    pub(crate) inner: Arc<PortInner<M>>,
    /// The number of the address of the last thread that has used this clone.
    user: AtomicUsize,
}

impl<M: Send + 'static> Port<M> {
    /// Begins to send `message`. Chain options onto the result, and then `.await` it, or call
    /// [`try_now`](Sending::try_now) or [`blocking`](Sending::blocking).
    ///
    /// Sent from a handler to another thread, the message inherits the deadline, priority, label
    /// and custom data of the message in hand. An option replaces only its own field, and a field
    /// is inherited through at most 64 sends in a row.
    #[doc(alias = "try_send", alias = "blocking_send", alias = "tell")]
    #[inline]
    pub fn send(&self, message: M) -> Sending<'_, M> {
        Sending::new(self.sending(), message)
    }

    /// Waits for room before there is a message, so that giving up the wait loses nothing. It takes
    /// the same options as [`send`](Port::send).
    pub fn reserve(&self) -> Reserve<'_, M> {
        Reserve::new(self.sending())
    }

    /// Sends the message that `make` builds around a [`Reply`], and waits for the answer. It takes
    /// the same options as [`send`](Port::send). The receiver runs at least as urgently as the caller
    /// until it answers or [forwards](crate::Context::forward) the request.
    ///
    /// ```
    /// # use cool_jazz::{Flow, Reply, Runtime};
    /// # fn main() -> cool_jazz::Result<()> {
    /// # let runtime = Runtime::builder().build()?;
    /// struct Double(u32, Reply<u32>);
    ///
    /// let doubler = runtime.thread("double").spawn_fn((), async |_, Double(n, reply), _| {
    ///     reply.send(2 * n);
    ///     Ok(Flow::Continue)
    /// })?;
    /// assert_eq!(doubler.port().call(|reply| Double(21, reply)).blocking()?, 42);
    /// # Ok(())
    /// # }
    /// ```
    #[doc(alias = "ask")]
    #[inline(always)]
    pub fn call<R: Send + 'static>(&self, make: impl FnOnce(Reply<R>) -> M) -> Call<'_, M, R> {
        Call::new(self.sending(), make)
    }

    /// Removes the messages that `unwanted` accepts, as for a seek, and tells how many there were.
    ///
    /// It covers queued, saved and unreleased messages of every input, but no barrier, tick or end
    /// notice. A send that is waiting for room is tested once it gets some, and if unwanted succeeds
    /// without delivering. All count as [dropped](Port::dropped).
    ///
    /// Once the flush has begun, the receiver gets no message that `unwanted` accepts. It does not wait
    /// for the end, but tests its next message itself. So `unwanted` may run on other threads, and it
    /// runs with preemption off for up to 64 messages at a time, so it should be quick.
    ///
    /// A flush from inside `unwanted` does not wait for a mailbox whose messages are being tested. It
    /// takes effect all the same, but returns early, and so may count too few.
    ///
    /// # Panics
    /// On a port made by [`input`](Port::input), whose messages no longer have its type.
    #[track_caller]
    pub fn flush(&self, unwanted: impl Fn(&M) -> bool + Send + Sync + 'static) -> usize {
        assert!(
            self.inner.convert().is_none(),
            "flush through the thread's own port, not an input's"
        );
        flush::flush(&self.inner, unwanted)
    }

    /// Begins to configure a periodic message, which `make` builds on the receiving thread.
    ///
    /// Ticks need no room, pass no admission test and inherit nothing. `make` is called again for a
    /// tick that a selective receive has passed over. They belong to the thread, so they go on after
    /// the [input](Port::input) that started them has ended.
    #[doc(alias = "interval", alias = "periodic")]
    pub fn every<F>(&self, period: Duration, make: F) -> TickerBuilder<'_>
    where
        F: Fn(Tick) -> M + Send + Sync + 'static,
    {
        let convert = self.inner.converter();
        let make = move |tick, deliver: &mut dyn FnMut(&mut dyn Any)| convert(make(tick), deliver);
        TickerBuilder::new(&self.inner.shared, self.inner.input, period, Arc::new(make))
    }

    /// Begins to configure another way into the same mailbox, for messages of type `N`.
    ///
    /// An input has its own room, so one stream cannot crowd out another: a muxer that waits for
    /// video still gets it when audio has filled up. `map` runs on the sender, once there is room.
    pub fn input<N, F>(&self, map: F) -> InputBuilder<'_, N, M>
    where
        N: Send + 'static,
        F: Fn(N) -> M + Send + Sync + 'static,
    {
        InputBuilder::new(&self.inner, map)
    }
}

impl<M> Port<M> {
    pub(crate) fn new(inner: Arc<PortInner<M>>) -> Port<M> {
        Port { inner, user: AtomicUsize::new(0) }
    }

    /// A send must come after the end of any input that the step has dropped.
    #[inline(always)]
    fn sending(&self) -> &PortInner<M> {
        release_ports();
        self.used()
    }

    #[inline(always)]
    fn used(&self) -> &Arc<PortInner<M>> {
        self.user.store(current::thread().map_or(0, ThreadAddress::number), Relaxed);
        &self.inner
    }

    /// Makes further and waiting sends fail. The thread handles what it has accepted, waiting for
    /// release times if need be, and ends.
    ///
    /// On a port made by [`input`](Port::input), it closes only that input.
    pub fn close(&self) {
        dropped_ports::note_close(&self.inner.shared, self.inner.input);
        self.inner.shared.lock().close_port(self.inner.input);
    }

    /// Whether sends fail because the port was closed or its thread has ended.
    pub fn is_closed(&self) -> bool {
        self.inner.shared.lock().is_closed(self.inner.input)
    }

    /// Waits until it [is closed](Port::is_closed), as for a producer that has nothing to send yet.
    /// That lends the thread no urgency.
    pub fn closed(&self) -> Closing<'_> {
        Closing::new(self.used())
    }

    /// How many messages accepted through this port or its clones were dropped unhandled: by the
    /// overflow rule, by expiring, by a flush, or because the thread ended first.
    pub fn dropped(&self) -> u64 {
        self.inner.shared.lock().dropped(self.inner.input)
    }

    /// A port that does not keep the thread alive.
    pub fn downgrade(&self) -> WeakPort<M> {
        WeakPort(Arc::downgrade(&self.inner))
    }
}

impl<M> Clone for Port<M> {
    fn clone(&self) -> Self {
        Port::new(self.used().clone())
    }
}

impl<M> Drop for Port<M> {
    fn drop(&mut self) {
        let user = ThreadAddress::numbered(*self.user.get_mut());
        let (inner, is_last) = (&self.inner, Arc::strong_count(&self.inner) == 1);
        dropped_ports::note_drop((&inner.shared, inner.input), is_last, user, || {
            (inner.downgrade)(inner)
        });
    }
}

impl<M> fmt::Debug for Port<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Port").field(&self.inner.input).finish()
    }
}

/// A [`Port`] that does not keep its thread alive, for back edges and registries.
pub struct WeakPort<M>(Weak<PortInner<M>>);

impl<M> WeakPort<M> {
    pub(crate) fn dangling() -> WeakPort<M> {
        WeakPort(Weak::new())
    }

    /// The port, unless every clone of it has been dropped.
    pub fn upgrade(&self) -> Option<Port<M>> {
        self.0.upgrade().map(Port::new)
    }
}

impl<M> Clone for WeakPort<M> {
    fn clone(&self) -> Self {
        WeakPort(self.0.clone())
    }
}

impl<M> fmt::Debug for WeakPort<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("WeakPort")
    }
}

//! The local thread behind an imported port.

use std::future::poll_fn;
use std::marker::PhantomData;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Poll, Waker};

use cool_jazz::thread::ThreadBuilder;
use cool_jazz::{Context, Flow, Handler, Port, Result, preemption};
use futures::FutureExt;
use serde::Serialize;

use super::backlog::Backlog;
use super::state::{Call, Import, Shared};
use crate::budget::CALL_COST;
use crate::error::Error;
use crate::reply::{self, Caller};
use crate::terms::{Rank, Terms};
use crate::wire::Wire;
use crate::wire::frame::{Calls, PART};
use crate::{payload, wire};

/// How many waiting messages may share one write.
const BATCH: usize = wire::CREDIT_MESSAGES as usize / 2;

pub(super) struct Proxy<M> {
    shared: Arc<Shared>,
    channel: u64,
    name: String,
    bytes: Vec<u8>,
    /// The host that was chosen last, so that equals take turns.
    last_host: u64,
    /// Holds messages that were kept back for a larger write.
    unflushed: Option<Arc<Wire>>,
    backlog: Arc<Backlog>,
    /// What a server has been told to wait behind the message in hand.
    told: Option<Rank>,
    /// The message in hand waits for credit.
    is_booking: bool,
    message: PhantomData<fn(M)>,
}

/// A message has credit on a connection, and its calls are on record there.
struct Booking {
    wire: Arc<Wire>,
    calls: Calls,
}

impl<M: Serialize + Send + 'static> Proxy<M> {
    pub(super) async fn start(
        shared: &Arc<Shared>,
        name: &str,
        thread: ThreadBuilder<M>,
    ) -> Result<Port<M>, Error> {
        let (is_up, backlog) = <(Arc<AtomicBool>, Arc<Backlog>)>::default();
        let (admits, arrivals) = (is_up.clone(), backlog.clone());
        let thread = thread.admit(move |_, arrival| {
            admits.load(Ordering::Relaxed).then(|| arrivals.add(arrival)).is_some()
        });
        let thread = thread.prepare()?;
        let weak = thread.port().downgrade();
        let import = Import {
            name: name.to_owned(),
            type_name: payload::type_name::<M>(),
            is_up,
            close: Some(Box::new(move || weak.upgrade().iter().for_each(Port::close))),
            sender: None,
        };
        let channel = shared.change(|state| state.add_import(import));
        let proxy = Proxy {
            shared: shared.clone(),
            channel,
            name: name.to_owned(),
            bytes: Vec::new(),
            last_host: 0,
            unflushed: None,
            backlog,
            told: None,
            is_booking: false,
            message: PhantomData,
        };
        shared.wait(|state| state.verdict(channel)).await?;
        Ok(thread.spawn(proxy).port())
    }

    /// Hands `message` to a connection, which may be left unflushed.
    async fn send(&mut self, message: M, terms: Terms) {
        self.backlog.advance();
        let (encoded, mut callers) = reply::encode(&message, &mut self.bytes);
        (self.is_booking, self.told) = (true, None);
        let booking = match encoded {
            Ok(()) => poll_fn(|cx| self.poll_book(&mut callers, terms.rank, cx.waker())).await,
            Err(error) => Err(Some(error)),
        };
        self.is_booking = false;
        let Booking { wire, calls } = match booking {
            Ok(booking) => booking,
            Err(cause) => return self.lose(cause),
        };
        drop(message);
        if self.unflushed.as_ref().is_some_and(|earlier| !Arc::ptr_eq(earlier, &wire)) {
            self.flush();
        }
        if wire.post(self.channel, calls, terms, &mut self.bytes) {
            wire.flush();
            poll_fn(|cx| wire.poll_sent(self.channel, cx)).await;
        }
        self.unflushed = Some(wire);
    }

    /// Books the encoded message on the least busy connection that has credit. The error is `None`
    /// if there is no connection, whose cause is on record already.
    fn poll_book(
        &mut self,
        callers: &mut Vec<Box<dyn Caller>>,
        rank: Rank,
        waker: &Waker,
    ) -> Poll<Result<Booking, Option<Error>>> {
        let (channel, size) = (self.channel, self.bytes.len());
        let mut state = self.shared.state.lock();
        let open = state.hosts.iter_mut().filter_map(|(&id, host)| {
            let route = host.open_route(channel)?;
            let load = route.messages as usize + host.calls.len();
            Some(((!host.has_credit(route, size), load, id <= self.last_host, id), host))
        });
        let Some(((is_full, _, _, id), host)) = open.min_by_key(|(order, _)| *order) else {
            return Poll::Ready(Err(None));
        };
        host.wire.check_size("a message", size)?;
        if is_full {
            // The server sends credit in batches, unless it is told. One message never makes a batch.
            let must_tell = !rank.is_plain() || host.is_full();
            let wire = host.wire.clone();
            state.imports.entry(channel).and_modify(|import| import.sender = Some(waker.clone()));
            drop(state);
            self.flush();
            let ranks = [self.backlog.watch(waker), must_tell.then_some(rank)];
            let most = ranks.into_iter().flatten().min_by_key(|rank| rank.key());
            if let Some(most) = most.filter(|most| self.told.is_none_or(|it| most.key() < it.key()))
            {
                self.told = Some(most);
                wire.send_blocked(channel, most);
            }
            return Poll::Pending;
        }
        self.last_host = id;
        host.bytes += size as u64;
        host.routes.entry(channel).and_modify(|route| {
            route.messages += 1;
            route.bytes += size as u64;
        });
        let calls = Calls { first: host.next_call, count: callers.len() as u8 };
        host.next_call = calls.ids().end;
        let call = |caller| Call { caller, rank, _charge: host.wire.account().charge(CALL_COST) };
        host.calls.extend(calls.ids().zip(callers.drain(..).map(call)));
        Poll::Ready(Ok(Booking { wire: host.wire.clone(), calls }))
    }

    fn lose(&mut self, cause: Option<Error>) {
        self.bytes.shrink_to(PART);
        self.shared.state.lock().lost += 1;
        match cause {
            Some(error) => {
                let error = error.within(format_args!("to {:?}", self.name));
                self.shared.report("a message was dropped", error);
            }
            None => tracing::debug!(port = self.name, "a message was dropped: the link is down"),
        }
    }
}

impl<M> Proxy<M> {
    fn flush(&mut self) {
        self.unflushed.take().inspect(|wire| wire.flush());
    }
}

impl<M: Serialize + Send + 'static> Handler for Proxy<M> {
    type Message = M;

    async fn handle(&mut self, mut message: M, cx: &mut Context<M>) -> Result<Flow> {
        for left in (0..BATCH).rev() {
            let terms = Terms::of(&cx.constraint(), cx.is_barrier());
            let is_plain = terms.rank.is_plain();
            if !is_plain {
                self.flush();
            }
            self.send(message, terms).await;
            // Looking for more ends this message's urgency, so it must be written before we can be
            // preempted. One with a constraint waits for nothing.
            let _hold = preemption::hold();
            let next = (is_plain && left > 0).then(|| cx.receive().now_or_never());
            let Some(Some(Some(next))) = next else {
                self.flush();
                break;
            };
            message = next;
        }
        Ok(Flow::Continue)
    }
}

impl<M> Drop for Proxy<M> {
    fn drop(&mut self) {
        let _import = self.shared.change(|state| {
            state.lost += u64::from(self.is_booking);
            state.remove_import(self.channel)
        });
    }
}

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
use super::state::{Call, Import, Shared, Turn};
use crate::budget::CALL_COST;
use crate::error::Error;
use crate::frame::{Calls, PART};
use crate::options::{SendOptions, Urgency};
use crate::reply::{self, Caller};
use crate::session::Session;
use crate::{payload, session};

/// How many waiting messages may share one write.
const BATCH: usize = session::CREDIT_MESSAGES as usize / 2;

pub(super) struct Proxy<M> {
    shared: Arc<Shared>,
    channel: u64,
    name: String,
    bytes: Vec<u8>,
    /// The peer that was chosen last, so that equals take turns.
    last_peer: u64,
    /// Holds messages that were kept back for a larger write.
    unflushed: Option<Arc<Session>>,
    backlog: Arc<Backlog>,
    /// What a server has been told to wait behind the message in hand.
    reported: Option<Urgency>,
    /// The message in hand waits for credit.
    awaits_credit: bool,
    /// Its place among those that wait for room, once it has had to wait.
    turn: Option<Turn>,
    message: PhantomData<fn(M)>,
}

/// A message has credit on a connection, and its calls are on record there.
struct Assignment {
    session: Arc<Session>,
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
        };
        let channel = shared.update(|state| state.add_import(import));
        let proxy = Proxy {
            shared: shared.clone(),
            channel,
            name: name.to_owned(),
            bytes: Vec::new(),
            last_peer: 0,
            unflushed: None,
            backlog,
            reported: None,
            awaits_credit: false,
            turn: None,
            message: PhantomData,
        };
        shared.opened(channel).await?;
        Ok(thread.spawn(proxy).port())
    }

    /// Hands `message` to a connection, which may be left unflushed.
    async fn send(&mut self, message: M, options: SendOptions) {
        self.backlog.advance();
        let (encoded, mut callers) = reply::encode(&message, &mut self.bytes);
        (self.awaits_credit, self.reported) = (true, None);
        let assignment = match encoded {
            Ok(()) => {
                poll_fn(|cx| self.poll_assign(&mut callers, options.urgency, cx.waker())).await
            }
            Err(error) => Err(Some(error)),
        };
        self.awaits_credit = false;
        self.pass_turn();
        let Assignment { session, calls } = match assignment {
            Ok(assignment) => assignment,
            Err(cause) => return self.count_lost(cause),
        };
        drop(message);
        if self.unflushed.as_ref().is_some_and(|earlier| !Arc::ptr_eq(earlier, &session)) {
            self.flush();
        }
        if session.queue_message(self.channel, calls, options, &mut self.bytes) {
            session.flush();
            poll_fn(|cx| session.poll_sent(self.channel, cx)).await;
        }
        self.unflushed = Some(session);
    }

    /// Assigns the encoded message to the least busy connection that has credit. The error is
    /// `None` if there is no connection, whose cause is on record already.
    fn poll_assign(
        &mut self,
        callers: &mut Vec<Box<dyn Caller>>,
        urgency: Urgency,
        waker: &Waker,
    ) -> Poll<Result<Assignment, Option<Error>>> {
        let (channel, size) = (self.channel, self.bytes.len());
        let mut state = self.shared.state.lock();
        self.turn.inspect(|&turn| state.unblock(turn));
        let open = state.peers.iter_mut().filter_map(|(&id, peer)| {
            let route = peer.open_route(channel)?;
            let load = route.messages as usize + peer.calls.len();
            Some(((!peer.has_credit(route, size), load, id <= self.last_peer, id), peer))
        });
        let Some(((is_full, _, _, id), peer)) = open.min_by_key(|(order, _)| *order) else {
            return Poll::Ready(Err(None));
        };
        peer.session.check_size("a message", size)?;
        if is_full {
            // The server sends credit in batches, unless it is told. One message never makes a batch.
            let must_report = !urgency.is_unconstrained() || peer.is_full();
            let session = peer.session.clone();
            state.senders.insert(channel, waker.clone());
            let behind = self.backlog.watch(waker);
            let key = behind.map_or(urgency.key(), |it| it.key().min(urgency.key()));
            self.turn = Some(state.block(channel, key, self.turn));
            drop(state);
            self.flush();
            let urgencies = [behind, must_report.then_some(urgency)];
            let highest = urgencies.into_iter().flatten().min_by_key(|urgency| urgency.key());
            if let Some(highest) =
                highest.filter(|highest| self.reported.is_none_or(|it| highest.key() < it.key()))
            {
                self.reported = Some(highest);
                session.send_blocked(channel, highest);
            }
            return Poll::Pending;
        }
        self.last_peer = id;
        peer.messages += 1;
        peer.bytes += size as u64;
        peer.routes.entry(channel).and_modify(|route| {
            route.messages += 1;
            route.bytes += size as u64;
        });
        let calls = Calls { first: peer.next_call, count: callers.len() as u8 };
        peer.next_call = calls.ids().end;
        let call =
            |caller| Call { caller, urgency, _charge: peer.session.account().charge(CALL_COST) };
        peer.calls.extend(calls.ids().zip(callers.drain(..).map(call)));
        Poll::Ready(Ok(Assignment { session: peer.session.clone(), calls }))
    }

    fn count_lost(&mut self, cause: Option<Error>) {
        self.bytes.shrink_to(PART);
        self.shared.state.lock().lost += 1;
        match cause {
            Some(error) => {
                let error = error.context(format_args!("to {:?}", self.name));
                self.shared.report("a message was dropped", error);
            }
            None => tracing::debug!(port = self.name, "a message was dropped: the link is down"),
        }
    }
}

impl<M> Proxy<M> {
    /// Stops waiting for room, and wakes the next if there is some left.
    fn pass_turn(&mut self) {
        if let Some(turn) = self.turn.take() {
            self.shared.state.lock().unblock(turn);
            self.shared.wake_blocked();
        }
    }

    fn flush(&mut self) {
        self.unflushed.take().inspect(|session| session.flush());
    }
}

impl<M: Serialize + Send + 'static> Handler for Proxy<M> {
    type Message = M;

    async fn handle(&mut self, mut message: M, cx: &mut Context<M>) -> Result<Flow> {
        for left in (0..BATCH).rev() {
            let options = SendOptions::of(&cx.constraint(), cx.is_barrier());
            let is_unconstrained = options.urgency.is_unconstrained();
            if !is_unconstrained {
                self.flush();
            }
            self.send(message, options).await;
            // Looking for more ends this message's urgency, so it must be written before we can be
            // preempted. One with a constraint waits for nothing.
            let _hold = preemption::hold();
            let next = (is_unconstrained && left > 0).then(|| cx.receive().now_or_never());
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
        self.pass_turn();
        let _import = self.shared.update_channel(self.channel, |state| {
            state.lost += u64::from(self.awaits_credit);
            state.remove_import(self.channel)
        });
    }
}

//! Threads that do things at random.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::FutureExt;
use futures::future::{BoxFuture, join, select};
use sched_policies::{Constraint, ThreadId};

use super::log::{Fact, FactGuard, FactLog};
use crate::domain::current;
use crate::mailbox::{Late, Overflow};
use crate::scheduler::Facts;
use crate::sync::{Mutex, RwLock, Semaphore};
use crate::thread::{self, Control};
use crate::workers::Rng;
use crate::{Flow, Handle, Port, Reply, scope, time};

const THREADS: usize = 5;
/// How deeply actions nest, across messages too.
const DEPTH: u8 = 5;

impl Rng {
    pub(super) fn below(&mut self, limit: usize) -> usize {
        self.next_u64() as usize % limit
    }

    pub(super) fn fork(&mut self) -> Rng {
        Rng(self.below(usize::MAX) as u64)
    }

    fn time(&mut self) -> Duration {
        Duration::from_millis(self.below(8) as u64)
    }

    fn priority(&mut self) -> i32 {
        self.below(6) as i32
    }
}

struct TestMessage {
    number: usize,
    rng: Rng,
    depth: u8,
    reply: Option<(Reply<()>, FactGuard)>,
}

pub(super) struct Program {
    pub(super) log: Arc<FactLog>,
    mutexes: [Mutex<()>; 2],
    table: RwLock<()>,
    slots: Semaphore,
    threads: OnceLock<Vec<(Port<TestMessage>, Control, ThreadId)>>,
}

impl Program {
    pub(super) fn start(runtime: &Handle, rng: &mut Rng) -> Arc<Program> {
        let (mutexes, table, slots) = (Default::default(), RwLock::new(()), Semaphore::new(2));
        let log = Arc::default();
        let program = Arc::new(Program { log, mutexes, table, slots, threads: OnceLock::new() });
        let threads = (0..THREADS).map(|_| program.start_thread(runtime, rng)).collect();
        program.threads.get_or_init(|| threads);
        for _ in 0..6 {
            let task = runtime.task("client").priority(rng.priority()).deadline(rng.time() * 9);
            let actions: Vec<_> = (0..4).map(|_| program.act(rng.fork(), DEPTH)).collect();
            let client = task.spawn(async {
                for action in actions {
                    action.await;
                }
            });
            client.unwrap();
        }
        program
    }

    pub(super) fn facts(&self) -> Facts {
        let mut facts = self.log.facts();
        facts.waits.extend(self.mutexes.iter().flat_map(Mutex::waits));
        facts.waits.extend(self.table.waits().into_iter().chain(self.slots.waits()));
        facts
    }

    pub(super) fn assert_unlocked(&self) {
        assert!(self.mutexes.iter().all(|mutex| mutex.try_lock().is_some()));
        assert!(self.table.try_write().is_some() && self.slots.available() == 2);
    }

    fn start_thread(
        self: &Arc<Self>,
        runtime: &Handle,
        rng: &mut Rng,
    ) -> (Port<TestMessage>, Control, ThreadId) {
        let overflow = [Overflow::Wait, Overflow::Wait, Overflow::Wait, Overflow::DropLeastUrgent];
        let thread = runtime.thread("server").priority(rng.priority()).capacity(1 + rng.below(2));
        let thread = thread.overflow(overflow[rng.below(4)]);
        let thread = thread.late([Late::Keep, Late::Keep, Late::Expire][rng.below(3)]);
        let thread = if rng.below(3) == 0 { thread.by_urgency() } else { thread };
        let log = self.log.clone();
        let thread =
            thread.on_undelivered(move |message: TestMessage, _| log.note_done(message.number));
        let thread = thread.spawn_fn(self.clone(), async |program, message, _| {
            program.log.note_done(message.number);
            program.act(message.rng, message.depth).await;
            message.reply.into_iter().for_each(|(reply, _guard)| reply.send(()));
            Ok(Flow::Continue)
        });
        let thread = thread.unwrap();
        (thread.port(), thread.control(), thread.control().id())
    }

    fn act(self: &Arc<Self>, mut rng: Rng, depth: u8) -> BoxFuture<'static, ()> {
        let program = self.clone();
        let action = async move {
            let Some(depth) = depth.checked_sub(1) else { return time::work(rng.time()).await };
            let [first, second] = [(); 2].map(|()| program.act(rng.fork(), depth));
            let (port, control, _) = &program.threads.get().unwrap()[rng.below(THREADS)];
            match rng.below(44) {
                0..4 => time::work(rng.time()).then(|()| first).await,
                4..6 => time::sleep(rng.time()).then(|()| first).await,
                6..10 => holding(program.mutexes[rng.below(2)].lock().await, first).await,
                10..13 => holding(program.table.read().await, first).await,
                13..14 => holding(program.table.write().await, first).await,
                14..16 => holding(program.slots.acquire().await, first).await,
                16..21 => program.send(&mut rng, depth).then(|()| first).await,
                21..26 => program.call(&mut rng, depth).await,
                26..32 => drop(time::timeout(rng.time() * 3, first).await),
                32..34 => drop(select(first, second).await),
                34..36 => drop(join(first, second).await),
                36..38 => program.spawn_and_join(&mut rng, first).await,
                38..40 => program.in_scope(&mut rng, first).await,
                40 => holding(thread::protect(), time::work(rng.time())).await,
                41 => drop(port.flush(|message| message.number % 2 == 0)),
                42 => control.set_priority(rng.priority()),
                _ if rng.below(2) == 0 => control.terminate(),
                _ => {
                    control.suspend();
                    time::sleep(rng.time()).await;
                    control.resume();
                }
            }
        };
        action.boxed()
    }

    async fn send(&self, rng: &mut Rng, depth: u8) {
        let (port, ..) = &self.threads.get().unwrap()[rng.below(THREADS)];
        let number = self.log.number();
        let sending = port.send(TestMessage { number, rng: rng.fork(), depth, reply: None });
        let mut sending = match rng.below(8) {
            0 | 1 => sending.priority(rng.priority()),
            2 | 3 => sending.deadline(rng.time()),
            4 => sending.release(rng.time()),
            5 => sending.overtake(),
            _ => sending,
        };
        let sent = poll_fn(|cx| {
            let poll = Pin::new(&mut sending).poll(cx).map_err(drop);
            if sending.is_delivered() && poll != Err(()).into() {
                self.log.accept(number);
            }
            poll
        });
        let _ = sent.await;
    }

    async fn call(&self, rng: &mut Rng, depth: u8) {
        let (port, _, callee) = &self.threads.get().unwrap()[rng.below(THREADS)];
        let (number, guard) = (self.log.number(), self.log.write(Fact::Blank));
        let request = |reply| TestMessage {
            number,
            rng: rng.fork(),
            depth,
            reply: Some((reply, guard.clone())),
        };
        let mut call = port.call(request);
        let answered = poll_fn(|cx| {
            let poll = Pin::new(&mut call).poll(cx);
            let is_refused =
                matches!(poll, std::task::Poll::Ready(Err(crate::port::CallError::Unsent(_))));
            if call.is_delivered() && !is_refused {
                self.log.accept(number);
                guard.replace(Fact::Waits(me(), *callee));
            }
            poll.map(drop)
        });
        answered.await;
    }

    async fn spawn_and_join(&self, rng: &mut Rng, action: BoxFuture<'static, ()>) {
        let task = Handle::current().unwrap().task("child").priority(rng.priority());
        let late = if rng.below(2) == 0 { Late::Terminate } else { Late::Keep };
        let mut child = task.deadline(rng.time() * 4).late(late).spawn(action).unwrap();
        let (id, guard) = (child.control().id(), self.log.write(Fact::Blank));
        let joined = poll_fn(|cx| {
            let poll = child.poll_unpin(cx);
            // A thread that has been told to stop yields before its wait begins.
            if !child.has_yielded() {
                guard.replace(Fact::Waits(me(), id));
            }
            poll.map(drop)
        });
        joined.await;
    }

    async fn in_scope(&self, rng: &mut Rng, action: BoxFuture<'static, ()>) {
        let constraint = Constraint::new().with_priority(rng.priority());
        let constraint = constraint.with_deadline(time::now() + rng.time());
        let guard = self.log.write(Fact::Scope(me(), constraint.clone()));
        holding(guard, scope(constraint, action)).await;
    }
}

async fn holding<G>(_guard: G, action: impl Future<Output = ()>) {
    action.await;
}

fn me() -> ThreadId {
    current::thread().unwrap().thread()
}

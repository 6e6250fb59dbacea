//! Threads that pass bursts of short messages, under any policy, and now and then do something that
//! changes who should run.

use std::future::poll_fn;
use std::sync::atomic::{AtomicI32, Ordering::Relaxed};
use std::sync::{Arc, Mutex, OnceLock};
use std::task::Poll;
use std::time::Duration;

use sched_policies::Time;

use crate::mailbox::Late;
use crate::thread::Control;
use crate::workers::Rng;
use crate::{Builder, Flow, Handle, Port, Reply, Runtime, policy, time, yield_now};

const THREADS: usize = 6;
const MESSAGES: i32 = 400;
const MAX_PROCESSORS: usize = 4;

struct Message(Rng, Option<Reply<()>>);

pub(super) struct Traffic {
    threads: OnceLock<Vec<(Port<Message>, Control)>>,
    messages_left: AtomicI32,
    /// One message in this many is followed by something other than a send.
    rarity: usize,
    /// How many of those other things the program does. The later ones rule more short cuts out.
    variety: usize,
    /// When, by whom, and a number that tells which message it was.
    log: Mutex<Vec<(Time, usize, u64)>>,
}

impl Traffic {
    pub(super) fn builder(rng: &mut Rng) -> Builder {
        let names: Vec<_> = policy::names().collect();
        let builder = Runtime::builder().preemption(rng.below(12) > 0);
        let builder = builder.processors([1, 1 + rng.below(MAX_PROCESSORS)][rng.below(2)]);
        match rng.below(2) {
            0 => builder,
            _ => builder.policy(policy::by_name(names[rng.below(names.len())]).unwrap()),
        }
    }

    pub(super) fn start(runtime: &Handle, rng: &mut Rng) -> Arc<Traffic> {
        let traffic = Arc::new(Traffic {
            threads: OnceLock::new(),
            messages_left: MESSAGES.into(),
            rarity: [2, 8, 40][rng.below(3)],
            variety: [5, 7, 13, 15][rng.below(4)],
            log: Mutex::default(),
        });
        let levels = 1 + rng.below(3);
        let start = |me| {
            let thread = runtime.thread("relay").priority(rng.below(levels) as i32);
            let thread = thread.capacity(MESSAGES as usize).preemptible(rng.below(20) > 0);
            let thread = thread.late([Late::Keep, Late::Demote, Late::Expire][rng.below(3)]);
            let thread = thread.spawn_fn((traffic.clone(), me), async |(it, me), message, _| {
                let Message(rng, reply) = message;
                it.handle(*me, rng).await;
                reply.into_iter().for_each(|reply| reply.send(()));
                Ok(Flow::Continue)
            });
            thread.map(|thread| (thread.port(), thread.control())).unwrap()
        };
        traffic.threads.get_or_init(|| (0..THREADS).map(start).collect());
        for me in THREADS..THREADS + 2 {
            let (traffic, rng) = (traffic.clone(), rng.fork());
            runtime.spawn(async move { traffic.client(rng, me).await }).unwrap();
        }
        traffic
    }

    pub(super) async fn client(&self, mut rng: Rng, me: usize) {
        for _ in 0..4 {
            self.send_burst(&mut rng).await;
            self.call(&mut rng, 0).await;
            self.note(me, &rng);
        }
    }

    pub(super) fn take_log(&self) -> Vec<(Time, usize, u64)> {
        std::mem::take(&mut self.log.lock().unwrap())
    }

    fn note(&self, me: usize, rng: &Rng) {
        self.log.lock().unwrap().push((time::now(), me, rng.0));
    }

    async fn handle(&self, me: usize, mut rng: Rng) {
        self.note(me, &rng);
        if rng.below(2) == 0 {
            self.send_burst(&mut rng).await;
        }
        if rng.below(self.rarity) > 0 {
            return;
        }
        let runtime = Handle::current().unwrap();
        let span = Duration::from_micros(1 + rng.below(6_000) as u64);
        let (port, control) = self.any_thread(&mut rng, 0);
        let message = Message(rng.fork(), None);
        match rng.below(self.variety) {
            0 => time::work(span).await,
            // Calls lead only to later threads, so none deadlocks.
            1 if me + 1 < THREADS => self.call(&mut rng, me + 1).await,
            1 | 2 => yield_now().await,
            3 => poll_fn(|cx| Poll::Ready(cx.waker().clone())).await.wake(),
            4 => drop(runtime.spawn(time::work(span * rng.below(2) as u32)).unwrap().await),
            5 => time::sleep(span).await,
            6 => time::work(span * 4).await,
            7 => drop(time::timeout(span, time::work(span * rng.below(3) as u32)).await),
            8 => drop(port.send(message).deadline(span).try_now()),
            9 => drop(port.send(message).priority(rng.below(4) as i32).release(span).try_now()),
            10 => control.set_priority(rng.below(3) as i32),
            11 => {
                let control = control.clone();
                control.suspend();
                let resume = async move {
                    time::sleep(span).await;
                    control.resume();
                };
                runtime.spawn(resume).unwrap();
            }
            12 => runtime.set_processors(1 + rng.below(MAX_PROCESSORS)).unwrap(),
            _ => control.set_affinity([0, rng.below(MAX_PROCESSORS)]),
        }
        self.note(me, &rng);
    }

    async fn send_burst(&self, rng: &mut Rng) {
        let (port, _) = self.any_thread(rng, 0);
        for _ in 0..=rng.below(4) {
            if self.messages_left.fetch_sub(1, Relaxed) > 0 {
                let _ = port.send(Message(rng.fork(), None)).await;
            }
        }
    }

    async fn call(&self, rng: &mut Rng, first: usize) {
        let (port, _) = self.any_thread(rng, first);
        let _ = port.call(|reply| Message(rng.fork(), Some(reply))).await;
    }

    fn any_thread(&self, rng: &mut Rng, first: usize) -> &(Port<Message>, Control) {
        &self.threads.get().unwrap()[first + rng.below(THREADS - first)]
    }
}

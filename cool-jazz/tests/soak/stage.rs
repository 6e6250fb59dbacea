//! Threads of every kind, with any mailbox rules. Each sends only to those made before it, so that
//! no wait is part of a cycle.

use std::collections::VecDeque;
use std::sync::Arc;

use cool_jazz::mailbox::{self, Late, Overflow, Queue, Ticket};
use cool_jazz::section::Home;
use cool_jazz::thread::{Control, Restart, ThreadBuilder};
use cool_jazz::{
    Context, Flow, Handle, Handler, LocalHandler, Port, Reply, Result, ThreadHandle, time,
};

use crate::chores::Commons;
use crate::client;
use crate::dice::Dice;
use crate::ledger::{Entry, Fate};
use crate::support::ms;

const OVERFLOWS: [Overflow; 5] = [
    Overflow::Wait,
    Overflow::Wait,
    Overflow::Refuse,
    Overflow::DropOldest,
    Overflow::DropLeastUrgent,
];

pub(crate) struct Job {
    /// Ticks and datagrams have none.
    pub(crate) entry: Option<Arc<Entry>>,
    /// Decides what the handler does, and is the answer to a call.
    pub(crate) seed: u64,
    pub(crate) reply: Option<Reply<u64>>,
}

#[derive(Clone)]
pub(crate) struct Target {
    pub(crate) kind: &'static str,
    pub(crate) is_input: bool,
    pub(crate) port: Port<Job>,
}

/// A thread or task that can be disturbed, and waited for.
pub(crate) struct Member {
    pub(crate) control: Control,
    pub(crate) join: Box<dyn FnOnce()>,
}

pub(crate) const KINDS: [&str; 7] =
    ["plain", "plain", "supervised", "pool", "bound", "section", "pooled section"];

/// Starts a thread, and adds its main port and an input to `targets`.
pub(crate) fn start(
    (runtime, homes): (&Handle, &Home),
    kind: &'static str,
    commons: &Arc<Commons>,
    targets: &mut Vec<Target>,
    dice: &mut Dice,
) -> Result<Member> {
    let stage = Stage {
        commons: commons.clone(),
        later: targets.clone(),
        may_save: kind == "plain",
        has_saved: false,
    };
    let thread = with_any_rules(runtime.thread(kind), kind != "pool", dice);
    let restart = Restart::times(dice.below(6)).back_off(dice.micros(50), ms(1));
    let (port, member) = match kind {
        "plain" => enlist(thread.spawn(stage)?),
        "supervised" => enlist(thread.spawn_supervised(restart, move || Ok(stage.clone()))?),
        "pool" => enlist(thread.spawn_pool(3, restart, move || Ok(stage.clone()))?),
        "bound" => enlist(thread.spawn_bound(|| Ok(Bound(stage)))?),
        "section" => enlist(stage.run_as_section(thread)?),
        _ => enlist(stage.run_as_section(thread.home(homes))?),
    };
    let input = port.input(|job| job).capacity(2 + dice.below(4)).overflow(*dice.pick(&OVERFLOWS));
    targets.push(Target { kind, is_input: true, port: input.open()? });
    targets.push(Target { kind, is_input: false, port });
    Ok(member)
}

fn with_any_rules(
    thread: ThreadBuilder<Job>,
    may_terminate: bool,
    dice: &mut Dice,
) -> ThreadBuilder<Job> {
    let late = *dice.pick(&[Late::Keep, Late::Keep, Late::Demote, Late::Expire]);
    let thread = thread
        .priority(dice.priority())
        .weight(1 + dice.below(4) as u32)
        .preemptible(!dice.one_in(8))
        .capacity(2 + dice.below(8))
        .overflow(*dice.pick(&OVERFLOWS))
        .late(if may_terminate && dice.one_in(12) { Late::Terminate } else { late })
        .on_undelivered(|job, why| job.settle(Fate::Undelivered(why)));
    match dice.below(10) {
        0 | 1 => thread.by_urgency(),
        2 => thread.queue(NewestFirst::new()),
        3 => thread.ignore_constraints(),
        4 => thread.admit(|job, _| job.seed % 5 != 0),
        5 => thread.affinity([dice.below(3)]),
        _ => thread,
    }
}

fn enlist<S: 'static>(thread: ThreadHandle<Job, S>) -> (Port<Job>, Member) {
    let (port, end) = thread.split();
    (port, Member { control: end.control(), join: Box::new(|| drop(end.blocking())) })
}

impl Job {
    pub(crate) fn unaccounted(seed: u64) -> Job {
        Job { entry: None, seed, reply: None }
    }

    fn settle(&self, fate: Fate) {
        self.entry.iter().for_each(|entry| entry.settle(fate));
    }
}

#[derive(Clone)]
struct Stage {
    commons: Arc<Commons>,
    later: Vec<Target>,
    may_save: bool,
    has_saved: bool,
}

impl Stage {
    fn run_as_section(mut self, thread: ThreadBuilder<Job>) -> Result<ThreadHandle<Job, ()>> {
        Ok(thread.spawn_section(move |s| {
            while let Some(job) = s.receive()? {
                // A wait that fails has not polled its future.
                job.settle(Fate::Handled);
                cool_jazz::section::wait(self.handle(Job { entry: None, ..job }, s.context()))??;
            }
            Ok(())
        })?)
    }
}

impl Handler for Stage {
    type Message = Job;

    async fn handle(&mut self, mut job: Job, cx: &mut Context<Job>) -> Result<Flow> {
        let mut dice = Dice::new(job.seed);
        if std::mem::take(&mut self.has_saved) {
            cx.replay("later");
        } else if self.may_save && job.reply.is_none() && dice.one_in(16) {
            self.has_saved = true;
            cx.save("later", Job { seed: dice.roll(), ..job });
            return Ok(Flow::Continue);
        }
        job.settle(Fate::Handled);
        self.commons.do_chore(&mut dice).await?;
        match dice.below(400) {
            0 | 1 => std::panic::resume_unwind(Box::new("planned")),
            2 => return Err("planned".into()),
            3 => return Ok(Flow::Stop),
            _ if self.later.is_empty() => {}
            4..80 => client::send(&self.commons, dice.pick(&self.later), &mut dice).await,
            80..120 => {
                let target = dice.pick(&self.later);
                let entry = self.commons.ledger.open(target.kind);
                let onward = Job { entry: Some(entry.clone()), reply: job.reply.take(), ..job };
                entry.tell_sender(cx.forward(&target.port, onward).await.is_ok());
            }
            _ => {}
        }
        job.reply.into_iter().for_each(|reply| reply.send(job.seed));
        if self.may_save && dice.one_in(16) {
            let wanted = cx.receive_if(|job| job.seed % 2 == 0);
            if let Ok(Ok(job)) = time::timeout(dice.micros(200), wanted).await {
                job.settle(Fate::Handled);
            }
        }
        Ok(Flow::Continue)
    }
}

struct Bound(Stage);

impl LocalHandler for Bound {
    type Message = Job;

    async fn handle(&mut self, job: Job, cx: &mut Context<Job>) -> Result<Flow> {
        let home = std::thread::current().id();
        let flow = self.0.handle(job, cx).await;
        assert_eq!(std::thread::current().id(), home);
        flow
    }
}

struct NewestFirst(VecDeque<Ticket>);

impl NewestFirst {
    /// It has room for a full mailbox, as it must not allocate under the scheduler's lock.
    fn new() -> NewestFirst {
        NewestFirst(VecDeque::with_capacity(1024))
    }
}

impl Queue<Job> for NewestFirst {
    fn push(&mut self, entry: mailbox::Entry<'_, Job>) {
        self.0.push_front(entry.ticket());
    }

    fn peek(&self) -> Option<Ticket> {
        self.0.front().copied()
    }

    fn remove(&mut self, ticket: Ticket) {
        self.0.retain(|&other| other != ticket);
    }
}

//! Turns a trace's events into a script.

use std::collections::HashMap;
use std::time::Duration;

use cool_jazz::time::Time;
use cool_jazz::trace::format::{
    Entry, Kind, Reader, Readiness, Resource, Rest, Thread as Facts, ThreadNo,
};

use super::complete::{self, Life};
use super::script::{Job, Script, Step, Thread, Ticker};
use crate::trace::Nanos;

#[derive(Default)]
struct Extraction {
    script: Script,
    origin: u64,
    now: Nanos,
    threads: Vec<Live>,
    /// The jobs in flight, by their numbers in the trace, with their senders until they are taken.
    in_flight: HashMap<u64, (usize, Option<usize>)>,
    /// For a sender and a receiver: how many messages wait, and whether the sender has had to.
    depths: HashMap<(usize, usize), (usize, bool)>,
    /// By thread, period and phase.
    tickers: HashMap<(usize, Nanos, Nanos), usize>,
}

/// What is known of a thread at this point of the trace.
#[derive(Default)]
struct Live {
    first: usize,
    /// The job that its steps go to, and whether that has ended.
    job: usize,
    is_after: bool,
    running_since: Option<Nanos>,
    /// Since when it has waited, and whether in the kernel.
    paused_since: Option<Nanos>,
    /// Whether a step that it has already taken stands for that wait.
    is_explained: bool,
    alarm: Option<Nanos>,
    /// Its waits for other threads: the kind, the resource, and the lock or the call that stands for it.
    waits: Vec<(Resource, u32, Option<usize>, Option<usize>)>,
    /// The last event was its start.
    is_new: bool,
    has_mail: bool,
    life: Life,
}

pub(super) fn all(mut reader: Reader<'_>) -> Script {
    let (mut it, mut origin) = (Extraction::default(), None);
    while let Some((at, entry)) = reader.next() {
        if origin.is_none() && matches!(entry, Entry::Lost(_)) {
            continue;
        }
        it.origin = *origin.get_or_insert(at.as_nanos());
        it.now = it.instant(at);
        it.grow(reader.threads.len());
        match entry {
            Entry::Event(ThreadNo(id), kind) => it.take(id as usize, kind),
            Entry::Processors(count) => {
                it.script.processors = it.script.processors.max(count as usize)
            }
            Entry::Seat { thread, .. } => {
                _ = it.threads[thread.0 as usize].running_since.get_or_insert(it.now)
            }
            Entry::Lost(_) => it
                .threads
                .iter_mut()
                .for_each(|it| (it.running_since, it.paused_since) = (None, None)),
        }
    }
    it.now = origin.map_or(0, |_| it.instant(reader.now()));
    it.grow(reader.threads.len());
    it.script.is_simulated = reader.is_simulated;
    it.finish(&reader.threads)
}

impl Extraction {
    fn take(&mut self, id: usize, kind: Kind<'_>) {
        let (now, is_new) = (self.now, std::mem::take(&mut self.threads[id].is_new));
        match kind {
            Kind::Start {} => {
                let live = &mut self.threads[id];
                (live.is_new, live.life.start) = (true, Some(now));
                self.script.arrivals.push((now, Step::Spawn(id)));
            }
            Kind::By { thread } => self.credit(id, thread.0 as usize),
            Kind::Dispatch { .. } => _ = self.threads[id].running_since.get_or_insert(now),
            Kind::Ready { reason, .. } => self.become_ready(id, reason),
            Kind::Pause { reason: Rest::Idle } => {
                self.stop(id);
                self.threads[id].life.has_rested = true;
            }
            Kind::Pause { reason: Rest::Held } => self.stop(id),
            Kind::Pause { .. } | Kind::Block { .. } => {
                self.stop(id);
                let live = &mut self.threads[id];
                // A join is often one of several things that it waits for.
                let is_for_thread = live.waits.iter().any(|it| it.0 != Resource::Join);
                live.is_explained = is_for_thread && matches!(kind, Kind::Pause { .. });
                live.life.has_rested = true;
                live.paused_since.get_or_insert(now);
            }
            Kind::End {} => {
                self.stop(id);
                self.threads[id].life.end = Some(now);
            }
            Kind::Alarm { due } => self.threads[id].alarm = Some(self.instant(due)),
            Kind::Send { message, sender, deadline, release, priority, cost, label, .. } => {
                let [deadline, release] =
                    [deadline, release].map(|it| it.map(|it| self.instant(it)));
                let (cost, label) = (cost.map(nanos), label.map(str::to_owned));
                let job =
                    Job { thread: id, deadline, release, priority, cost, label, ..Job::default() };
                // A task's own constraint comes as a message.
                if is_new {
                    self.script.jobs[self.threads[id].first] = job;
                    self.in_flight.insert(message, (self.threads[id].first, None));
                } else {
                    self.send(message, sender.map(|it| it.0 as usize), job);
                }
            }
            Kind::Tick { period, catches_up } => self.tick(id, nanos(period).max(1), catches_up),
            Kind::Enter { message } => {
                let Some(&(job, _)) = self.in_flight.get(&message) else { return };
                self.script.arrivals.pop_if(|it| it.1 == Step::Send(job));
                self.push(id, Step::Enter(job));
                self.script.jobs[job].steps.push(Step::Leave(job));
            }
            Kind::Take { message } => self.begin(id, message),
            Kind::Finish { message: Some(message) } | Kind::Forward { message } => {
                self.end(id, message, true)
            }
            Kind::Finish { message: None } => {
                self.script.jobs[self.threads[id].first].is_finished = true
            }
            Kind::Withdraw { message } => {
                let job = self.in_flight.get(&message).map(|it| it.0);
                let ticker =
                    self.script.tickers.iter_mut().find(|it| it.jobs.last().map(|it| it.1) == job);
                ticker.into_iter().for_each(|it| it.stop = Some(now));
                self.end(id, message, false);
            }
            Kind::Drop { message: Some(message), .. } => self.end(id, message, false),
            Kind::Wait { on, resource, holder, .. } => {
                self.wait(id, (on, resource), holder.map(|it| it.0 as usize))
            }
            Kind::WaitEnded { on, resource } => self.end_wait(id, (on, resource)),
            _ => {}
        }
    }

    fn send(&mut self, number: u64, sender: Option<usize>, job: Job) {
        let (receiver, index) = (job.thread, self.script.jobs.len());
        self.script.jobs.push(job);
        self.in_flight.insert(number, (index, sender));
        let Some(sender) = sender else {
            return self.script.arrivals.push((self.now, Step::Send(index)));
        };
        self.push(sender, Step::Send(index));
        let (depth, _) = self.depths.entry((sender, receiver)).or_default();
        *depth += 1;
        let most = self.script.capacities.entry((sender, receiver)).or_default();
        *most = (*most).max(*depth);
    }

    fn tick(&mut self, id: usize, period: Nanos, catches_up: bool) {
        let job = self.script.jobs.len() - 1;
        let release = self.script.jobs[job].release.unwrap_or(0);
        self.script.arrivals.pop_if(|it| it.1 == Step::Send(job));
        let tickers = &mut self.script.tickers;
        let known = self.tickers.entry((id, period, release % period)).or_insert(tickers.len());
        if tickers.get(*known).is_none_or(|it| it.stop.is_some()) {
            *known = tickers.len();
            tickers.push(Ticker { period, catches_up, jobs: Vec::new(), usual: job, stop: None });
        }
        tickers[*known].jobs.push((release, job));
        self.threads[id].has_mail = true;
    }

    fn begin(&mut self, id: usize, number: u64) {
        if !self.in_flight.contains_key(&number) {
            // It was sent before the trace began.
            self.send(number, None, Job { thread: id, ..Job::default() });
        }
        let job = self.leave_mailbox(id, number);
        // One that was saved and is taken again counts as part of what the thread is doing by then.
        if job != self.threads[id].first && self.script.jobs[job].steps.is_empty() {
            self.flush(id);
            let live = &mut self.threads[id];
            (live.job, live.is_after, live.has_mail) = (job, false, true);
            self.script.jobs[job].steps.push(Step::Compute(0));
        }
    }

    fn leave_mailbox(&mut self, id: usize, number: u64) -> usize {
        let (job, sender) = self.in_flight.get_mut(&number).expect("it is in flight");
        sender
            .take()
            .and_then(|it| self.depths.get_mut(&(it, id)))
            .into_iter()
            .for_each(|it| it.0 -= 1);
        *job
    }

    fn end(&mut self, id: usize, number: u64, is_finished: bool) {
        if !self.in_flight.contains_key(&number) {
            return;
        }
        let job = self.leave_mailbox(id, number);
        self.in_flight.remove(&number);
        self.script.jobs[job].is_finished = is_finished;
        if self.script.jobs[job].steps == [Step::Leave(job)] {
            self.push(id, Step::Leave(job));
        } else if self.threads[id].job == job && job != self.threads[id].first {
            self.flush(id);
            self.threads[id].is_after = true;
        }
    }

    fn become_ready(&mut self, id: usize, reason: Readiness) {
        let was_running = self.threads[id].running_since.is_some();
        self.stop(id);
        let live = &mut self.threads[id];
        let (alarm, is_explained, is_after) = (live.alarm.take(), live.is_explained, live.is_after);
        match live.paused_since.take() {
            Some(from) if alarm.is_some() || !is_explained => {
                let to = alarm.unwrap_or(self.now);
                self.push(id, Step::Wait { from, to, is_timer: alarm.is_some() });
            }
            None if was_running && reason == Readiness::Yielded && !is_after => {
                self.push(id, Step::Yield)
            }
            _ => {}
        }
    }

    /// The `actor` has just started `id`, or ended its wait.
    fn credit(&mut self, id: usize, actor: usize) {
        let now = self.now;
        if self.script.arrivals.pop_if(|it| *it == (now, Step::Spawn(id))).is_some() {
            return self.push(actor, Step::Spawn(id));
        }
        let signal = self.script.signals;
        if let Some(last) = self.steps(id).last_mut()
            && let Step::Wait { from, to, is_timer: false } = *last
            && to == now
        {
            *last = Step::Await(signal, to - from);
            self.script.signals += 1;
            self.push(actor, Step::Signal(signal));
        }
    }

    fn wait(&mut self, id: usize, (on, resource): (Resource, u32), holder: Option<usize>) {
        let Some(other) = holder.filter(|&it| it != id) else { return };
        let stand_in = match on {
            Resource::Room => {
                self.depths.entry((id, other)).or_default().1 = true;
                None
            }
            Resource::Call => {
                let job = self.script.jobs.len() - 1;
                let is_its = self.script.jobs[job].thread == other;
                let send = self.steps(id).last_mut().filter(|it| is_its && **it == Step::Send(job));
                let Some(send) = send else { return };
                *send = Step::Call(job);
                Some(job)
            }
            Resource::Join => None,
            Resource::Lock => {
                let lock = self.script.locks;
                self.script.locks += 1;
                // It took the lock at some time in its last run.
                let is_running = self.threads[other].running_since.is_some();
                let steps = self.steps(other);
                let last_run = steps
                    .iter()
                    .rposition(|it| matches!(it, Step::Compute(_)))
                    .filter(|_| !is_running);
                steps.insert(last_run.unwrap_or(steps.len()), Step::Lock(lock));
                Some(lock)
            }
            Resource::Home => return,
        };
        if on == Resource::Lock {
            self.flush(id);
            self.threads[id].life.lock_wait = self.now;
        }
        self.threads[id].waits.push((on, resource, holder, stand_in));
    }

    fn end_wait(&mut self, id: usize, wait: (Resource, u32)) {
        let waits = &mut self.threads[id].waits;
        let Some(index) = waits.iter().position(|it| (it.0, it.1) == wait) else { return };
        match waits.remove(index) {
            (Resource::Call, _, Some(callee), Some(job))
                if self.threads[callee].running_since.is_some() =>
            {
                self.script.jobs[job].is_answered = true;
                self.push(callee, Step::Reply(job));
            }
            (Resource::Join, _, Some(task), _) => self.join(id, task),
            (Resource::Lock, _, Some(holder), Some(lock)) => {
                self.push(holder, Step::Unlock(lock));
                self.push(id, Step::Pass(lock, self.now - self.threads[id].life.lock_wait));
            }
            _ => {}
        }
    }

    /// Only a task that has ended can be joined, and only once.
    fn join(&mut self, id: usize, task: usize) {
        let other = &mut self.threads[task];
        if self.script.jobs[other.first].is_finished
            && !other.has_mail
            && !std::mem::replace(&mut other.life.is_joined, true)
        {
            let now = self.now;
            self.steps(id).pop_if(|it| matches!(*it, Step::Wait { to, .. } if to == now));
            self.push(id, Step::Join(task));
            self.threads[id].is_explained = true;
        }
    }

    fn steps(&mut self, id: usize) -> &mut Vec<Step> {
        let (live, jobs) = (&self.threads[id], &mut self.script.jobs);
        if live.is_after { &mut jobs[live.job].after } else { &mut jobs[live.job].steps }
    }

    fn push(&mut self, id: usize, step: Step) {
        self.flush(id);
        self.steps(id).push(step);
    }

    /// Notes its computing up to now.
    fn flush(&mut self, id: usize) {
        let now = self.now;
        if let Some(since) =
            self.threads[id].running_since.as_mut().map(|it| std::mem::replace(it, now))
            && since < now
        {
            self.steps(id).push(Step::Compute(now - since));
        }
    }

    fn stop(&mut self, id: usize) {
        self.flush(id);
        self.threads[id].running_since = None;
    }

    fn grow(&mut self, threads: usize) {
        for thread in self.threads.len()..threads {
            let first = self.script.jobs.len();
            self.script.jobs.push(Job { thread, ..Job::default() });
            self.threads.push(Live { first, job: first, ..Live::default() });
        }
    }

    fn finish(mut self, facts: &[Facts]) -> Script {
        self.script.end = self.now;
        let mut lives = Vec::new();
        for (id, facts) in facts.iter().enumerate() {
            self.stop(id);
            // What it waited for never came.
            if let Some(from) =
                self.threads[id].paused_since.filter(|_| !self.threads[id].is_explained)
            {
                let to = self.threads[id].life.end.unwrap_or(Nanos::MAX);
                self.push(id, Step::Wait { from, to, is_timer: false });
                self.threads[id].life.is_waiting = true;
            }
            let Live { first, has_mail, life, .. } = std::mem::take(&mut self.threads[id]);
            let (name, facts) =
                (facts.name.unwrap_or("task").to_owned(), Facts { name: None, ..*facts });
            let is_task = !has_mail && facts.capacity.is_none();
            let (start, is_joined) = (life.start.unwrap_or(0), life.is_joined);
            self.script.threads.push(Thread {
                name,
                facts,
                is_task,
                is_joined,
                first,
                start,
                due_after: None,
                busy_until: None,
            });
            lives.push(life);
        }
        for (&(sender, receiver), most) in &mut self.script.capacities {
            // A mailbox that never filled may have been far from it.
            if !self.depths[&(sender, receiver)].1 {
                *most = (*most).max(facts[receiver].capacity.map_or(usize::MAX, |it| it as usize));
            }
        }
        complete::all(&mut self.script, &lives);
        self.script
    }

    fn instant(&self, time: Time) -> Nanos {
        time.as_nanos().saturating_sub(self.origin)
    }
}

fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos() as Nanos
}

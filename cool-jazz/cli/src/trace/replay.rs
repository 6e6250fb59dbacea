//! Goes through a trace's events once. They may start in the middle, have gaps, or be damaged.

use std::collections::HashMap;
use std::time::Duration;

use cool_jazz::time::Time;
use cool_jazz::trace::format::{Entry, Kind, Rank, Reader, Resource, Rest, ThreadNo};

use super::span::{OPEN, append, switch};
use super::window::Cut;
use super::{Dispatch, EndState, Message, Nanos, Phase, Span, Stall, State, Thread, Trace, Wait};
use super::{machine, misses};

#[derive(Default)]
struct Replay<'a> {
    trace: Trace<'a>,
    origin: u64,
    now: Nanos,
    threads: Vec<LiveThread<'a>>,
    /// The messages in flight, by their numbers in the trace.
    in_flight: HashMap<u64, usize>,
    holders: HashMap<u32, Vec<usize>>,
}

/// What is known of a thread at this point of the replay.
#[derive(Default)]
struct LiveThread<'a> {
    /// Regardless of its waits.
    state: Option<State<'a>>,
    rank: Option<Rank>,
    in_hand: Option<usize>,
    waits: Vec<Wait<'a>>,
    /// When it began to wait for room for its next message, and at whom.
    room_wait: Option<(Nanos, Option<u32>)>,
    /// When the timer that is about to wake it was due.
    due: Option<Nanos>,
    /// The last message that it has sent.
    sent: Option<usize>,
}

pub(super) fn all(mut reader: Reader<'_>, cut: Option<Cut>) -> Trace<'_> {
    let (mut replay, mut origin) = (Replay::default(), cut.map(|it| it.origin));
    while let Some((at, entry)) = reader.next() {
        // A trace that starts in the middle can tell of a loss before it has told the time.
        if origin.is_none() && matches!(entry, Entry::Lost(_)) {
            continue;
        }
        replay.origin = *origin.get_or_insert(at.as_nanos());
        replay.now = replay.instant(at);
        replay.grow_tables(reader.threads.len());
        replay.take(entry);
    }
    replay.now = origin.map_or(0, |_| replay.instant(reader.now()));
    replay.grow_tables(reader.threads.len());
    let is_ended_early = cut.is_some_and(|it| it.is_ended_early);
    replay.forget_all(if is_ended_early { EndState::Unknown } else { EndState::Unfinished });
    let samples = Vec::from_iter(reader.machine.iter().map(|&(at, it)| (replay.instant(at), it)));
    let mut trace = replay.trace;
    for (thread, facts) in trace.threads.iter_mut().zip(&reader.threads) {
        thread.name = facts.name.unwrap_or("task");
        (thread.affinity, thread.is_preemptible) = (facts.affinity, facts.is_preemptible);
        thread.weight = facts.weight;
    }
    switch(&mut trace.gaps, replay.now, None);
    find_runs(&mut trace);
    misses::mark_hops(&mut trace.messages);
    trace.takers = machine::takers(&trace.threads, &samples);
    let (Reader { policy, is_simulated, .. }, is_whole) =
        (&reader, reader.is_whole || is_ended_early);
    let (policy, is_simulated) = (*policy, *is_simulated);
    Trace { policy, is_simulated, is_whole, end: replay.now, ..trace }
}

fn find_runs(trace: &mut Trace) {
    let mut runs = Vec::new();
    for (id, thread) in trace.threads.iter().enumerate() {
        for (index, phase) in thread.phases.iter().enumerate() {
            if let State::Running { processor, .. } = phase.what.state {
                runs.push((usize::from(processor), phase.with((id, index))));
            }
        }
    }
    runs.sort_by_key(|(_, run)| (run.from, run.to));
    let counts = trace.processors.iter().map(|count| count.what);
    let most = counts.chain(runs.iter().map(|(processor, _)| processor + 1)).max();
    trace.runs = vec![Vec::new(); most.unwrap_or(0)];
    runs.into_iter().for_each(|(processor, run)| append(&mut trace.runs[processor], run));
}

impl<'a> Replay<'a> {
    fn take(&mut self, entry: Entry<'a>) {
        switch(&mut self.trace.gaps, self.now, None);
        match entry {
            Entry::Lost(count) => {
                self.forget_all(EndState::Unknown);
                switch(&mut self.trace.gaps, self.now, Some(count));
            }
            Entry::Processors(count) => {
                let count = count.min(u16::MAX.into()) as usize;
                switch(&mut self.trace.processors, self.now, Some(count));
            }
            Entry::Seat { processor, thread: ThreadNo(id), rank, message } => {
                let id = id as usize;
                if self.threads[id].state.is_none() {
                    self.threads[id].in_hand = message.map(|number| self.message(id, number));
                    self.enter(id, State::Running { processor, dispatch: None }, Some(rank));
                    self.note_phase(id);
                }
            }
            Entry::Event(ThreadNo(id), kind) => {
                self.trace.events += 1;
                self.follow_thread(id as usize, kind);
                self.follow_wait(id as usize, kind);
                self.follow_message(id as usize, kind);
                self.note_phase(id as usize);
            }
        }
    }

    fn follow_thread(&mut self, id: usize, kind: Kind<'a>) {
        match kind {
            Kind::End {} => {
                self.threads[id] = LiveThread::default();
                switch(&mut self.trace.threads[id].donors, self.now, None);
            }
            Kind::Ready { reason, rank } => {
                self.backdate(id, rank);
                self.enter(id, State::Ready(reason), Some(rank));
            }
            Kind::Dispatch { processor, reason, rank, waiting, passed_over } => {
                let dispatch =
                    Dispatch { reason, waiting, passed_over: passed_over.map(|it| it.0) };
                self.enter(id, State::Running { processor, dispatch: Some(dispatch) }, Some(rank));
            }
            Kind::Pause { reason: Rest::Idle } => self.enter(id, State::Idle, None),
            Kind::Pause { reason: Rest::Suspended } => self.enter(id, State::Suspended, None),
            Kind::Pause { reason: Rest::Awaiting } => self.enter(id, State::Awaiting, None),
            Kind::Pause { reason: Rest::Held } => {
                let home = Wait { on: Resource::Home, resource: 0, holder: None, name: None };
                self.enter(id, State::Waiting(home), None);
            }
            Kind::Block { is_declared } => self.enter(id, State::Blocked { is_declared }, None),
            Kind::Rerank { rank } => self.threads[id].rank = Some(rank),
            Kind::Inherit { from, rank } => {
                self.threads[id].rank = Some(rank);
                switch(&mut self.trace.threads[id].donors, self.now, from.map(|it| it.0 as usize));
            }
            Kind::Release { due, .. } => self.threads[id].due = Some(self.instant(due)),
            Kind::Alarm { due } => {
                self.threads[id].due = Some(self.instant(due));
                if let Some(last) = self.trace.threads[id].phases.last_mut()
                    && last.what.state == State::Awaiting
                {
                    last.what.state = State::Sleeping;
                    self.threads[id].state = Some(State::Sleeping);
                }
            }
            Kind::Stall { since, ran, lost, asleep, lost_aside } => {
                self.note_stall(
                    id,
                    self.instant(since),
                    [ran, lost, asleep, lost_aside].map(nanos),
                );
            }
            Kind::By { thread } => {
                let Thread { phases, wakers, .. } = &mut self.trace.threads[id];
                let is_await =
                    |it: &&Span<Phase>| it.what.state == State::Awaiting && it.to == self.now;
                wakers.extend(
                    phases.iter().nth_back(1).filter(is_await).map(|it| it.with(thread.0 as usize)),
                );
            }
            Kind::Futex {} => self.trace.threads[id].futexes.push(self.now),
            Kind::Delay { since, lost } => {
                let to = self.instant(since);
                let delay = Span { from: to.saturating_sub(nanos(lost)), to, what: () };
                append(&mut self.trace.threads[id].delays, delay);
            }
            _ => {}
        }
    }

    fn follow_wait(&mut self, id: usize, kind: Kind<'a>) {
        let live = &mut self.threads[id];
        let lock = match kind {
            Kind::Wait { on, resource, holder, name } => {
                let holder = holder.map(|it| it.0);
                live.waits.push(Wait { on, resource, holder, name });
                if let Some(call) = live.sent.filter(|_| on == Resource::Call) {
                    let call = &mut self.trace.messages[call];
                    call.is_call |= holder == Some(call.thread as u32);
                }
                if on == Resource::Room {
                    live.room_wait = live.room_wait.or(Some((self.now, holder)));
                }
                let Some(holder) = holder.filter(|_| on == Resource::Lock) else { return };
                // The trace may have begun after it took the lock.
                self.hold(resource, holder as usize)
            }
            Kind::WaitEnded { on, resource } => {
                let is_it = |wait: &Wait| (wait.on, wait.resource) == (on, resource);
                live.waits.iter().position(is_it).map(|index| live.waits.remove(index));
                return;
            }
            Kind::Pause { .. } if live.waits.is_empty() => return live.room_wait = None,
            Kind::Hold { resource } => self.hold(resource, id),
            Kind::LetGo { resource } => {
                self.holders.entry(resource).or_default().retain(|&holder| holder != id);
                resource
            }
            _ => return,
        };
        let first = self.holders[&lock].first().copied();
        switch(self.trace.holders.entry(lock).or_default(), self.now, first);
    }

    fn hold(&mut self, lock: u32, holder: usize) -> u32 {
        let holders = self.holders.entry(lock).or_default();
        // Nothing tells when a guard goes that has outlived its thread.
        holders.retain(|&it| it == holder || self.threads[it].state.is_some());
        if !holders.contains(&holder) {
            holders.push(holder);
        }
        lock
    }

    fn follow_message(&mut self, id: usize, kind: Kind<'a>) {
        let now = self.now;
        match kind {
            Kind::Send { message, sender, parent, deadline, release, priority, label, .. } => {
                let sender = sender.map(|it| it.0 as usize);
                let room_wait = sender.and_then(|sender| self.threads[sender].room_wait.take());
                let new = Message {
                    thread: id,
                    sender,
                    parent: parent.and_then(|parent| self.in_flight.get(&parent).copied()),
                    room_wait_start: room_wait.filter(|it| it.1 == Some(id as u32)).map(|it| it.0),
                    sent: Some(now),
                    release: release.map(|release| self.instant(release)),
                    deadline: deadline.map(|deadline| self.signed(deadline)),
                    priority,
                    label,
                    ..Message::default()
                };
                sender.inspect(|&it| self.threads[it].sent = Some(self.trace.messages.len()));
                self.in_flight.insert(message, self.trace.messages.len());
                self.trace.messages.push(new);
            }
            Kind::Tick { period, catches_up: true } => {
                self.trace
                    .messages
                    .last_mut()
                    .into_iter()
                    .for_each(|it| it.catches_up_every = Some(nanos(period)));
            }
            Kind::Release { message, due } => {
                let index = self.message(id, message);
                self.trace.messages[index].release = Some(self.instant(due));
            }
            Kind::Take { message } | Kind::Enter { message } => {
                let index = self.message(id, message);
                self.trace.messages[index].taken.get_or_insert(now);
                match kind {
                    Kind::Take { .. } => self.threads[id].in_hand = Some(index),
                    _ => self.trace.messages[index].is_scope = true,
                }
            }
            Kind::Save { message } => {
                let index = self.message(id, message);
                self.trace.messages[index].saved.get_or_insert(now);
                self.threads[id].in_hand = None;
            }
            // It comes before the message's end, and is all that is known of one sent long ago.
            Kind::Miss { message, deadline, label } => {
                let (index, deadline) = (self.message(id, message), self.signed(deadline));
                let message = &mut self.trace.messages[index];
                (message.deadline, message.label) = (Some(deadline), label);
            }
            Kind::Finish { message: Some(message) } => self.end(id, message, EndState::Finished),
            Kind::Forward { message } => self.end(id, message, EndState::Forwarded),
            Kind::Withdraw { message } => self.end(id, message, EndState::Withdrawn),
            // One that never got into the mailbox has no number.
            Kind::Drop { message, count, reason } => {
                self.end(id, message.unwrap_or(0), EndState::Dropped { reason, count });
                if message.is_none() {
                    self.trace.messages.last_mut().into_iter().for_each(|it| it.sent = Some(now));
                }
            }
            _ => {}
        }
    }

    /// The index of a message, whose sending the trace may not hold.
    fn message(&mut self, thread: usize, number: u64) -> usize {
        *self.in_flight.entry(number).or_insert_with(|| {
            self.trace.messages.push(Message { thread, ..Message::default() });
            self.trace.messages.len() - 1
        })
    }

    fn end(&mut self, thread: usize, number: u64, end_state: EndState<'a>) {
        let index = self.message(thread, number);
        self.in_flight.remove(&number);
        let message = &mut self.trace.messages[index];
        (message.end, message.end_state) = (self.now, end_state);
        self.threads[thread].in_hand.take_if(|in_hand| *in_hand == index);
    }

    fn enter(&mut self, id: usize, state: State<'a>, rank: Option<Rank>) {
        let live = &mut self.threads[id];
        (live.state, live.rank, live.due) = (Some(state), rank.or(live.rank), None);
    }

    /// A thread that a timer wakes has wanted a processor since that was due.
    fn backdate(&mut self, id: usize, rank: Rank) {
        let (live, phases) = (&self.threads[id], &mut self.trace.threads[id].phases);
        let Some(due) = live.due.filter(|&due| due < self.now) else { return };
        if matches!(live.state, None | Some(State::Idle | State::Sleeping)) {
            let since = phases.last().map_or(0, |it| if it.to == OPEN { it.from } else { it.to });
            let phase = Phase { state: State::Due, rank: Some(rank), in_hand: live.in_hand };
            switch(phases, due.max(since), Some(phase));
        }
    }

    fn note_stall(&mut self, id: usize, since: Nanos, [ran, lost, asleep, aside]: [Nanos; 4]) {
        let (thread, now) = (&mut self.trace.threads[id], self.now);
        let in_step = thread.phases.iter().rev().take_while(|phase| phase.from >= since);
        let blocks = in_step.filter(|it| it.what.state == State::Blocked { is_declared: false });
        let blocked: Nanos = blocks.map(|block| block.to.min(now) - block.from).sum();
        let lost = lost.min(ran);
        let (asleep, lost_in_blocks) = (asleep.min(ran - lost), aside.min(blocked));
        let what = Stall { ran, lost, asleep, blocked, lost_in_blocks };
        append(&mut thread.stalls, Span { from: since.min(now), to: now, what });
    }

    /// Begins a new phase, if anything has changed.
    fn note_phase(&mut self, id: usize) {
        let (live, phases) = (&self.threads[id], &mut self.trace.threads[id].phases);
        let state = match (live.state, live.waits.first()) {
            (Some(State::Awaiting | State::Waiting(_) | State::Blocked { .. }), Some(&wait)) => {
                Some(State::Waiting(wait))
            }
            (state, _) => state,
        };
        let phase = state.map(|state| Phase { state, rank: live.rank, in_hand: live.in_hand });
        let open = phases.last().filter(|last| last.to == OPEN);
        if open.map(|open| open.what) == phase {
            return;
        }
        // In a simulation, a whole message can be handled in no time.
        let work = |it: Phase| it.in_hand.filter(|_| matches!(it.state, State::Running { .. }));
        let neighbours =
            [phases.iter().nth_back(1).and_then(|it| work(it.what)), phase.and_then(work)];
        let is_significant = |it: Phase| work(it).is_some() && !neighbours.contains(&work(it));
        if open.is_some_and(|open| open.from == self.now && !is_significant(open.what)) {
            phases.pop();
        }
        switch(phases, self.now, phase);
    }

    fn forget_all(&mut self, end_state: EndState<'a>) {
        for (_, index) in self.in_flight.drain() {
            let message = &mut self.trace.messages[index];
            (message.end, message.end_state) = (self.now, end_state);
        }
        for (live, thread) in self.threads.iter_mut().zip(&mut self.trace.threads) {
            *live = LiveThread::default();
            switch(&mut thread.phases, self.now, None);
            switch(&mut thread.donors, self.now, None);
        }
        self.holders.clear();
        self.trace.holders.values_mut().for_each(|spans| switch(spans, self.now, None));
    }

    fn grow_tables(&mut self, threads: usize) {
        self.threads.resize_with(threads, Default::default);
        self.trace.threads.resize_with(threads, Default::default);
    }

    fn instant(&self, time: Time) -> Nanos {
        self.signed(time).max(0).cast_unsigned()
    }

    fn signed(&self, time: Time) -> i64 {
        let offset = i128::from(time.as_nanos()) - i128::from(self.origin);
        offset.clamp((-i64::MAX).into(), i64::MAX.into()) as i64
    }
}

fn nanos(duration: Duration) -> Nanos {
    duration.as_nanos() as Nanos
}

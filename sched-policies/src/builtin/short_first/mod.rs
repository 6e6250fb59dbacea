mod class;
mod queues;
mod shares;
mod usage;

use std::time::Duration;

use cool_jazz_collections::IdMap;

use self::class::{Class, Kind, Level, deadline, priority};
use self::queues::{Head, Queues};
use self::shares::{Choice, Shares, can_wait, is_pressing};
use self::usage::Usage;
use super::backlog::PIECE;
use crate::{
    Constraint, Cx, Offer, Pick, Policy, Refusal, Run, Spawn, Thread, ThreadId, Time, Urgency, Why,
};

/// A timer for each first quantum costs a busy processor about 2%. So after this many picks and this
/// time with no long work, a new thread may run for `QUIET_SLICE` before it is found out.
const QUIET_PICKS: u32 = 8192;
const QUIET_TIME: Duration = Duration::from_secs(1);
const QUIET_SLICE: Duration = Duration::from_millis(4);

/// So many may wait at the first level behind long work and not count as a burst.
const FEW: usize = 8;

/// A thread that spawns could have moved its work into the child, so it starts afresh too. That keeps a
/// server's accept loop ahead of the jobs that it starts. It is excused twice, as the kernel may hold it up.
const EXCUSES: u8 = 2;

/// The default: the highest priority runs. Within a priority, near deadlines go first, and then the
/// work that has computed least.
///
/// It needs no annotations. A thread sinks a level after 0.5, 2 and 10 ms of computing, and rises as it
/// sleeps. One that has sunk is preempted by shorter work, and those at the last level take turns of 100 ms.
/// Deadlines go in their order, except that overdue work gives way to shorter work. Short work with no deadline gets up to a
/// quarter of the time ahead of deadlines that are overdue or over 50 ms away.
///
/// Nothing starves within a priority, but low priorities can. Long jobs start early and end late, so many are under way at
/// once. For strict deadlines, use [`PriorityEdf`](crate::PriorityEdf).
#[derive(Debug)]
pub struct ShortFirst {
    queues: Queues,
    shares: Shares,
    /// By thread index, for those whose computing has been long enough to be measured.
    usages: IdMap<Usage>,
    /// How many more quanta each may use up and not sink, for those that have spawned.
    excuses: IdMap<u8>,
    is_quiet: bool,
    picks_left: u32,
    /// There has been long work until shortly before this.
    quiet_from: Time,
}

impl ShortFirst {
    /// The policy `short-first`.
    pub fn new() -> ShortFirst {
        ShortFirst {
            queues: Queues::default(),
            shares: Shares::new(),
            usages: IdMap::new(),
            excuses: IdMap::new(),
            is_quiet: false,
            picks_left: QUIET_PICKS,
            quiet_from: Time::ZERO,
        }
    }

    #[inline(always)]
    fn is_measured(&self, thread: Thread<'_>) -> bool {
        !self.usages.is_empty() && self.usages.get(thread.id().index()).is_some()
    }

    #[inline(never)]
    fn enqueue_measured(&mut self, thread: Thread<'_>, mut why: Why, now: Time) {
        let (id, urgency) = (thread.id(), thread.urgency());
        self.shares.advance(now);
        let usage = self.usages.get_or_insert_with(id.index(), || Usage::new(Class::PLAIN));
        // `ran` hears nothing of a turn that is taken away at once, as periodic work may do every time.
        if why == Why::Preempted && usage.is_turn && !usage.is_charged {
            self.shares.note_turn(Duration::ZERO);
        }
        let is_quantum_over = usage.enqueue(why, now);
        let (old, mut class) = (usage.class, Class::of(urgency, usage.level(), now));
        if (old, class) == (Class::BACKLOG, Class::PLAIN)
            && matches!(why, Why::Preempted | Why::Changed)
        {
            class = old;
        }
        usage.class = class;
        if usage.is_rested() && class != Class::BACKLOG {
            self.usages.remove(id.index());
        }
        if is_quantum_over && old == Class::PLAIN && class > old {
            self.note_burst();
        }
        if why == Why::SliceEnded && class.kind() == Kind::Overdue {
            self.note_overload(priority(urgency), now);
        }
        // Taking turns would only make all that are due finish late.
        if matches!(why, Why::SliceEnded | Why::Preempted) {
            let has_had_turn = is_quantum_over && class.kind() != Kind::Due;
            why = if has_had_turn { Why::SliceEnded } else { Why::Preempted };
        }
        self.push(class, (id, thread.affinity()), urgency, why);
    }

    fn push(&mut self, class: Class, thread: (ThreadId, u64), urgency: Urgency, why: Why) {
        // In order of deadline, one that never ends would starve the others.
        let takes_turns = class.kind() == Kind::Overdue && class.level() == Level::LAST;
        self.queues.push(class, thread, if takes_turns { urgency.due(None) } else { urgency }, why);
    }

    /// A new thread has proved long. If many more wait to be tried, they become the backlog.
    fn note_burst(&mut self) {
        let waiting = self.queues.of(Class::PLAIN).len();
        let count = if waiting > FEW { waiting.min(PIECE) } else { 0 };
        for _ in 0..count {
            let Some(head) = self.queues.pop(Class::PLAIN) else { break };
            let has_spawned = self.excuses.get(head.thread.index()).is_some_and(|&left| left > 0);
            self.move_to(if has_spawned { Class::PLAIN } else { Class::BACKLOG }, head);
        }
    }

    /// Long work has missed its deadline. What else is overdue may be long too, and must not be tried
    /// ahead of short work that can still be on time.
    fn note_overload(&mut self, priority: i32, now: Time) {
        for _ in 0..PIECE {
            let Some(head) = self.queues.pop_overdue(priority, now) else { break };
            self.move_to(Class::new(Kind::Overdue, head.class.level()), head);
        }
    }

    fn move_to(&mut self, class: Class, head: Head) {
        self.usages.get_or_insert_with(head.thread.index(), || Usage::new(class)).class = class;
        self.push(class, (head.thread, 0), head.urgency, Why::Changed);
    }

    #[inline(always)]
    fn first_pick(&self, thread: ThreadId, class: Class) -> Pick {
        let pick = match self.is_quiet {
            true => Pick::new(thread).slice_among_equals(QUIET_SLICE),
            false => Pick::new(thread).slice_among_equals(Level::FIRST.quantum()),
        };
        // It takes no turns, and the rest of a slice would only bring the timer nearer and nearer.
        if class.has_deadline() { pick.afresh() } else { pick }
    }

    #[inline(never)]
    fn choose(&self, offer: &Offer<'_>) -> Option<Choice> {
        self.shares.choose(self.queues.heads(Some(offer)))
    }

    #[inline(never)]
    fn pick_among_classes(&mut self, offer: &Offer<'_>, now: Time) -> Option<Pick> {
        if self.picks_left == 0 {
            (self.picks_left, self.is_quiet) = (QUIET_PICKS, now >= self.quiet_from);
        }
        self.picks_left -= 1;
        let choice = self.choose(offer)?;
        let Head { class, thread, .. } = choice.head;
        self.queues.remove_from(class, thread);
        self.shares.advance(now);
        self.shares.note_pick(choice);
        let is_first = matches!(class, Class::DUE | Class::PLAIN);
        if is_first && choice.first == class {
            return Some(self.first_pick(thread, class));
        }
        let usage = self.usages.get_or_insert_with(thread.index(), || Usage::new(class));
        usage.pick(now);
        let own = match class.level() {
            level if class.has_deadline() || level == usage.level() => class,
            _ => Class::of(choice.head.urgency, usage.level(), now),
        };
        usage.class = choice.turn_of().unwrap_or(own);
        usage.is_ahead = choice.first.has_deadline() && !class.has_deadline();
        usage.is_turn = choice.turn_of().is_some();
        let slice = match usage.class {
            class if usage.is_turn && class.has_deadline() => Level::FIRST.quantum(),
            // One with a deadline goes on past its slice, until `contests_from` says otherwise.
            class if !usage.is_turn && (class.has_deadline() || class == Class::PLAIN) => {
                return Some(self.first_pick(thread, class));
            }
            // A shorter slice would cost more than it is worth.
            class => usage.quantum_left().clamp(Level::FIRST.quantum(), class.level().quantum()),
        };
        Some(Pick::new(thread).slice_among_equals(slice))
    }

    /// `thread` as it is queued or runs, or as it would be queued if it woke at `at`.
    fn head(&self, thread: Thread<'_>, has_processor: bool, at: Time) -> Head {
        let urgency = thread.urgency();
        let class = match self.usages.get(thread.id().index()) {
            None => Class::first(urgency),
            Some(usage) if thread.is_ready() => usage.class,
            Some(usage) if !has_processor => Class::of(urgency, usage.woken(at).level(), at),
            Some(usage) if usage.class == Class::BACKLOG && deadline(urgency) == Time::NEVER => {
                usage.class
            }
            // It may have gone on to another message.
            Some(Usage { class, .. }) if class.kind() != Kind::Overdue => {
                Class::of(urgency, class.level(), Time::ZERO)
            }
            Some(usage) if deadline(urgency) <= at => usage.class,
            Some(usage) => Class::of(urgency, usage.class.level(), at),
        };
        Head { class, thread: thread.id(), urgency }
    }

    #[inline(never)]
    fn preempts_measured(&self, ready: Thread<'_>, running: Thread<'_>, at: Time) -> bool {
        let usage = self.usages.get(running.id().index());
        let (is_ahead, is_turn) = usage.map_or((false, false), |it| (it.is_ahead, it.is_turn));
        let (ready, running) =
            (self.head(ready, ready.is_running(), at), self.head(running, true, at));
        match (ready.class.has_deadline(), running.class.has_deadline()) {
            _ if priority(ready.urgency) != priority(running.urgency) => {
                ready.urgency.outranks(running.urgency)
            }
            (false, false) => ready.class < running.class,
            (false, true) => false,
            (true, false) if is_ahead && is_turn => is_pressing(ready, at),
            (true, false) => !(is_ahead && can_wait(ready, at)),
            // Overdue work waits for the end of a slice, or three threads could preempt each other in a ring.
            (true, true) if ready.class.kind() != running.class.kind() => {
                ready.class.kind() == Kind::Due && ready.class < running.class
            }
            (true, true) if ready.class.kind() == Kind::Due => {
                ready.urgency.outranks(running.urgency)
            }
            (true, true) => ready.class.level() < running.class.level(),
        }
    }
}

impl Default for ShortFirst {
    fn default() -> ShortFirst {
        ShortFirst::new()
    }
}

impl Policy for ShortFirst {
    fn name(&self) -> &str {
        "short-first"
    }

    #[inline]
    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        super::by_priority_and_deadline(thread, constraint)
    }

    #[inline(always)]
    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        let (id, urgency) = ((thread.id(), thread.affinity()), thread.urgency());
        if self.is_measured(thread) {
            self.enqueue_measured(thread, why, cx.now());
        } else if Class::first(urgency) == Class::PLAIN {
            self.queues.push(Class::PLAIN, id, urgency, why);
        } else {
            // How near its deadline is must not be judged as of long ago.
            self.shares.advance(cx.now());
            self.queues.push(Class::DUE, id, urgency, why);
        }
    }

    fn remove(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.queues.remove(thread.id());
    }

    #[inline(always)]
    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        if self.picks_left > 0
            && !self.shares.is_spending()
            && let Some(class) = self.queues.usual(offer, || self.shares.is_settled(cx.now()))
        {
            self.picks_left -= 1;
            return self
                .queues
                .pop_usual(class, offer)
                .map(|thread| self.first_pick(thread, class));
        }
        self.pick_among_classes(offer, cx.now())
    }

    #[inline]
    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        match self.queues.usual(offer, || self.shares.is_settled(self.shares.now())) {
            Some(class) => self.queues.of(class).peek(offer),
            None => Some(self.choose(offer)?.head.thread),
        }
    }

    #[inline(always)]
    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, at: Time) -> bool {
        // One that has not been measured is in the first class of its kind.
        let is_outranked = ready.urgency().outranks(running.urgency());
        match self.is_measured(running) || (is_outranked && self.is_measured(ready)) {
            true => self.preempts_measured(ready, running, at),
            false => is_outranked,
        }
    }

    fn contests_from(&self, ready: Thread<'_>, running: Thread<'_>) -> Time {
        let this = priority(running.urgency());
        if priority(ready.urgency()) != this {
            return Time::NEVER;
        }
        let usage = self.usages.get(running.id().index());
        let running = self.head(running, true, self.shares.now());
        if !running.class.has_deadline() || usage.is_some_and(|it| it.is_turn) {
            return Time::ZERO;
        }
        let queued = self.queues.heads(None).filter(|it| priority(it.urgency) == this);
        let waiting = queued.chain([self.head(ready, false, Time::NEVER)]).map(|it| it.class);
        let quantum_end = usage
            .filter(|it| it.class.level() > Level::FIRST)
            .map_or(Time::ZERO, Usage::quantum_end);
        // Its level matters only once it or another is overdue.
        let is_overdue = |class: Class| class.kind() == Kind::Overdue;
        if waiting.clone().any(|class| is_overdue(class) && class < running.class) {
            return Time::ZERO;
        }
        let sinks_at = match is_overdue(running.class) || waiting.clone().any(is_overdue) {
            true => quantum_end,
            false => Time::NEVER,
        };
        let overdue_at =
            if is_overdue(running.class) { Time::NEVER } else { deadline(running.urgency) };
        sinks_at.min(overdue_at).min(self.shares.yields_at(running, waiting))
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        self.shares.advance(cx.now());
        let new = || Usage::new(Class::first(thread.urgency()));
        let usage = self.usages.get_or_insert_with(thread.id().index(), new);
        usage.charge(run.duration(), cx.now());
        if usage.is_turn {
            self.shares.note_turn(run.duration());
        }
        if usage.level() > Level::SHORT {
            (self.is_quiet, self.quiet_from) = (false, cx.now() + QUIET_TIME);
        }
        if usage.level() > Level::FIRST
            && deadline(thread.urgency()) > cx.now()
            && let Some(left @ 1..) = self.excuses.get_mut(thread.id().index())
        {
            *left -= 1;
            usage.excuse();
        }
    }

    #[inline]
    fn admit(&mut self, _: Thread<'_>, spawn: &Spawn<'_>, _: &mut Cx<'_>) -> Result<(), Refusal> {
        spawn.parent().inspect(|parent| _ = self.excuses.insert(parent.id().index(), EXCUSES));
        Ok(())
    }

    #[inline]
    fn exited(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.excuses.remove(thread.id().index());
        self.usages.remove(thread.id().index());
    }
}

use std::time::Duration;

use super::PerThread;
use super::backlog::{Backlog, PIECE};
use super::class::{Class, Feedback, InClass};
use crate::decision::Reason;
use crate::{
    Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Refusal, Run, Spawn, Thread, ThreadId, Time,
    Urgency, Why,
};

/// Scheduling classes, as in SunOS 5: each thread is [in a class](InClass), which gives it a global
/// priority, and the highest runs.
///
/// | Class | Range | Rule |
/// |---|---|---|
/// | `real-time` | 100 to 159 | Fixed, with a quantum if the thread asks for one |
/// | `system` | 60 to 99 | Fixed |
/// | `time-sharing` | 0 to 59 | [Feedback](Class::time_sharing): threads that compute sink |
///
/// A thread that names no class starts in its parent's, or else in `time-sharing`. One that is waited
/// for rises to its waiter's priority in a fixed class.
///
/// It suits a mix of a few real-time threads with interactive and batch work that nobody has tuned.
/// Deadlines only order messages and waiters, a busy real-time thread starves all below it, and a
/// thread can stay high in time-sharing by sleeping just before each quantum ends.
#[derive(Debug)]
pub struct Classes {
    /// Time-sharing is first.
    classes: Vec<Class>,
    ready: ReadyQueue,
    /// The ready threads that will be raised if they go on waiting, by when.
    waiting: ReadyQueue,
    members: PerThread<ClassMember>,
    backlog: Backlog,
}

#[derive(Clone, Copy, Debug, Default)]
struct ClassMember {
    class: usize,
    own_quantum: Option<Duration>,
    /// Its row in a feedback table.
    level: u8,
    /// Of its present quantum.
    used: Duration,
    raised_at: Option<Time>,
    /// The band and level of its urgency when it was last queued.
    urgency: (u8, i32),
    /// As it was then.
    affinity: u64,
    has_run: bool,
    is_running: bool,
}

impl Classes {
    /// The policy `classes`.
    pub fn new() -> Classes {
        let classes = vec![
            Class::time_sharing(0..=59),
            Class::fixed(InClass::SYSTEM.name, 60..=99),
            Class::fixed(InClass::REAL_TIME.name, 100..=159),
        ];
        Classes {
            classes,
            ready: ReadyQueue::new(),
            waiting: ReadyQueue::new(),
            members: PerThread::new(),
            backlog: Backlog::default(),
        }
    }

    /// Adds `class`, in place of any with its name. Ranges may overlap.
    #[must_use]
    pub fn with(mut self, class: Class) -> Classes {
        match self.find(class.name) {
            Some(index) => self.classes[index] = class,
            None => self.classes.push(class),
        }
        self
    }

    fn find(&self, name: &str) -> Option<usize> {
        self.classes.iter().position(|class| class.name == name)
    }

    /// A thread that has ended may still be ranked, or be the parent of what its destructors spawn.
    fn stored(&self, thread: Thread<'_>) -> ClassMember {
        self.members.get(thread.id()).copied().unwrap_or_default()
    }

    fn newcomer(&self, class: usize, own_quantum: Option<Duration>) -> ClassMember {
        let level = (self.classes[class].table.len().saturating_sub(1) / 2) as u8;
        ClassMember { class, own_quantum, level, ..ClassMember::default() }
    }

    /// `thread` as a newcomer to the class that it asks for, if it is not in that yet.
    fn moved(&self, thread: Thread<'_>) -> Option<ClassMember> {
        let (requested, member) = (thread.profile().custom::<InClass>()?, self.stored(thread));
        let class = self.find(requested.name)?;
        let is_same = (class, requested.quantum) == (member.class, member.own_quantum);
        (!is_same).then(|| self.newcomer(class, requested.quantum))
    }

    /// `thread` as it would be if it were enqueued for `why`.
    fn member(&self, thread: Thread<'_>, why: Why) -> ClassMember {
        let mut member = self.moved(thread).unwrap_or_else(|| self.stored(thread));
        if why == Why::Woken && member.has_run {
            member.level = self.row(&member).map_or(0, |row| row.after_sleep);
            (member.used, member.raised_at) = (Duration::ZERO, None);
        }
        let (band, level, _) = thread.urgency().parts();
        ClassMember { urgency: (band, level), affinity: thread.affinity(), ..member }
    }

    fn row(&self, member: &ClassMember) -> Option<&Feedback> {
        self.classes[member.class].table.get(usize::from(member.level))
    }

    fn quantum(&self, member: &ClassMember) -> Option<Duration> {
        let fixed = || member.own_quantum.or(self.classes[member.class].quantum);
        self.row(member).map(|row| row.quantum).or_else(fixed)
    }

    /// An urgency's band is a global priority, though in a feedback class only the lowest.
    fn order(&self, member: &ClassMember) -> Urgency {
        let (class, (band, priority)) = (&self.classes[member.class], member.urgency);
        let own =
            self.row(member).map(|_| class.global(priority.saturating_add(member.level.into())));
        Urgency::level(band.max(own.unwrap_or(0)).into())
    }

    fn place(&mut self, id: ThreadId, mut member: ClassMember, why: Why, now: Time) {
        let raises = self.row(&member).filter(|row| row.after_wait > member.level);
        member.raised_at = member.raised_at.or(raises.map(|row| now + row.patience));
        self.members[id] = member;
        self.ready.push_with_affinity(id, member.affinity, self.order(&member), why);
        match member.raised_at {
            Some(at) => self.waiting.push(id, Urgency::level(0).due(Some(at)), Why::Changed),
            None => self.waiting.remove(id),
        }
    }

    fn next_raise(&self) -> Option<(ThreadId, Time)> {
        self.waiting.first().and_then(|id| Some((id, self.members[id].raised_at?)))
    }

    fn set_alarm(&self, cx: &mut Cx<'_>) {
        cx.alarm_at(self.backlog.alarm(self.next_due()));
    }

    fn next_due(&self) -> Time {
        self.next_raise().map_or(Time::NEVER, |(_, at)| at)
    }

    fn raise_some(&mut self, now: Time) {
        for _ in 0..PIECE {
            let Some((id, _)) = self.next_raise().filter(|&(_, at)| at <= now) else { break };
            let member = self.members[id];
            let level = self.row(&member).map_or(0, |row| row.after_wait);
            let raised = ClassMember { level, used: Duration::ZERO, raised_at: None, ..member };
            self.place(id, raised, Why::Changed, now);
        }
    }
}

impl Default for Classes {
    fn default() -> Classes {
        Classes::new()
    }
}

impl Policy for Classes {
    fn name(&self) -> &str {
        "classes"
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        let class = &self.classes[self.member(thread, Why::Changed).class];
        let level = if class.table.is_empty() { thread.priority_of(constraint) } else { 0 };
        super::by_priority_and_deadline(thread, constraint).band(class.global(level))
    }

    fn admit(
        &mut self,
        thread: Thread<'_>,
        spawn: &Spawn<'_>,
        _: &mut Cx<'_>,
    ) -> Result<(), Refusal> {
        let member = match (thread.profile().custom::<InClass>(), spawn.parent()) {
            (Some(requested), _) => {
                let unknown = Refusal(Reason::NoClass(requested.name));
                self.newcomer(self.find(requested.name).ok_or(unknown)?, requested.quantum)
            }
            (None, Some(parent)) => {
                let ClassMember { class, own_quantum, level, .. } =
                    self.member(parent, Why::Changed);
                ClassMember { class, own_quantum, level, ..ClassMember::default() }
            }
            (None, None) => self.newcomer(0, None),
        };
        self.members.insert(thread.id(), member);
        Ok(())
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        self.place(thread.id(), self.member(thread, why), why, cx.now());
        self.set_alarm(cx);
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.ready.remove(thread.id());
        self.waiting.remove(thread.id());
        self.set_alarm(cx);
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        let id = self.ready.pop(offer)?;
        self.waiting.remove(id);
        self.set_alarm(cx);
        let member = &mut self.members[id];
        (member.is_running, member.has_run) = (true, true);
        let member = *member;
        Some(
            self.quantum(&member).map_or(Pick::new(id), |it| Pick::new(id).slice(it - member.used)),
        )
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }

    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, _: Time) -> bool {
        let order = |thread: Thread<'_>| match self.stored(thread).is_running {
            // It has to be queued again to get its new class's quantum.
            true if self.moved(thread).is_some() => Urgency::level(-1),
            false if !thread.is_ready() => self.order(&self.member(thread, Why::Woken)),
            _ => self.order(&self.member(thread, Why::Changed)),
        };
        order(ready).outranks(order(running))
    }

    fn changed(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        let (old, new) = (self.members[thread.id()], self.member(thread, Why::Changed));
        // A new deadline must not cost it its turn.
        if self.moved(thread).is_some() || old.urgency != new.urgency {
            self.enqueue(thread, Why::Changed, cx);
        }
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        let mut member = ClassMember { is_running: false, ..self.members[thread.id()] };
        let mut left = member.used + run.duration();
        member.used = left;
        // With nobody else ready, it may have run through many quanta.
        for _ in 0..=u8::MAX {
            let Some(rest) = self.quantum(&member).and_then(|it| left.checked_sub(it)) else {
                break;
            };
            member.level = self.row(&member).map_or(0, |row| row.after_quantum);
            (left, member.used, member.raised_at) = (rest, Duration::ZERO, None);
        }
        self.members[thread.id()] = member;
        if self.backlog.go_on(self.next_due(), cx.now()) {
            self.raise_some(cx.now());
            self.set_alarm(cx);
        }
    }

    fn alarm(&mut self, cx: &mut Cx<'_>) {
        self.raise_some(cx.now());
        self.backlog.note_alarm(self.next_due(), cx.now());
        self.set_alarm(cx);
    }

    fn exited(&mut self, thread: Thread<'_>, _: &mut Cx<'_>) {
        self.members.remove(thread.id());
    }
}

//! Which record each decision becomes.

use sched_policies::{ThreadId, Why};

use super::{Observers, Stall, TraceBuffer};
use crate::records::format::{Kind, Readiness, Resource, Rest, Vacancy};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::{Scheduler, WaitKind};

impl Scheduler {
    /// Without optimisation, a copy for each caller would only slow the build.
    #[cfg_attr(not(debug_assertions), inline(always))]
    pub(super) fn record_decision(
        &mut self,
        to: &mut Observers,
        id: ThreadId,
        envelope: Option<EnvelopeId>,
        what: Decision,
    ) {
        let tcb = &self.threads[id];
        let (state, rank) = (tcb.state, tcb.record.urgency.into());
        let is_told_otherwise = match what {
            Decision::Pause => matches!(state, TcbState::Blocked | TcbState::Ended),
            Decision::Rerank => state != TcbState::Running || tcb.is_between_messages,
            _ => false,
        };
        if is_told_otherwise {
            return;
        }
        let number = envelope.map(|envelope| to.number(envelope));
        let message = number.unwrap_or(0);
        let sender = to.sender.filter(|_| matches!(what, Decision::Send));
        let parent = sender
            .and_then(|it| self.threads[it].active_envelope())
            .map(|current| to.number(current));
        let stall = to.stall;
        let Some(buffer) = self.begin_event(to) else {
            return to.buffer.iter_mut().for_each(|buffer| buffer.ring.lose());
        };
        let thread = self.thread_no(buffer, id);
        let constraint = || &self.mailboxes[envelope.expect("it concerns a message")].constraint;
        // Each arm writes for itself, so that each gets straight code for its own fields.
        macro_rules! write {
            ($($kind:tt)*) => {{
                let kind = Kind::$($kind)*;
                buffer.ring.event(thread, kind)
            }};
        }
        match what {
            Decision::Start => write!(Start {}),
            Decision::End => write!(End {}),
            Decision::Ready(why) => write!(Ready { reason: why.into(), rank }),
            Decision::Dispatch { processor, reason } => {
                let next = (self.ready_count() > 0)
                    .then(|| self.run_queue.best_ready(&self.threads, processor))
                    .flatten();
                write!(Dispatch {
                    processor: processor as u16,
                    reason: vacancy(reason),
                    rank,
                    waiting: self.ready_count(),
                    passed_over: next.map(|next| self.thread_no(buffer, next.id)),
                });
            }
            Decision::Pause => write!(Pause { reason: rest(state) }),
            Decision::Block { is_declared } => write!(Block { is_declared }),
            Decision::Rerank => write!(Rerank { rank }),
            Decision::Send => {
                let constraint = constraint();
                write!(Send {
                    message,
                    sender: sender.map(|sender| self.thread_no(buffer, sender)),
                    parent,
                    deadline: constraint.deadline(),
                    release: constraint.release(),
                    priority: constraint.priority(),
                    cost: constraint.cost(),
                    label: constraint.label(),
                });
            }
            Decision::Release => {
                write!(Release { message, due: constraint().release().unwrap_or(self.now) });
            }
            Decision::Take => write!(Take { message }),
            Decision::Finish => write!(Finish { message: number }),
            Decision::Miss => {
                let deadline = constraint().deadline().unwrap_or(self.now);
                write!(Miss { message, deadline, label: constraint().label() });
                self.note_if_overdue(buffer, envelope);
            }
            Decision::Drop(reason) => {
                write!(Drop { message: number, count: 1, reason });
                self.note_if_overdue(buffer, envelope);
            }
            Decision::Skip(count) => {
                write!(Drop { message: number, count, reason: "skipped" });
                self.note_if_overdue(buffer, envelope);
            }
            Decision::Wait { on, resource, holder } => write!(Wait {
                on: on.into(),
                resource,
                holder: holder.map(|holder| self.thread_no(buffer, holder)),
                name: self.lock_name(resource).filter(|_| on == WaitKind::Lock).map(|it| &**it),
            }),
            Decision::WaitEnded { on, resource } => write!(WaitEnded { on: on.into(), resource }),
            Decision::Hold { resource } => write!(Hold { resource }),
            Decision::LetGo { resource } => write!(LetGo { resource }),
            Decision::Inherit { from } => {
                write!(Inherit { from: from.map(|from| self.thread_no(buffer, from)), rank });
            }
            Decision::Enter => write!(Enter { message }),
            Decision::Forward => write!(Forward { message }),
            Decision::Save => write!(Save { message }),
            Decision::Withdraw => write!(Withdraw { message }),
            Decision::Alarm { due } => write!(Alarm { due }),
            Decision::Stall => {
                let Stall { since, ran, lost, asleep, lost_aside } = stall;
                write!(Stall { since, ran, lost, asleep, lost_aside });
            }
            Decision::Delay => write!(Delay { since: stall.since, lost: stall.lost }),
        }
    }

    fn note_if_overdue(&mut self, buffer: &mut TraceBuffer, envelope: Option<EnvelopeId>) {
        let deadline = envelope.and_then(|envelope| self.mailboxes[envelope].constraint.deadline());
        if let Some(deadline) = deadline.filter(|&deadline| deadline < self.now) {
            buffer.note_miss(self.now - deadline, &mut self.deferred);
        }
    }
}

impl From<WaitKind> for Resource {
    fn from(kind: WaitKind) -> Resource {
        match kind {
            WaitKind::Lock => Resource::Lock,
            WaitKind::Room => Resource::Room,
            WaitKind::Join => Resource::Join,
            WaitKind::Home => Resource::Home,
            // No thread waits on a scope.
            WaitKind::Call | WaitKind::Scope => Resource::Call,
        }
    }
}

impl From<Why> for Readiness {
    #[inline(always)]
    fn from(why: Why) -> Readiness {
        match why {
            Why::Preempted => Readiness::Preempted,
            Why::SliceEnded => Readiness::SliceEnded,
            Why::Yielded => Readiness::Yielded,
            Why::Changed => Readiness::Changed,
            _ => Readiness::Woken,
        }
    }
}

#[inline(always)]
fn vacancy(reason: &str) -> Vacancy {
    match reason {
        "idle" => Vacancy::Idle,
        "preemption" => Vacancy::Preemption,
        "slice" => Vacancy::Slice,
        "turn" => Vacancy::Turn,
        "continued" => Vacancy::Continued,
        _ => Vacancy::Vacated,
    }
}

#[inline(always)]
fn rest(state: TcbState) -> Rest {
    match state {
        TcbState::Idle => Rest::Idle,
        TcbState::Held => Rest::Held,
        TcbState::Suspended => Rest::Suspended,
        _ => Rest::Awaiting,
    }
}

//! Which record each decision becomes.

use std::time::Duration;

use sched_policies::{ThreadId, Why};

use super::buffer::TraceBuffer;
use super::notes::{Notes, Stall};
use super::view::View;
use crate::mailbox_rules::Late;
use crate::records::format::{Kind, Lateness, Readiness, Resource, Rest, Vacancy};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::EnvelopeId;
use crate::scheduler::threads::TcbState;
use crate::scheduler::wait_graph::WaitKind;

/// Without optimisation, a copy for each caller would only slow the build.
#[cfg_attr(not(debug_assertions), inline(always))]
pub(super) fn record(
    buffer: &mut TraceBuffer,
    view: &mut View<'_>,
    notes: &mut Notes,
    (id, envelope): (ThreadId, Option<EnvelopeId>),
    what: Decision,
) {
    let tcb = &view.threads[id];
    let (state, rank) = (tcb.state, tcb.record.urgency.into());
    let is_told_otherwise = match what {
        Decision::Pause => matches!(state, TcbState::Blocked | TcbState::Ended),
        Decision::Rerank => state != TcbState::Running || tcb.is_between_messages,
        _ => false,
    };
    if is_told_otherwise {
        return;
    }
    let number = envelope.map(|envelope| notes.number(envelope));
    let message = number.unwrap_or(0);
    let sender = notes.sender.filter(|_| matches!(what, Decision::Send));
    let parent = sender
        .and_then(|it| view.threads[it].active_envelope())
        .map(|current| notes.number(current));
    let stall = notes.stall;
    if !buffer.begin_event(view, notes) {
        return buffer.ring.lose();
    }
    let thread = buffer.thread_no(view, id);
    let constraint = || view.constraint(envelope.expect("it concerns a message"));
    // Each arm writes for itself, so that each gets straight code for its own fields.
    macro_rules! write {
            ($($kind:tt)*) => {{
                let kind = Kind::$($kind)*;
                buffer.ring.event(thread, kind)
            }};
        }
    match what {
        Decision::Start => write!(Start {}),
        Decision::End => {
            write!(End {});
            buffer.forget_thread(id);
        }
        Decision::Ready(why) => write!(Ready { reason: why.into(), rank }),
        Decision::Dispatch { processor, reason } => {
            let next = (view.run_queue.ready_count() > 0)
                .then(|| view.run_queue.best_ready(view.threads, processor))
                .flatten();
            write!(Dispatch {
                processor: processor as u16,
                reason: vacancy(reason),
                rank,
                waiting: view.run_queue.ready_count(),
                passed_over: next.map(|next| buffer.thread_no(view, next.id)),
            });
        }
        Decision::Pause => write!(Pause { reason: rest(state) }),
        Decision::Block { is_declared } => write!(Block { is_declared }),
        Decision::Rerank => write!(Rerank { rank }),
        Decision::Send => {
            let constraint = constraint();
            write!(Send {
                message,
                sender: sender.map(|sender| buffer.thread_no(view, sender)),
                parent,
                deadline: constraint.deadline(),
                release: constraint.release(),
                priority: constraint.priority(),
                cost: constraint.cost(),
                label: constraint.label(),
            });
        }
        Decision::Release => {
            write!(Release { message, due: constraint().release().unwrap_or(view.now) });
        }
        Decision::Take => write!(Take { message }),
        Decision::Finish => write!(Finish { message: number }),
        Decision::Miss => {
            let deadline = constraint().deadline().unwrap_or(view.now);
            write!(Miss { message, deadline, label: constraint().label() });
            note_if_overdue(buffer, view, envelope);
        }
        Decision::Drop(reason) => {
            write!(Drop { message: number, count: 1, reason });
            note_if_overdue(buffer, view, envelope);
        }
        Decision::Skip(count) => {
            write!(Drop { message: number, count, reason: "skipped" });
            note_if_overdue(buffer, view, envelope);
        }
        Decision::Wait { on, resource, holder } => write!(Wait {
            on: on.into(),
            resource,
            holder: holder.map(|holder| buffer.thread_no(view, holder)),
            name: view.lock_name(resource).filter(|_| on == WaitKind::Lock).map(|it| &**it),
        }),
        Decision::WaitEnded { on, resource } => write!(WaitEnded { on: on.into(), resource }),
        Decision::Hold { resource } => write!(Hold { resource }),
        Decision::LetGo { resource } => write!(LetGo { resource }),
        Decision::Inherit { from } => {
            write!(Inherit { from: from.map(|from| buffer.thread_no(view, from)), rank });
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
        Decision::By(actor) => write!(By { thread: buffer.thread_no(view, actor) }),
        Decision::Tick { period, catches_up } => {
            write!(Tick { period: Duration::from_nanos(period), catches_up })
        }
        Decision::Futex => write!(Futex {}),
    }
}

fn note_if_overdue(buffer: &mut TraceBuffer, view: &mut View<'_>, envelope: Option<EnvelopeId>) {
    if let Some(lateness) = envelope.and_then(|envelope| view.lateness(envelope)) {
        buffer.note_miss(lateness, view.deferred);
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

impl From<Late> for Lateness {
    fn from(late: Late) -> Lateness {
        match late {
            Late::Keep => Lateness::Keep,
            Late::Demote => Lateness::Demote,
            Late::Expire => Lateness::Expire,
            Late::Terminate => Lateness::Terminate,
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

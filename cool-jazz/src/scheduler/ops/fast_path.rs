//! Fast paths for the commonest cases: a send, the next message, and a switch of thread. Each
//! either does just what the slow path would, or declines and changes nothing.
//!
//! They look each record up once, and leave every rule to the slow path. Some have a second form,
//! which also tells the observers, so that the first pays nothing for those.

use sched_policies::{ThreadId, Why};

use super::send::{Inheritance, Outgoing};
use crate::scheduler::Scheduler;
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{ActivationId, Slot, StoreId};
use crate::scheduler::mailbox::Store;
use crate::scheduler::threads::{BoxedBody, GraphLink, JoinCheck, StepOutcome, TcbState};

/// A step that has been begun.
pub(crate) struct Dispatch {
    pub(crate) thread: ThreadId,
    pub(crate) body: BoxedBody,
    pub(crate) is_preemptible: bool,
    /// Another message is queued behind the one that it has been given.
    pub(crate) has_more: bool,
}

/// How far [`Scheduler::switch_fast`] has got.
pub(crate) enum Switch {
    Declined(BoxedBody),
    /// The step has been ended, and the processor is yet to [choose](Scheduler::choose).
    Ended,
    Begun(Dispatch),
}

impl Scheduler {
    #[inline(always)]
    pub(crate) fn store<M: Send + 'static>(&mut self, id: StoreId) -> &mut Store<M> {
        Store::of(self.mailboxes.stores.tagged(id))
    }

    /// [Sends](Scheduler::send) the message in `slot`, which may inherit from `sender`.
    /// It tells whether that has passed its [checkpoint](Scheduler::checkpoint).
    #[inline(always)]
    pub(crate) fn post_fast<const IS_OBSERVED: bool>(
        &mut self,
        send: &mut Outgoing,
        sender: ThreadId,
        slot: Slot,
    ) -> Option<bool> {
        let (id, options) = (send.input, &mut send.options);
        if (!IS_OBSERVED && self.events.is_on()) | self.is_shut_down {
            return None;
        }
        let (new, [from, to]) = self.mailboxes.plain_permit(
            id,
            #[inline(always)]
            |thread| self.threads.pair(sender, thread).filter(|[from, _]| !from.is_told_to_stop),
        )?;
        let has_home = from.has_home;
        let mut mailbox = self.mailboxes.with(&mut to.mailbox, &mut to.record);
        let pushed = mailbox.push_plain(
            (new, id, slot),
            from.active_envelope(),
            #[inline(always)]
            |to, constraint, mut parent| {
                if options.has_options {
                    constraint.take_from(&mut options.constraint);
                    parent = parent.filter(|_| options.inheritance == Inheritance::Pending);
                }
                parent.inspect(|parent| constraint.inherit(parent));
                self.run_queue.policy().rank(to, constraint)
            },
        );
        let [from, to] = if IS_OBSERVED {
            let thread = to.record.id;
            self.trace_send(sender, thread, new);
            self.threads.pair(sender, thread).expect("they were a pair")
        } else {
            [from, to]
        };
        if let Some((urgency, pushed)) = pushed {
            let thread = to.record.id;
            let affects_donations =
                to.link.is_affected_by_arrival(to.record.urgency != urgency, true);
            if to.state != TcbState::Idle || affects_donations || !to.mailbox.is_plain() {
                self.after_arrival(thread, (new, urgency), pushed);
            } else if to.has_home | to.is_suspended {
                to.record.urgency = urgency;
                self.make_ready(thread, Why::Woken);
            } else {
                to.record.urgency = urgency;
                self.run_queue.enqueue_beside(to, from, self.now);
                if IS_OBSERVED {
                    self.trace(thread, None, Decision::Ready(Why::Woken));
                }
            }
        }
        if let Some(call) = send.call
            && !self.note_request(call, Some(sender), new)
        {
            send.call = None;
        }
        let step = self.run_queue.count_fast_step();
        Some(step.is_some_and(|p| !has_home || self.reason_to_leave_home(sender, p).is_none()))
    }

    /// Finishes the current message and takes the next, within the step of `id`. It also tells
    /// whether there is yet another.
    #[inline(always)]
    pub(crate) fn next_fast(&mut self, id: ThreadId) -> Option<(StoreId, Slot, bool)> {
        self.run_queue.fast_processor()?;
        let tcb = &mut self.threads[id];
        let current = tcb.current_message?;
        if tcb.is_told_to_stop || self.events.is_on() {
            return None;
        }
        let mut mailbox = self.mailboxes.with(&mut tcb.mailbox, &mut tcb.record);
        let taken = mailbox.advance_plain(
            current,
            #[inline(always)]
            || self.run_queue.count_fast_message(),
        )?;
        // As when a step begins, the handler is yet to see whatever a wake was for.
        (tcb.current_message, tcb.is_woken) = (Some(taken.id), false);
        let store = tcb.mailbox.store();
        taken.freed.inspect(|&input| self.after_room_is_freed(input));
        Some((store, taken.slot, taken.has_more))
    }

    /// [Ends the step](Scheduler::end_step) of `id` on `p`, and gives the thread's home. If it
    /// declines, it gives the body back.
    #[inline(always)]
    pub(crate) fn end_step_fast<const IS_OBSERVED: bool>(
        &mut self,
        p: usize,
        id: ThreadId,
        body: BoxedBody,
        step: StepOutcome,
    ) -> Result<Option<ActivationId>, BoxedBody> {
        let tcb = &mut self.threads[id];
        let next = match step {
            StepOutcome::Handled if tcb.mailbox.head().is_none() && tcb.mailbox.is_open() => {
                TcbState::Idle
            }
            StepOutcome::Pending if !tcb.is_woken => TcbState::Waiting,
            StepOutcome::Exited => TcbState::Ended,
            _ => return Err(body),
        };
        if tcb.is_io_waiter | tcb.is_told_to_stop | (tcb.join_check != JoinCheck::None)
            || !self.run_queue.vacate_fast(p, self.now)
        {
            return Err(body);
        }
        std::mem::forget(tcb.body.replace(body));
        let home = tcb.activation_id.filter(|_| tcb.has_home);
        (tcb.state, tcb.is_mid_step, tcb.activation_id) = (next, false, home);
        tcb.record.is_running = false;
        let timers = tcb.timers;
        let tcb = if IS_OBSERVED {
            self.trace_step_end(id);
            &mut self.threads[id]
        } else {
            tcb
        };
        if next == TcbState::Idle {
            let is_linked = matches!(tcb.link, GraphLink::Node(_));
            tcb.is_between_messages = true;
            if let Some(current) = tcb.current_message.take() {
                self.release_envelope(current);
            }
            if is_linked {
                self.update_urgency(id);
            }
        }
        timers.inspect(|&owner| self.rerank_timers(id, owner));
        if home.is_some() {
            self.leave_home(id);
        }
        if next == TcbState::Ended {
            self.end(id);
        }
        Ok(home)
    }

    /// [Ends the step](Scheduler::end_step) of `id` on `p`, and begins that of the next thread.
    #[inline(always)]
    pub(crate) fn switch_fast<const IS_OBSERVED: bool>(
        &mut self,
        p: usize,
        id: ThreadId,
        body: BoxedBody,
        step: StepOutcome,
    ) -> Switch {
        let home = match self.end_step_fast::<IS_OBSERVED>(p, id, body, step) {
            Ok(home) => home,
            Err(body) => return Switch::Declined(body),
        };
        let Some(dispatch) = self.dispatch_fast(p, home) else { return Switch::Ended };
        if IS_OBSERVED {
            let current = self.threads[dispatch.thread].current_message;
            self.trace(
                dispatch.thread,
                current,
                Decision::Dispatch { processor: p, reason: "vacated" },
            );
        }
        Switch::Begun(dispatch)
    }

    /// Whatever it has picked it has assigned to `p`, so [`Scheduler::choose`] can go on from there.
    #[inline(always)]
    pub(crate) fn dispatch_fast(
        &mut self,
        p: usize,
        home: Option<ActivationId>,
    ) -> Option<Dispatch> {
        let (tcb, processor) = self.run_queue.pick_fast(&mut self.threads, p, self.now)?;
        let thread = tcb.record.id;
        if (tcb.activation_id != home) | tcb.is_told_to_stop {
            return None;
        }
        let mut delivery = None;
        if tcb.is_between_messages {
            delivery = Some(self.mailboxes.with(&mut tcb.mailbox, &mut tcb.record).plain_head()?);
        }
        let mut body = tcb.body.take()?;
        (tcb.is_woken, tcb.is_mid_step, tcb.is_between_messages) = (false, true, false);
        processor.begin_first_step(delivery.is_some());
        let (is_preemptible, mut has_more) = (tcb.is_preemptible, tcb.mailbox.head().is_some());
        if let Some(head) = delivery {
            let taken = self.mailboxes.with(&mut tcb.mailbox, &mut tcb.record).take_plain(head);
            (tcb.current_message, has_more) = (Some(taken.id), taken.has_more);
            body.as_mut().accept(self.mailboxes.stores.tagged(tcb.mailbox.store()), taken.slot);
            taken.freed.inspect(|&input| self.after_room_is_freed(input));
        }
        Some(Dispatch { thread, body, is_preemptible, has_more })
    }
}

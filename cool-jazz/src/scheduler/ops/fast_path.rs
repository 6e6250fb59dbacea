//! Fast paths for the commonest cases: a send, the next message, and a switch of thread. Each
//! either does just what the slow path would, or declines and changes nothing.
//!
//! They look each record up once, and leave every rule to the slow path. Some have a second form,
//! which also tells the observers, so that the first pays nothing for those.

use cool_jazz_collections::Slab;
use sched_policies::{ThreadId, Why};

use super::send::SendOptions;
use crate::scheduler::Scheduler;
use crate::scheduler::envelope::{Envelope, EnvelopeState, Payload, link_behind};
use crate::scheduler::events::Decision;
use crate::scheduler::ids::{ActivationId, EnvelopeId, InputId, Slot, StoreId, kind};
use crate::scheduler::store::Store;
use crate::scheduler::threads::{BoxedBody, GraphLink, JoinCheck, StepOutcome, Tcb, TcbState};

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
        Store::of(self.stores.tagged(id))
    }

    /// Takes room and [posts](Scheduler::post) the message in `slot`, which inherits from `sender`.
    /// It also tells whether that has passed its [checkpoint](Scheduler::checkpoint).
    #[inline(always)]
    pub(crate) fn post_fast<const IS_OBSERVED: bool>(
        &mut self,
        (id, sender): (InputId, ThreadId),
        slot: Slot,
        options: &mut SendOptions,
    ) -> Option<(EnvelopeId, bool)> {
        let input = &mut self.inputs[id];
        let thread = input.thread.filter(|_| input.is_plain)?;
        let [from, to] = self.threads.pair(sender, thread)?;
        let would_go_untold = !IS_OBSERVED && self.events.is_on();
        if would_go_untold | self.is_shut_down | from.is_told_to_stop || !input.has_capacity() {
            return None;
        }
        let new = self.envelopes.take_free()?;
        input.used += 1;
        input.count_envelope();
        let has_home = from.has_home;
        let (envelope, current) = self.envelopes.with_other(new, from.active_envelope());
        envelope.reset(thread, Payload::Stored(slot), Some(id));
        if options.has_options {
            envelope.constraint.take_from(&mut options.constraint);
        }
        current.inspect(|current| envelope.constraint.inherit(&current.constraint));
        self.serial += 1;
        let urgency = self.run_queue.policy().rank(&to.record, &envelope.constraint);
        let prev = envelope.append(new, to, (urgency, self.serial));
        let is_peak = link_behind(&mut self.envelopes, prev, new, urgency);
        let [from, to] = if IS_OBSERVED {
            self.trace_send(sender, thread, new);
            self.threads.pair(sender, thread).expect("they were a pair")
        } else {
            [from, to]
        };
        if prev.is_none() || is_peak || to.mailbox.extras.is_some() {
            let affects_donations =
                to.link.is_affected_by_arrival(to.record.urgency != urgency, true);
            if to.state != TcbState::Idle || affects_donations || to.mailbox.extras.is_some() {
                self.after_arrival(new, is_peak);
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
        let step = self.run_queue.count_fast_step();
        Some((
            new,
            step.is_some_and(|p| !has_home || self.reason_to_leave_home(sender, p).is_none()),
        ))
    }

    /// Finishes the current message and takes the next, within the step of `id`. It also tells
    /// whether there is yet another.
    #[inline(always)]
    pub(crate) fn next_fast(&mut self, id: ThreadId) -> Option<(StoreId, Slot, bool)> {
        self.run_queue.fast_processor()?;
        let tcb = &mut self.threads[id];
        let (current, head) = (tcb.current_message?, tcb.mailbox.head?);
        let [done, next] = self.envelopes.pair(current, head);
        let (slot, input) = (plain_slot(tcb, next)?, next.input?);
        if tcb.is_told_to_stop
            || self.events.is_on()
            || next.urgency != done.urgency
            || next.input != done.input
            || !done.needs_no_cleanup()
        {
            return None;
        }
        self.run_queue.count_fast_message()?;
        done.state = EnvelopeState::Released;
        let (store, has_more) = (tcb.mailbox.store, take_head(tcb, head, &mut self.envelopes));
        self.envelopes.release(current);
        if !self.inputs[input].advance_current() {
            self.after_permit_release(input, head, EnvelopeState::Queued);
        }
        Some((store, slot, has_more))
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
        let tcb = &mut self.threads[id];
        let next = match step {
            StepOutcome::Handled if tcb.mailbox.head.is_none() && !tcb.mailbox.is_closed => {
                TcbState::Idle
            }
            StepOutcome::Pending if !tcb.is_woken => TcbState::Waiting,
            StepOutcome::Exited => TcbState::Ended,
            _ => return Switch::Declined(body),
        };
        if tcb.is_io_waiter | tcb.is_told_to_stop | (tcb.join_check != JoinCheck::None)
            || !self.run_queue.vacate_fast(p)
        {
            return Switch::Declined(body);
        }
        std::mem::forget(tcb.body.replace(body));
        let home = tcb.activation_id.filter(|_| tcb.has_home);
        (tcb.state, tcb.is_mid_step, tcb.activation_id) = (next, false, home);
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
            tcb.current_message
                .take()
                .into_iter()
                .for_each(|current| self.release_envelope(current));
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
    fn dispatch_fast(&mut self, p: usize, home: Option<ActivationId>) -> Option<Dispatch> {
        let (tcb, processor) = self.run_queue.pick_fast(&mut self.threads, p, self.now)?;
        let thread = tcb.record.id;
        if (tcb.activation_id != home) | tcb.is_told_to_stop {
            return None;
        }
        let mut delivery = None;
        if tcb.is_between_messages {
            let head = tcb.mailbox.head?;
            let envelope = &self.envelopes[head];
            delivery = Some((head, plain_slot(tcb, envelope)?, envelope.input?));
        }
        let mut body = tcb.body.take()?;
        (tcb.is_woken, tcb.is_mid_step, tcb.is_between_messages) = (false, true, false);
        processor.begin_first_step(delivery.is_some());
        let (is_preemptible, mut has_more) = (tcb.is_preemptible, tcb.mailbox.head.is_some());
        if let Some((head, slot, input)) = delivery {
            has_more = take_head(tcb, head, &mut self.envelopes);
            body.as_mut().accept(self.stores.tagged(tcb.mailbox.store), slot);
            if !self.inputs[input].release_permit(EnvelopeState::Queued) {
                self.after_permit_release(input, head, EnvelopeState::Queued);
            }
        }
        Some(Dispatch { thread, body, is_preemptible, has_more })
    }
}

/// The message of `head`, if taking that needs no more than unlinking it.
#[inline(always)]
fn plain_slot(tcb: &Tcb, head: &Envelope) -> Option<Slot> {
    match head.payload {
        Payload::Stored(slot)
            if !head.is_evictable && head.timer.is_none() && tcb.mailbox.is_a_plain_list() =>
        {
            Some(slot)
        }
        _ => None,
    }
}

/// Tells whether another envelope follows.
#[inline(always)]
fn take_head(
    tcb: &mut Tcb,
    head: EnvelopeId,
    envelopes: &mut Slab<kind::Envelope, Envelope>,
) -> bool {
    let envelope = &mut envelopes[head];
    (envelope.state, envelope.payload) = (EnvelopeState::Current, Payload::None);
    (tcb.current_message, tcb.mailbox.head) = (Some(head), envelope.next);
    tcb.record.queued -= 1;
    match envelope.next {
        None => tcb.mailbox.tail = None,
        Some(next) => envelopes[next].prev = None,
    }
    tcb.mailbox.head.is_some()
}

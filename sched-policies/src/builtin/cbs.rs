use std::time::Duration;

use super::PerThread;
use super::backlog::{Backlog, PIECE};
use super::priority_edf::queueing_reason;
use super::reservation::{BandwidthAccount, Reservation, Server};
use crate::{
    Constraint, Cx, Offer, Pick, Policy, ReadyQueue, Refusal, Run, Spawn, Thread, ThreadId, Time,
    Urgency, Why,
};

const SLICE: Duration = Duration::from_millis(10);

// The bands of the ready queue.
const FUNDED: u8 = 2;
const UNRESERVED: u8 = 1;
const THROTTLED: Urgency = Urgency::level(0);
/// For a running thread whose order has to be computed afresh: any other takes its processor.
const OUTDATED: Urgency = Urgency::level(-1);

/// Constant bandwidth servers: a thread with a [`Reservation`] gets its budget in every period,
/// whatever the others do. A spawn that would break that promise is refused.
///
/// Threads with budget left run first, by the end of their period. Threads with no reservation come
/// next, as under [`PriorityEdf`](crate::PriorityEdf). A thread that has spent its budget comes last
/// until its period ends, so its overrun takes only time that nobody else wants. A thread that a
/// reserved one waits for, and lends its urgency to, may spend the waiter's budget.
///
/// It suits work whose cost cannot be trusted. Budgets have to be chosen, a job that outgrows its
/// budget may wait most of a period, and several processors cannot be reserved in full.
#[derive(Debug)]
pub struct Cbs {
    ready: ReadyQueue,
    /// The ready threads that wait for a budget, by when it comes.
    renewals: ReadyQueue,
    bandwidth_account: BandwidthAccount,
    backlog: Backlog,
    /// Only of threads with a reservation.
    servers: PerThread<Server>,
    clients: PerThread<CbsClient>,
}

/// A thread as it was last queued.
#[derive(Clone, Copy, Debug)]
struct CbsClient {
    urgency: Urgency,
    affinity: u64,
    donor: Option<ThreadId>,
    order: Urgency,
    /// Whose budget it runs on.
    payer: Option<ThreadId>,
    renewal: Time,
    /// While it runs: when its budget is spent.
    funded_until: Option<Time>,
}

impl Cbs {
    /// The policy `cbs`.
    pub fn new() -> Cbs {
        let (ready, renewals) = (ReadyQueue::new(), ReadyQueue::new());
        Cbs {
            ready,
            backlog: Backlog::default(),
            renewals,
            bandwidth_account: BandwidthAccount::new(1.0),
            servers: PerThread::new(),
            clients: PerThread::new(),
        }
    }

    /// Sets the fraction of each processor that can be reserved, from 0 to 1. The default is 1, which
    /// may leave nothing for other threads, or for the cost of switching.
    #[must_use]
    pub fn limit(self, fraction: f64) -> Cbs {
        Cbs { bandwidth_account: BandwidthAccount::new(fraction), ..self }
    }

    fn server(&self, owner: Option<ThreadId>) -> Option<Server> {
        self.servers.get(owner?).copied().filter(|server| Some(server.owner) == owner)
    }

    fn donor(&self, thread: Thread<'_>) -> Option<ThreadId> {
        self.server(thread.donor()).map(|server| server.owner)
    }

    /// The servers that `id` may run on, as they stand at `now`.
    fn funds(&self, id: ThreadId, donor: Option<ThreadId>, why: Why, now: Time) -> Funds {
        [Some(id), donor].map(|it| self.server(it).map(|it| it.at(now, why == Why::Woken)))
    }

    fn place(
        &mut self,
        id: ThreadId,
        affinity: u64,
        urgency: Urgency,
        donor: Option<ThreadId>,
        why: Why,
        now: Time,
    ) {
        let funds = self.funds(id, donor, why, now);
        funds.iter().flatten().for_each(|it| self.servers[it.owner] = *it);
        let client = CbsClient { affinity, ..CbsClient::new(urgency, funds) };
        self.clients.insert(id, client);
        let is_unreserved = client.order == urgency.band(UNRESERVED);
        self.ready.push_with_affinity(
            id,
            affinity,
            client.order,
            if is_unreserved { queueing_reason(urgency, why) } else { why },
        );
        match client.renewal {
            Time::NEVER => self.renewals.remove(id),
            at => self.renewals.push(id, Urgency::level(0).due(Some(at)), why),
        }
    }

    fn next_renewal(&self) -> Option<(ThreadId, CbsClient)> {
        self.renewals.first().and_then(|id| Some((id, *self.clients.get(id)?)))
    }

    fn set_alarm(&self, cx: &mut Cx<'_>) {
        cx.alarm_at(self.backlog.alarm(self.next_due()));
    }

    fn next_due(&self) -> Time {
        self.next_renewal().map_or(Time::NEVER, |(_, client)| client.renewal)
    }

    fn renew_some(&mut self, now: Time) {
        for _ in 0..PIECE {
            let due = self.next_renewal().filter(|(_, client)| client.renewal <= now);
            let Some((id, CbsClient { affinity, urgency, donor, .. })) = due else { break };
            self.place(id, affinity, urgency, donor, Why::Changed, now);
        }
    }

    fn order_at(&self, thread: Thread<'_>, at: Time) -> Urgency {
        let (id, donor) = (thread.id(), self.donor(thread));
        match self.clients.get(id).copied() {
            Some(client) if thread.is_ready() => client.order,
            Some(client @ CbsClient { funded_until: Some(until), .. }) => match client.payer {
                _ if client.donor != donor || until <= at => OUTDATED,
                None if client.order != THROTTLED => thread.urgency().band(UNRESERVED),
                _ => client.order,
            },
            // One that wakes with no budget must be queued all the same, or no alarm would renew it.
            _ => {
                let woken =
                    |at| CbsClient::new(thread.urgency(), self.funds(id, donor, Why::Woken, at));
                match woken(at) {
                    CbsClient { payer: None, renewal, .. } if renewal != Time::NEVER => {
                        woken(renewal).order
                    }
                    client => client.order,
                }
            }
        }
    }
}

/// A thread's own server, and its donor's.
type Funds = [Option<Server>; 2];

impl CbsClient {
    fn new(urgency: Urgency, funds @ [own, donated]: Funds) -> CbsClient {
        let earliest = |is_spent: bool| {
            let servers = funds.into_iter().flatten().filter(|it| it.left.is_zero() == is_spent);
            servers.min_by_key(|server| server.deadline)
        };
        let (payer, spent) = (earliest(false), earliest(true));
        let order = match (payer, own) {
            (Some(payer), _) => Urgency::level(0).band(FUNDED).due(Some(payer.deadline)),
            (None, Some(_)) => THROTTLED,
            (None, None) => urgency.band(UNRESERVED),
        };
        CbsClient {
            urgency,
            affinity: 0,
            donor: donated.map(|server| server.owner),
            order,
            payer: payer.map(|server| server.owner),
            renewal: spent.map_or(Time::NEVER, |server| server.deadline),
            funded_until: None,
        }
    }
}

impl Default for Cbs {
    fn default() -> Cbs {
        Cbs::new()
    }
}

impl Policy for Cbs {
    fn name(&self) -> &str {
        "cbs"
    }

    fn rank(&self, thread: Thread<'_>, constraint: &Constraint) -> Urgency {
        let band = if self.server(Some(thread.id())).is_some() { FUNDED } else { UNRESERVED };
        super::by_priority_and_deadline(thread, constraint).band(band)
    }

    fn admit(
        &mut self,
        thread: Thread<'_>,
        spawn: &Spawn<'_>,
        cx: &mut Cx<'_>,
    ) -> Result<(), Refusal> {
        if let Some(&requested) = thread.profile().custom::<Reservation>() {
            let (id, processors) = (thread.id(), spawn.processors());
            self.servers
                .insert(id, self.bandwidth_account.admit(id, requested, processors, cx.now())?);
        }
        Ok(())
    }

    fn enqueue(&mut self, thread: Thread<'_>, why: Why, cx: &mut Cx<'_>) {
        let donor = self.donor(thread);
        self.place(thread.id(), thread.affinity(), thread.urgency(), donor, why, cx.now());
        self.set_alarm(cx);
    }

    fn remove(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.ready.remove(thread.id());
        self.renewals.remove(thread.id());
        self.set_alarm(cx);
    }

    fn pick(&mut self, offer: &Offer<'_>, cx: &mut Cx<'_>) -> Option<Pick> {
        let (id, now) = (self.ready.pop(offer)?, cx.now());
        self.renewals.remove(id);
        self.set_alarm(cx);
        let payer = self.server(self.clients[id].payer);
        let client = &mut self.clients[id];
        client.funded_until = Some(payer.map_or(Time::NEVER, |payer| now + payer.left));
        Some(match payer {
            Some(payer) => {
                self.servers[payer.owner].users += 1;
                Pick::new(id).slice(payer.left.min(client.renewal - now))
            }
            None if client.renewal == Time::NEVER => Pick::new(id).slice_among_equals(SLICE),
            None => Pick::new(id).slice(SLICE.min(client.renewal - now)),
        })
    }

    fn peek(&self, offer: &Offer<'_>) -> Option<ThreadId> {
        self.ready.peek(offer)
    }

    fn preempts(&self, ready: Thread<'_>, running: Thread<'_>, at: Time) -> bool {
        self.order_at(ready, at).outranks(self.order_at(running, at))
    }

    fn is_timed(&self) -> bool {
        true
    }

    fn ran(&mut self, thread: Thread<'_>, run: &Run, cx: &mut Cx<'_>) {
        let payer = self.clients.remove(thread.id()).and_then(|client| client.payer);
        if let Some(payer) = self.server(payer) {
            // It outlasts its slice only while nobody else wants the processor, and that is free.
            let left = payer.left.saturating_sub(run.duration());
            self.servers[payer.owner] = Server { left, users: payer.users - 1, ..payer };
        }
        if self.backlog.go_on(self.next_due(), cx.now()) {
            self.renew_some(cx.now());
            self.set_alarm(cx);
        }
    }

    fn alarm(&mut self, cx: &mut Cx<'_>) {
        self.renew_some(cx.now());
        self.backlog.note_alarm(self.next_due(), cx.now());
        self.set_alarm(cx);
    }

    fn exited(&mut self, thread: Thread<'_>, cx: &mut Cx<'_>) {
        self.clients.remove(thread.id());
        if let Some(server) = self.servers.remove(thread.id()) {
            self.bandwidth_account.release(server, cx.now());
        }
        self.bandwidth_account.forget_evened_out(cx.now());
    }
}

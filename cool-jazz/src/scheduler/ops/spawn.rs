//! How threads begin. Each is created with a join handle, which the caller owns.

use std::sync::Arc;

use sched_policies::{Constraint, Profile, Refusal, ThreadId, Why};

use crate::error::StartError;
use crate::mailbox_rules::Late;
use crate::scheduler::Scheduler;
use crate::scheduler::deferred::Deferred;
use crate::scheduler::ids::{ActivationId, InputId, MAX_THREADS, StoreId};
use crate::scheduler::mailbox::{InputConfig, MailboxConfig};
use crate::scheduler::threads::{BoxedBody, TcbState};

pub(crate) struct NewThread {
    /// The thread whose step creates it.
    pub(crate) parent: Option<ThreadId>,
    pub(crate) name: Option<Arc<str>>,
    pub(crate) profile: Profile,
    pub(crate) attrs: ThreadAttrs,
}

/// What a thread is given besides its profile.
#[derive(Clone, Copy)]
pub(crate) struct ThreadAttrs {
    /// A bit for each processor that it may use. None means all.
    pub(crate) affinity: u64,
    pub(crate) is_preemptible: bool,
}

impl ThreadAttrs {
    pub(crate) const DEFAULT: ThreadAttrs = ThreadAttrs { affinity: 0, is_preemptible: true };
}

/// Why a thread was not created. Making an error of it allocates, and so comes after the unlock.
#[derive(Debug)]
pub(crate) enum Rejection {
    ShutDown,
    Full,
    Refused(Option<Arc<str>>, Refusal),
}

impl Rejection {
    #[cold]
    pub(crate) fn into_error(self) -> StartError {
        match self {
            Rejection::ShutDown => StartError::shut_down(),
            Rejection::Full => {
                StartError::invalid(format!("a runtime holds {MAX_THREADS} threads"))
            }
            Rejection::Refused(name, refusal) => StartError::refused(name.as_deref(), refusal),
        }
    }
}

impl Scheduler {
    /// Creates and starts a task, which runs as if it were handling a message with `constraint`.
    #[inline]
    pub(crate) fn spawn_task(
        &mut self,
        new: NewThread,
        constraint: Option<(Constraint, Late)>,
        body: BoxedBody,
    ) -> Result<ThreadId, Rejection> {
        let created = self.create(new);
        match created {
            Ok(id) => {
                constraint
                    .into_iter()
                    .for_each(|(it, late)| self.set_task_constraint(id, it, late));
                self.start(id, body, None);
            }
            Err(_) => self.drop_later((constraint, body)),
        }
        created
    }

    /// Creates a thread with a mailbox for messages of type `M`, to be [started](Scheduler::start)
    /// later. It also gives its main input.
    pub(crate) fn create_thread<M: Send + 'static>(
        &mut self,
        new: NewThread,
        mailbox: MailboxConfig,
        main: InputConfig,
    ) -> Result<(ThreadId, (InputId, StoreId)), Rejection> {
        match self.create(new) {
            Ok(id) => Ok((id, self.open_mailbox::<M>(id, mailbox, main))),
            Err(rejection) => {
                self.drop_later(mailbox);
                Err(rejection)
            }
        }
    }

    /// Creates a thread that takes after `parent` in everything, to be [started](Scheduler::start) later.
    /// It also gives its name, which is `name` if the parent has none.
    pub(crate) fn create_section(
        &mut self,
        parent: Option<ThreadId>,
        name: &Arc<str>,
    ) -> Result<(ThreadId, Arc<str>), Rejection> {
        let (mut profile, mut attrs, mut constraint) =
            (Profile::DEFAULT, ThreadAttrs::DEFAULT, Constraint::NONE);
        let name = parent.and_then(|it| self.name_of(it)).unwrap_or_else(|| name.clone());
        if let Some(parent) = parent {
            let tcb = &self.threads[parent];
            profile.set_priority(tcb.record.profile.priority());
            profile.set_weight(tcb.record.profile.weight());
            attrs =
                ThreadAttrs { affinity: tcb.record.affinity, is_preemptible: tcb.is_preemptible };
            self.inherit(&mut constraint, parent, None);
        }
        let id = self.create(NewThread { parent, name: Some(name.clone()), profile, attrs })?;
        self.set_task_constraint(id, constraint, Late::Keep);
        Ok((id, name))
    }

    #[inline]
    pub(crate) fn start(&mut self, id: ThreadId, body: BoxedBody, home: Option<ActivationId>) {
        let tcb = &mut self.threads[id];
        if tcb.state == TcbState::Unstarted && !self.is_shut_down {
            tcb.body = Some(body);
            home.into_iter().for_each(|home| self.assign_home(id, home));
            self.trace_start(id);
            self.update_urgency(id);
            self.make_ready(id, Why::Woken);
        } else {
            self.deferred.push(Deferred::DropBody(body, None));
        }
    }

    #[inline]
    fn create(&mut self, new: NewThread) -> Result<ThreadId, Rejection> {
        if self.is_shut_down || self.threads.is_full() {
            self.drop_later(new);
            return Err(if self.is_shut_down { Rejection::ShutDown } else { Rejection::Full });
        }
        let id = self.threads.insert(new.name, new.profile);
        let tcb = &mut self.threads[id];
        tcb.is_preemptible = new.attrs.is_preemptible && self.is_preemptive;
        tcb.record.affinity = new.attrs.affinity;
        if let Err(refusal) = self.run_queue.admit(&self.threads, (id, new.parent), self.now) {
            let name = self.threads[id].name.take();
            self.free_thread(id);
            return Err(Rejection::Refused(name, refusal));
        }
        Ok(id)
    }

    fn set_task_constraint(&mut self, id: ThreadId, constraint: Constraint, late: Late) {
        let current = self.mailboxes.new_current(id, constraint);
        self.rank(current);
        (self.threads[id].current_message, self.threads[id].mailbox.late) = (Some(current), late);
        self.watch_deadline(current);
    }
}

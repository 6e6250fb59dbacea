//! The queues that a stage's output is connected to. Those of a tee change while it runs.

use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::clock::{Epoch, nanos};
use crate::graph::Node;
use crate::group::{Group, Tap};
use crate::link::{Content, Link};

const NOT_ENDED: Epoch = Epoch::MAX;

pub(crate) struct Outlet<T> {
    pub(crate) node: Arc<Node>,
    pub(crate) group: Arc<Group>,
    /// A tee has this.
    pub(crate) copy: OnceLock<fn(&T) -> T>,
    connections: Mutex<Vec<Connection<T>>>,
    has_changed: AtomicBool,
    /// A tee's epoch, and the nanosecond after the latest timestamp that it has begun to send, and has sent.
    epoch: AtomicU32,
    sending: AtomicU64,
    sent: AtomicU64,
    ended_in: AtomicU32,
    is_disconnected: AtomicBool,
}

pub(super) struct Connection<T> {
    pub(super) link: Arc<Link<T>>,
    from: (Epoch, Duration),
    until: Option<(Epoch, Duration)>,
}

struct Branch<T> {
    outlet: Arc<Outlet<T>>,
    link: Arc<Link<T>>,
}

impl<T> Outlet<T> {
    pub(crate) fn new(node: &Arc<Node>, group: &Arc<Group>) -> Arc<Outlet<T>> {
        Arc::new(Outlet {
            node: node.clone(),
            group: group.clone(),
            copy: OnceLock::new(),
            connections: Mutex::default(),
            has_changed: false.into(),
            epoch: 0.into(),
            sending: 0.into(),
            sent: 0.into(),
            ended_in: NOT_ENDED.into(),
            is_disconnected: false.into(),
        })
    }

    pub(super) fn is_unused(&self) -> bool {
        self.connections.lock().is_empty()
    }

    /// Brings `connections` up to date. `time` is `None` for the end of the stream.
    pub(super) fn before_sending(
        &self,
        epoch: Epoch,
        time: Option<Duration>,
        connections: &mut Vec<Connection<T>>,
    ) {
        // Either a rewiring sees this, or this sees the rewiring.
        if self.copy.get().is_some() {
            if self.epoch.load(SeqCst) != epoch {
                [&self.sending, &self.sent].into_iter().for_each(|it| it.store(0, SeqCst));
                self.epoch.store(epoch, SeqCst);
            }
            match time {
                Some(time) => {
                    let last = Duration::from_nanos(self.sending.load(SeqCst));
                    if self.group.clock.is_plausible(time, last) {
                        self.sending.fetch_max(nanos(time) + 1, SeqCst);
                    }
                }
                None => self.ended_in.store(epoch, SeqCst),
            }
        }
        if self.has_changed.load(SeqCst) {
            let _rewiring = self.group.rewiring.lock();
            self.has_changed.store(false, SeqCst);
            connections.clone_from(&self.connections.lock());
        }
    }

    pub(super) fn after_sending(&self) {
        self.sent.store(self.sending.load(SeqCst), SeqCst);
    }

    /// Its stage has gone.
    pub(super) fn disconnect(&self) {
        self.is_disconnected.store(true, SeqCst);
        drop(std::mem::take(&mut *self.connections.lock()));
    }

    fn change(&self, change: impl FnOnce(&mut Vec<Connection<T>>)) {
        change(&mut self.connections.lock());
        self.has_changed.store(true, SeqCst);
    }

    fn has_ended(&self, epoch: Epoch) -> bool {
        self.ended_in.load(SeqCst) == epoch || self.is_disconnected.load(SeqCst)
    }
}

impl<T: Send + 'static> Outlet<T> {
    /// If it is already running, the link carries nothing until `group` starts.
    pub(crate) fn connect(self: &Arc<Self>, link: Link<T>, group: &Arc<Group>) {
        let link = Arc::new(link);
        if Arc::ptr_eq(group, &self.group) {
            self.change(|all| {
                all.push(Connection { link, from: (0, Duration::ZERO), until: None })
            });
        } else {
            group.add_tap(Arc::new(Branch { outlet: self.clone(), link }));
            self.group.add_dependent(group);
        }
    }
}

impl<T> Connection<T> {
    pub(super) fn admits(&self, epoch: Epoch, time: Duration) -> bool {
        (epoch, time) >= self.from && self.until.is_none_or(|until| (epoch, time) < until)
    }
}

impl<T> Clone for Connection<T> {
    fn clone(&self) -> Connection<T> {
        Connection { link: self.link.clone(), ..*self }
    }
}

impl<T: Send + 'static> Tap for Branch<T> {
    fn hold(&self, epoch: Epoch) -> Duration {
        self.outlet.has_changed.store(true, SeqCst);
        let is_present = self.outlet.epoch.load(SeqCst) == epoch;
        Duration::from_nanos(if is_present { self.outlet.sending.load(SeqCst) } else { 0 })
    }

    fn open(self: Arc<Self>, epoch: Epoch, time: Duration) {
        let link = self.link.clone();
        self.outlet.change(|all| all.push(Connection { link, from: (epoch, time), until: None }));
        if self.outlet.has_ended(epoch) {
            // It fails only if the runtime has shut down, and then so has the branch.
            let runtime = self.outlet.group.clock.runtime().clone();
            let _ = runtime.task("end").spawn(async move { self.send_end(epoch).await });
        }
    }

    fn close(&self, epoch: Epoch, time: Duration) {
        self.outlet.change(|all| {
            let own = all.iter_mut().find(|it| Arc::ptr_eq(&it.link, &self.link));
            own.into_iter().for_each(|it| it.until = Some((epoch, time)));
        });
    }

    fn has_passed(&self, epoch: Epoch, time: Duration) -> bool {
        let is_present = self.outlet.epoch.load(SeqCst) == epoch;
        let sent = if is_present { self.outlet.sent.load(SeqCst) } else { 0 };
        sent >= nanos(time)
            || (self.outlet.has_ended(epoch) && sent == self.outlet.sending.load(SeqCst))
    }

    fn is_sending(&self) -> bool {
        self.link.queue.is_awaited()
    }

    fn send_end(&self, epoch: Epoch) -> BoxFuture<'_, ()> {
        Box::pin(self.link.send(&self.outlet.node, &self.outlet.group.clock, epoch, Content::End))
    }

    fn remove(&self) {
        self.outlet.change(|all| all.retain(|it| !Arc::ptr_eq(&it.link, &self.link)));
        self.link.queue.remove();
    }
}

use std::any::Any;
use std::sync::{Arc, Weak};

use crate::domain::Shared;
use crate::domain::dropped_ports::AnyPortInner;
use crate::mailbox::Arrival;
use crate::scheduler::{InputId, StoreId};

pub(crate) type Admit<M> = Box<dyn Fn(&M, &Arrival<'_>) -> bool + Send + Sync>;

/// Turns a message into the thread's own type, and lends that to the callback in an `Option`.
pub(super) type Convert<M> = Arc<dyn Fn(M, &mut dyn FnMut(&mut dyn Any)) + Send + Sync>;

/// What all clones of a port share. Dropping it closes the input.
pub(crate) struct PortInner<M> {
    pub(super) shared: Arc<Shared>,
    pub(super) input: InputId,
    /// That of its mailbox, whose type is `M` unless the ingress converts.
    pub(super) store: StoreId,
    /// For a port's destructor, which does not know that `M` is `'static`.
    pub(super) downgrade: fn(&Arc<PortInner<M>>) -> Weak<dyn AnyPortInner>,
    /// Its function types also make ports invariant in `M`.
    pub(super) ingress: Option<Box<Ingress<M>>>,
}

/// The user code that a message passes on its way in, outside the scheduler's lock.
pub(super) struct Ingress<M> {
    pub(super) admit: Option<Admit<M>>,
    pub(super) convert: Option<Convert<M>>,
}

impl<M: 'static> PortInner<M> {
    /// The main input of a thread, which the caller has just opened.
    pub(crate) fn main(
        shared: Arc<Shared>,
        (input, store): (InputId, StoreId),
        admit: Option<Admit<M>>,
    ) -> PortInner<M> {
        let ingress = admit.map(|admit| Box::new(Ingress { admit: Some(admit), convert: None }));
        PortInner::new(shared, (input, store), ingress)
    }

    pub(super) fn new(
        shared: Arc<Shared>,
        (input, store): (InputId, StoreId),
        ingress: Option<Box<Ingress<M>>>,
    ) -> PortInner<M> {
        PortInner {
            shared,
            input,
            store,
            downgrade: |it| Arc::downgrade(it) as Weak<PortInner<M>>,
            ingress,
        }
    }

    pub(super) fn convert(&self) -> Option<&Convert<M>> {
        self.ingress.as_ref()?.convert.as_ref()
    }

    pub(super) fn converter(&self) -> Convert<M> {
        let unchanged =
            || -> Convert<M> { Arc::new(|message, deliver| deliver(&mut Some(message))) };
        self.convert().cloned().unwrap_or_else(unchanged)
    }
}

impl<M: 'static> AnyPortInner for PortInner<M> {
    fn input(&self) -> (&Arc<Shared>, InputId) {
        (&self.shared, self.input)
    }
}

impl<M> Drop for PortInner<M> {
    fn drop(&mut self) {
        self.shared.lock().drop_port(self.input);
    }
}

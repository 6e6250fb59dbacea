use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::builder::{Builder, CAPACITY, Settings};
use crate::link::Loss;
use crate::output::Outlet;
use crate::track::Track;

/// Gives a copy of each item to each of its branches. It is no thread of its own.
///
/// Keep it, or a clone, to add a branch while the pipeline [runs](crate::Run::attach).
pub struct Tee<T> {
    builder: Arc<Builder>,
    outlet: Arc<Outlet<T>>,
    settings: Settings,
}

impl<T: Clone + Send + 'static> Track<T> {
    /// Lets any number of branches go on from here. Put large values in an `Arc` first.
    pub fn tee(self) -> Tee<T> {
        let (builder, outlet, settings, _) = self.with_queue().into_parts();
        outlet.copy.get_or_init(|| T::clone);
        outlet.node.is_connected.store(true, Relaxed);
        Tee { builder, outlet, settings: Settings { capacity: CAPACITY, ..settings } }
    }
}

impl<T: Send + 'static> Tee<T> {
    /// Begins a branch, whose first queue has the rule `loss`.
    pub fn branch(&self, loss: Loss) -> Track<T> {
        Track::new(&self.builder, self.outlet.clone(), self.settings).loss(loss)
    }
}

impl<T> Clone for Tee<T> {
    fn clone(&self) -> Tee<T> {
        Tee { builder: self.builder.clone(), outlet: self.outlet.clone(), ..*self }
    }
}

impl<T> fmt::Debug for Tee<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tee").field(&self.outlet.node.name).finish()
    }
}

//! What the tracks of one pipeline share while stages are added to it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use cool_jazz::thread::ThreadBuilder;
use parking_lot::Mutex;

use crate::clock::Clock;
use crate::error::Error;
use crate::graph::{Node, Role};
use crate::group::Group;

pub(crate) struct Builder {
    pub(crate) main: Arc<Group>,
    pub(crate) defaults: Settings,
    /// The group that new stages belong to.
    building: Mutex<Option<Arc<Group>>>,
    /// The attached branches that run, or whose failure nobody has heard of.
    pub(crate) branches: Mutex<Vec<Arc<Group>>>,
}

/// What a track passes on from stage to stage.
#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) priority: i32,
    pub(crate) weight: u32,
    pub(crate) latency: Duration,
    pub(crate) capacity: usize,
}

/// Enough to keep two stages busy, and little memory even for large pictures.
pub(crate) const CAPACITY: usize = 8;

impl Builder {
    pub(crate) fn new(clock: Clock, latency: Duration) -> Arc<Builder> {
        let main = Group::new(clock);
        let defaults = Settings { priority: 0, weight: 1, latency, capacity: CAPACITY };
        Arc::new(Builder {
            building: Some(main.clone()).into(),
            main,
            defaults,
            branches: Mutex::default(),
        })
    }

    pub(crate) fn set_building(&self, group: Option<Arc<Group>>) {
        *self.building.lock() = group;
    }

    pub(crate) fn building(&self) -> Arc<Group> {
        let group = self.building.lock().clone();
        group.unwrap_or_else(|| {
            let cause = "stages can be added to a running pipeline only inside `Run::attach`";
            self.main.fail(Error::new(None, cause));
            self.main.clone()
        })
    }

    pub(crate) fn node(
        &self,
        name: &str,
        role: Role,
        settings: Settings,
    ) -> (Arc<Node>, Arc<Group>) {
        let node = Arc::new(Node::new(name, role, settings.latency));
        if let Role::Stage { .. } = role {
            node.raise_urgency(settings.priority, settings.weight);
        }
        (node, self.building())
    }

    pub(crate) fn thread<M: Send + 'static>(&self, node: &Node) -> ThreadBuilder<M> {
        let thread = self.main.clock.runtime().thread(&*node.name);
        thread.priority(node.priority.load(Relaxed)).weight(node.weight.load(Relaxed))
    }

    pub(crate) fn groups(&self) -> Vec<Arc<Group>> {
        [self.main.clone()].into_iter().chain(self.branches.lock().clone()).collect()
    }
}

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use parking_lot::Mutex;

use crate::builder::Builder;
use crate::clock::Clock;
use crate::error::Error;
use crate::graph::{Node, Role, Signal};
use crate::group::Group;
use crate::stats::Stats;

/// Pauses, seeks and stops a pipeline, from anywhere.
#[derive(Clone)]
pub struct Control {
    builder: Arc<Builder>,
    /// Starts, seeks and stops take turns.
    pub(crate) turn: Arc<Mutex<()>>,
}

impl Control {
    pub(crate) fn new(builder: Arc<Builder>) -> Control {
        Control { builder, turn: Arc::default() }
    }

    pub(crate) fn builder(&self) -> &Arc<Builder> {
        &self.builder
    }

    pub(crate) fn start(&self) -> Result<(), Error> {
        let _turn = self.turn.lock();
        self.builder.set_building(None);
        self.clock().begin(0, self.clock().start(), ids_of_living(self.seekable_sources()));
        self.builder.main.start()?;
        if self.clock().end().is_some() {
            self.builder.main.signal(Signal::Stop);
        }
        Ok(())
    }

    /// The pipeline's clock.
    pub fn clock(&self) -> &Clock {
        &self.builder.main.clock
    }

    /// The timestamp that the sinks are presenting, as for a progress bar or a relative seek. It is the
    /// clock's position less the pipeline's latency, and never before the place of the last seek.
    pub fn position(&self) -> Duration {
        let (clock, latency) = (self.clock(), self.builder.defaults.latency);
        clock.position().saturating_sub(latency).max(clock.start())
    }

    /// Stops the clock, and with it the stored sources and the paced stages.
    pub fn pause(&self) {
        self.clock().set_paused(true);
    }

    /// Goes on after a pause.
    pub fn resume(&self) {
        self.clock().set_paused(false);
    }

    /// Discards every item that is under way, resets the stages, and has the sources go on from `to`.
    /// A pause lasts through it. Before the start it says where to begin, and after a stop or the end it
    /// does nothing.
    ///
    /// # Errors
    /// If a source is [sequential](crate::Access::Sequential), or none is seekable. Nothing has then changed.
    pub fn seek(&self, to: Duration) -> Result<(), Error> {
        let _turn = self.turn.lock();
        let (clock, main) = (self.clock(), &self.builder.main);
        let groups = Vec::from_iter(self.builder.groups().into_iter().filter(|it| !it.is_over()));
        if clock.end().is_some() || main.is_over() {
            return Ok(());
        }
        let mut nodes = groups.iter().flat_map(|group| group.nodes());
        if let Some(node) =
            nodes.find(|it| matches!(it.role, Role::Source { can_seek: false, is_live: false }))
        {
            return Err(Error::new(Some(&node.name), "it cannot seek"));
        }
        let sources = self.seekable_sources();
        if sources.is_empty() {
            return Err(Error::new(None, "the pipeline has no source that can seek"));
        }
        main.unless_closing(|is_running| {
            clock.begin(clock.epoch() + u32::from(is_running), to, ids_of_living(sources))
        });
        groups.iter().for_each(|group| group.signal(Signal::Seek(clock.epoch())));
        Ok(())
    }

    /// Ends the stream at the sources. What they have sent is played out, and the stages finish as usual.
    pub fn stop(&self) {
        let _turn = self.turn.lock();
        self.builder.groups().iter().for_each(|group| group.signal(Signal::Stop));
        self.clock().stop();
    }

    /// Terminates every stage at its next await, without letting it finish. The result is an error.
    pub fn abort(&self) {
        let groups = self.builder.groups().into_iter().filter(|group| !group.is_over());
        groups.for_each(|group| group.fail(Error::new(None, "the pipeline was aborted")));
    }

    /// Whether it has been stopped or aborted, or has failed. A source that waits in a library's call,
    /// where it cannot be dropped, asks this to break that off. One in an attached branch asks
    /// [`Feed::ending`](crate::Feed::ending).
    pub fn is_ending(&self) -> bool {
        self.clock().end().is_some() || self.builder.main.failure().is_some()
    }

    /// What its stages have done so far, those of the attached branches included.
    pub fn stats(&self) -> Stats {
        let is_main = |group: &Arc<Group>| Arc::ptr_eq(group, &self.builder.main);
        let groups = self.builder.groups().into_iter().filter(|it| is_main(it) || !it.is_over());
        Stats::of(&Vec::from_iter(groups.flat_map(|group| group.nodes())), self.clock().now())
    }

    fn seekable_sources(&self) -> Vec<Arc<Node>> {
        let groups = self.builder.groups().into_iter().filter(|group| !group.is_over());
        let nodes = groups.flat_map(|group| group.nodes());
        nodes.filter(|it| matches!(it.role, Role::Source { can_seek: true, .. })).collect()
    }
}

/// It is lazy, so that the clock asks while no source can report its end.
fn ids_of_living(sources: Vec<Arc<Node>>) -> impl Iterator<Item = usize> {
    sources.into_iter().filter(|node| !node.is_gone.load(SeqCst)).map(|node| node.id)
}

impl fmt::Debug for Control {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Control").finish_non_exhaustive()
    }
}

//! A pipeline that is being built.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use cool_jazz::{Handle, Port, StartError};
use futures::{Stream, StreamExt, stream};

use crate::builder::Builder;
use crate::clock::Clock;
use crate::control::Control;
use crate::error::Error;
use crate::feed::{Access, Feed, Signals};
use crate::graph::{Node, Role, Signal};
use crate::group::Group;
use crate::item::Item;
use crate::join::Inputs;
use crate::output::Outlet;
use crate::source::{FromPort, FromSource, FromStream, Source};
use crate::track::Track;

/// A pipeline that is being built. Nothing runs until it is [started](Pipeline::start).
pub struct Pipeline {
    control: Control,
    /// Its stages are dropped with it.
    pub(crate) is_unstarted: bool,
}

impl Pipeline {
    /// A pipeline in real time, whose sinks should have finished with each item `latency` after its timestamp.
    pub fn new(runtime: &Handle, latency: Duration) -> Pipeline {
        let builder = Builder::new(Clock::new(runtime.clone(), false), latency);
        Pipeline { control: Control::new(builder), is_unstarted: true }
    }

    /// A pipeline that runs as fast as it can. It has no deadlines, is not paced, and drops nothing.
    pub fn offline(runtime: &Handle) -> Pipeline {
        let builder = Builder::new(Clock::new(runtime.clone(), true), Duration::ZERO);
        Pipeline { control: Control::new(builder), is_unstarted: true }
    }

    pub(crate) fn attaching(control: Control) -> Pipeline {
        Pipeline { control, is_unstarted: false }
    }

    /// Its controls, which its own stages may keep.
    pub fn control(&self) -> Control {
        self.control.clone()
    }

    /// Adds `source`, as a thread called `name`.
    pub fn source<S: Source>(&self, name: &str, source: S) -> Track<S::Out> {
        self.tracks(name, 1, source).remove(0)
    }

    /// Adds a source of `count` tracks, such as a demuxer, which sends with [`Feed::send_on`].
    ///
    /// It reads on while any track is behind the clock. So in real time the first queue of each holds 10 s.
    /// Call [`end`](Track::end) on a track that is not wanted.
    pub fn tracks<S: Source>(&self, name: &str, count: usize, source: S) -> Vec<Track<S::Out>> {
        let (builder, access, signals) =
            (self.builder(), source.access(), Arc::new(Signals::default()));
        let (node, group) = self.source_node(name, access);
        let outlets = Vec::from_iter((0..count).map(|_| Outlet::new(&node, &group)));
        let track = |outlet: &Arc<Outlet<S::Out>>| match Track::new(
            builder,
            outlet.clone(),
            builder.defaults,
        ) {
            track if count > 1 && !group.clock.is_offline() => track.read_ahead(),
            track => track,
        };
        let (tracks, raised) = (outlets.iter().map(track).collect(), signals.clone());
        node.on_signal.get_or_init(|| Box::new(move |signal| raised.raise(signal)));
        let builder = builder.clone();
        group.add(&node, move |member| {
            let (node, clock) = (member.node.clone(), member.clock().clone());
            let from = if member.is_attached() { clock.position() } else { clock.start() };
            let thread = builder.thread(&node).prepare()?;
            let _ = thread
                .port()
                .send((clock.epoch(), from))
                .inherit_nothing()
                .deadline(clock.deadline(from, node.latency()))
                .try_now();
            let feed = Feed::new(outlets, access, signals, member);
            Ok(thread.spawn(FromSource(Some((source, access, feed)))).control())
        });
        tracks
    }

    /// Adds a [sequential](Access::Sequential) source of `items`.
    pub fn iter<T, I>(&self, name: &str, items: I) -> Track<T>
    where
        T: Send + 'static,
        I: IntoIterator<Item = Item<T>, IntoIter: Send + 'static>,
    {
        self.stream(name, stream::iter(items))
    }

    /// Adds a [sequential](Access::Sequential) source of the items of a stream.
    pub fn stream<T: Send + 'static>(
        &self,
        name: &str,
        items: impl Stream<Item = Item<T>> + Send + 'static,
    ) -> Track<T> {
        self.source(name, FromStream(Some(items), Access::Sequential))
    }

    /// Adds a [live](Access::Live) source of the values of a stream, each stamped as it comes.
    pub fn live<T: Send + 'static>(
        &self,
        name: &str,
        values: impl Stream<Item = T> + Send + 'static,
    ) -> Track<T> {
        let clock = self.control.clock().clone();
        let items = values.map(move |value| Item::new(clock.position(), value));
        self.source(name, FromStream(Some(items), Access::Live))
    }

    /// Adds a [live](Access::Live) source of what is sent to a port, from a handler, a callback or any kernel
    /// thread. Its stream ends when the last clone of the port has been dropped.
    ///
    /// # Errors
    /// If the runtime has shut down.
    pub fn port<T: Send + 'static>(
        &self,
        name: &str,
    ) -> Result<(Port<Item<T>>, Track<T>), StartError> {
        let (builder, signals) = (self.builder(), Arc::new(Signals::default()));
        let thread = self.control.clock().runtime().thread(name).prepare()?;
        let port = thread.port().input(Some).open()?;
        let (node, group) = self.source_node(name, Access::Live);
        let outlet = Outlet::new(&node, &group);
        let track = Track::new(builder, outlet.clone(), builder.defaults);
        let (weak, raised) = (port.downgrade(), signals.clone());
        node.on_signal.get_or_init(|| {
            Box::new(move |signal| match signal {
                // What has been accepted is still sent on.
                Signal::Stop => weak.upgrade().iter().for_each(Port::close),
                _ => raised.raise(signal),
            })
        });
        group.add(&node, |member| {
            let deadline =
                member.clock().deadline(member.clock().position(), member.node.latency());
            let _ = thread.port().send(None).inherit_nothing().deadline(deadline).try_now();
            Ok(thread
                .spawn(FromPort(Feed::new(vec![outlet], Access::Live, signals, member)))
                .control())
        });
        Ok((port, track))
    }

    /// Adds a stage that interleaves any number of tracks in the order of their timestamps, as a muxer needs.
    ///
    /// It loses nothing. It waits for an input as a [join](Track::join) does, and an item that comes
    /// after it has given up is sent on at once.
    pub fn merge<T: Send + 'static>(&self, name: &str) -> (Inputs<T>, Track<T>) {
        Inputs::merge(self.builder(), name, self.builder().defaults)
    }

    /// Adds a stage that gathers the items with the same timestamp from any number of tracks, as a mixer
    /// needs. They are in the order of the inputs. See [`Track::join`] for when it goes on without some.
    pub fn join<T: Send + 'static>(&self, name: &str) -> (Inputs<T>, Track<Vec<T>>) {
        Inputs::join(self.builder(), name, self.builder().defaults)
    }

    fn builder(&self) -> &Arc<Builder> {
        self.control.builder()
    }

    fn source_node(&self, name: &str, access: Access) -> (Arc<Node>, Arc<Group>) {
        let role =
            Role::Source { can_seek: access == Access::Seekable, is_live: access == Access::Live };
        self.builder().node(name, role, self.builder().defaults)
    }
}

impl Drop for Pipeline {
    fn drop(&mut self) {
        if self.is_unstarted {
            self.builder()
                .main
                .fail(Error::new(None, "the pipeline was dropped before it started"));
        }
    }
}

impl fmt::Debug for Pipeline {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pipeline").finish_non_exhaustive()
    }
}

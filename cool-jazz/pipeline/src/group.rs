//! Stages that start, end and fail together: a pipeline's own, or those of an attached branch.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use cool_jazz::StartError;
use cool_jazz::sync::watch;
use cool_jazz::thread::Control;
use futures::future::BoxFuture;
use parking_lot::Mutex;

use crate::clock::{Clock, Epoch};
use crate::error::Error;
use crate::graph::{Node, Role, Signal};

pub(crate) struct Group {
    pub(crate) clock: Clock,
    /// One for the pipeline. While it is held, no tee that has been told of a change sends.
    pub(crate) rewiring: Arc<Mutex<()>>,
    is_attached: bool,
    state: Mutex<State>,
    changes: (watch::Sender<()>, watch::Receiver<()>),
}

type Spawn = Box<dyn FnOnce() -> Result<Control, StartError> + Send>;

#[derive(Default)]
struct State {
    phase: Phase,
    nodes: Vec<Arc<Node>>,
    unstarted: Vec<(Arc<Node>, Spawn)>,
    taps: Vec<Arc<dyn Tap>>,
    /// The groups that cannot outlast it.
    dependents: Vec<Weak<Group>>,
    /// How many of its stages have reached the end of the stream, and in which epoch.
    ended: (usize, Epoch),
    members: usize,
}

#[derive(Default)]
enum Phase {
    #[default]
    Building,
    Running,
    Closing,
    Failed(Error),
}

/// Where a group is fed from a tee of another's.
pub(crate) trait Tap: Send + Sync {
    /// Has the tee wait for the rewiring, and gives the earliest timestamp that it has not begun to send.
    fn hold(&self, epoch: Epoch) -> Duration;
    /// Lets in the items from `time` on.
    fn open(self: Arc<Self>, epoch: Epoch, time: Duration);
    /// Shuts out the items from `time` on.
    fn close(&self, epoch: Epoch, time: Duration);
    /// Whether the tee has sent all that comes before `time`.
    fn has_passed(&self, epoch: Epoch, time: Duration) -> bool;
    /// Whether an item is waiting for room in the branch.
    fn is_sending(&self) -> bool;
    fn send_end(&self, epoch: Epoch) -> BoxFuture<'_, ()>;
    fn remove(&self);
}

/// A stage's part in its group, which is over once all of these have been dropped.
pub(crate) struct Member {
    pub(crate) node: Arc<Node>,
    pub(crate) group: Arc<Group>,
}

impl Group {
    pub(crate) fn new(clock: Clock) -> Arc<Group> {
        let (rewiring, is_attached, state) = Default::default();
        Arc::new(Group { clock, rewiring, is_attached, state, changes: watch::channel(()) })
    }

    pub(crate) fn attached_to(main: &Group) -> Arc<Group> {
        let (clock, rewiring, state) =
            (main.clock.clone(), main.rewiring.clone(), Mutex::default());
        let group = Arc::new(Group {
            clock,
            rewiring,
            is_attached: true,
            state,
            changes: watch::channel(()),
        });
        main.add_dependent(&group);
        group
    }

    /// `spawn` is called when the group starts.
    pub(crate) fn add(
        self: &Arc<Group>,
        node: &Arc<Node>,
        spawn: impl FnOnce(Member) -> Result<Control, StartError> + Send + 'static,
    ) {
        let member = Member { node: node.clone(), group: self.clone() };
        let mut state = self.state.lock();
        state.members += 1;
        state.nodes.push(node.clone());
        // One that has failed would keep it, and so itself, for ever.
        if matches!(state.phase, Phase::Building) {
            state.unstarted.push((node.clone(), Box::new(move || spawn(member))));
        } else {
            drop(state);
        }
    }

    /// Fails if `node` could not be set up.
    pub(crate) fn check<T>(&self, node: &Node, outcome: Result<T, StartError>) -> Option<T> {
        outcome.map_err(|cause| self.fail(Error::new(Some(&node.name), cause))).ok()
    }

    pub(crate) fn add_tap(&self, tap: Arc<dyn Tap>) {
        self.state.lock().taps.push(tap);
    }

    pub(crate) fn add_dependent(&self, dependent: &Arc<Group>) {
        let mut state = self.state.lock();
        state.dependents.retain(|group| group.strong_count() > 0);
        state.dependents.push(Arc::downgrade(dependent));
        drop(state);
        self.failure().into_iter().for_each(|error| dependent.fail(error));
    }

    pub(crate) fn nodes(&self) -> Vec<Arc<Node>> {
        self.state.lock().nodes.clone()
    }

    pub(crate) fn taps(&self) -> Vec<Arc<dyn Tap>> {
        self.state.lock().taps.clone()
    }

    pub(crate) fn is_running(&self) -> bool {
        matches!(self.state.lock().phase, Phase::Running)
    }

    /// Calls `seek`, with whether it has started, unless it is too late for that.
    pub(crate) fn unless_closing(&self, seek: impl FnOnce(bool)) {
        match self.state.lock().phase {
            Phase::Building => seek(false),
            Phase::Running => seek(true),
            Phase::Closing | Phase::Failed(_) => {}
        }
    }

    pub(crate) fn failure(&self) -> Option<Error> {
        if let Phase::Failed(error) = &self.state.lock().phase { Some(error.clone()) } else { None }
    }

    /// Whether all its stages have been dropped.
    pub(crate) fn is_over(&self) -> bool {
        self.state.lock().members == 0
    }

    pub(crate) async fn over(&self) {
        let mut changes = self.changes.1.clone();
        while !self.is_over() {
            let _ = changes.changed().await;
        }
    }

    pub(crate) fn signal(&self, signal: Signal) {
        self.nodes().iter().for_each(|node| node.signal(signal));
    }

    pub(crate) fn start(&self) -> Result<(), Error> {
        if let Some(node) = self.nodes().iter().find(|node| !node.is_connected.load(Relaxed)) {
            let cause = "its output goes nowhere; give the track a sink, or call `end`";
            self.fail(Error::new(Some(&node.name), cause));
        }
        let mut state = self.state.lock();
        match &state.phase {
            Phase::Failed(error) => return Err(error.clone()),
            _ => state.phase = Phase::Running,
        }
        let unstarted = std::mem::take(&mut state.unstarted);
        drop(state);
        // Sources come last, so that a failure to start loses nothing of theirs.
        let (sources, stages): (Vec<_>, Vec<_>) =
            unstarted.into_iter().partition(|(node, _)| matches!(node.role, Role::Source { .. }));
        for (node, spawn) in stages.into_iter().chain(sources) {
            let thread = spawn().map_err(|cause| Error::new(Some(&node.name), cause));
            let thread = thread.inspect_err(|error| self.replace_failure(error))?;
            let thread = node.thread.get_or_init(|| thread);
            node.apply_urgency();
            if self.failure().is_some() {
                thread.terminate();
            }
        }
        self.rewire(|tap, epoch, time| tap.clone().open(epoch, time));
        Ok(())
    }

    /// Changes all its taps as of one timestamp, which none of their tees has reached. This gives that.
    pub(crate) fn rewire(
        &self,
        change: impl Fn(&Arc<dyn Tap>, Epoch, Duration),
    ) -> (Epoch, Duration) {
        let (taps, _rewiring) = (self.taps(), self.rewiring.lock());
        let epoch = self.clock.epoch();
        let time = taps.iter().map(|tap| tap.hold(epoch)).max().unwrap_or_default();
        taps.iter().for_each(|tap| change(tap, epoch, time));
        (epoch, time)
    }

    /// Terminates its stages. Only the first failure counts, since the rest follow from that.
    pub(crate) fn fail(&self, error: Error) {
        let mut state = self.state.lock();
        if matches!(state.phase, Phase::Failed(_)) {
            return;
        }
        state.phase = Phase::Failed(error.clone());
        let (nodes, dependents) = (state.nodes.clone(), std::mem::take(&mut state.dependents));
        let unstarted = std::mem::take(&mut state.unstarted);
        drop(state);
        let dependents = dependents.iter().filter_map(Weak::upgrade);
        dependents.filter(|it| !it.is_over()).for_each(|it| it.fail(error.clone()));
        drop(unstarted);
        nodes.iter().filter_map(|node| node.thread.get()).for_each(Control::terminate);
    }

    /// A stage that cannot start is dropped, which has passed for its termination.
    fn replace_failure(&self, error: &Error) {
        self.fail(error.clone());
        self.state.lock().phase = Phase::Failed(error.clone());
    }
}

impl Clone for Member {
    fn clone(&self) -> Member {
        self.group.state.lock().members += 1;
        Member { node: self.node.clone(), group: self.group.clone() }
    }
}

impl Member {
    pub(crate) fn clock(&self) -> &Clock {
        &self.group.clock
    }

    pub(crate) fn is_attached(&self) -> bool {
        self.group.is_attached
    }

    pub(crate) fn fail(&self, cause: impl Into<cool_jazz::Error>) {
        self.group.fail(Error::new(Some(&self.node.name), cause));
    }

    /// It has passed the end of the stream on. Once all have, no seek can bring more, and they close.
    pub(crate) fn note_end(&self, epoch: Epoch) {
        let mut state = self.group.state.lock();
        if epoch != self.clock().epoch() || !matches!(state.phase, Phase::Running) {
            return;
        }
        state.ended = (if state.ended.1 == epoch { state.ended.0 + 1 } else { 1 }, epoch);
        if state.ended.0 == state.nodes.len() {
            state.phase = Phase::Closing;
            drop(state);
            self.group.signal(Signal::Close);
        }
    }
}

impl Drop for Member {
    fn drop(&mut self) {
        if self.group.is_running() {
            self.fail("it was terminated, or its runtime has shut down");
        }
        let mut state = self.group.state.lock();
        state.members -= 1;
        if state.members == 0 {
            let taps = std::mem::take(&mut state.taps);
            drop(state);
            taps.iter().for_each(|tap| tap.remove());
            self.group.changes.0.send(());
        }
    }
}

//! How a thread learns that a stream has ended by a failure: a port that a failed thread lets go of
//! marks its mailbox.
//!
//! A panic or a `?` drops ports before the failure is known, which is at the end of the step. So a step
//! remembers the ports that it drops, and keeps open those inputs that would close meanwhile.

use std::cell::{Cell, RefCell};
use std::mem::ManuallyDrop;
use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::Duration;

use sched_policies::Time;

use super::Inlet;
use crate::critical::CriticalLock;
use crate::fate::Exit;
use crate::scheduler::{InputId, Stake};
use crate::section;
use crate::shared::{Address, Shared, Timer, current};

/// A step that goes on for this long after dropping a port was not failing.
const PATIENCE: Duration = Duration::from_millis(10);
/// The same for a section or a panic, which may have a whole stack of destructors to run.
const LONG_PATIENCE: Duration = Duration::from_millis(100);
/// How many of the other ports that it drops a step remembers.
const MOST_REMEMBERED: usize = 16;

thread_local! {
    static HAS_DROPPED: Cell<bool> = const { Cell::new(false) };
    /// It is empty between steps, and so needs no destructor.
    static DROPPED: ManuallyDrop<RefCell<Dropped>> = const { ManuallyDrop::new(RefCell::new(Dropped::NONE)) };
}

/// An [`Inlet`] of any type.
pub(super) trait AnyInlet: Send + Sync {
    fn input(&self) -> (&Arc<Shared>, InputId);
}

struct Dropped {
    /// Those that have other clones.
    shared: [Option<(Weak<dyn AnyInlet>, Stake)>; MOST_REMEMBERED],
    count: usize,
    open: Option<(Arc<KeptOpen>, Time, Timer)>,
}

struct KeptOpen {
    inputs: CriticalLock<Vec<(Arc<Shared>, InputId, Stake)>>,
    /// What they are marked with if the thread is still unwinding when the timer fires.
    panicking: Option<Arc<Exit>>,
}

impl<M: 'static> AnyInlet for Inlet<M> {
    fn input(&self) -> (&Arc<Shared>, InputId) {
        (&self.shared, self.input)
    }
}

/// A port is being dropped. `user` is the last thread that has used it, whose state may have been
/// handed to a joiner.
pub(super) fn note_drop<M>(inlet: &Arc<Inlet<M>>, user: Option<Address>) {
    let (shared, input, caller) = (&inlet.shared, inlet.input, current::turn());
    let stake = match Arc::strong_count(inlet) {
        1 => Stake::Last,
        _ if user.is_some() && user == caller => Stake::Used,
        _ => Stake::Held,
    };
    let is_panicking = std::thread::panicking();
    if let Some(user) = user.filter(|_| user != caller).and_then(|user| user.within(shared.tag)) {
        mark(shared, input, shared.failure_of(user, stake.max(Stake::Used)));
    }
    if caller.is_none() {
        mark(shared, input, is_panicking.then(|| Exit::of_panicking_kernel_thread().into()));
    } else if is_panicking || section::is_inside() {
        shared.lock().add_port(input);
        keep_open((shared.clone(), input, stake), LONG_PATIENCE);
    } else if stake != Stake::Last {
        remember((inlet.downgrade)(inlet), stake);
    } else if let Some(failure) = own_failure(stake) {
        mark(shared, input, Some(failure));
    } else if shared.lock().add_port_unless_awaited(input) {
        keep_open((shared.clone(), input, stake), PATIENCE);
    }
}

/// A port to `input` is about to be closed.
pub(super) fn note_close(shared: &Shared, input: InputId) {
    mark(shared, input, own_failure(Stake::Last));
}

/// The calling step ends, waits or goes on to other work, so it is known by now whether it has failed.
#[inline(always)]
pub(crate) fn release_ports() {
    if HAS_DROPPED.get() {
        release_dropped();
    }
}

#[inline(never)]
fn release_dropped() {
    // A destructor may send or wait.
    if std::thread::panicking() {
        return;
    }
    HAS_DROPPED.set(false);
    let take_shared = |it: &mut Dropped| {
        it.count = it.count.min(MOST_REMEMBERED).checked_sub(1)?;
        it.shared[it.count].take()
    };
    while let Some((inlet, stake)) = DROPPED.with(|it| take_shared(&mut it.borrow_mut())) {
        if let Some((failure, inlet)) =
            own_failure(stake).and_then(|it| Some((it, inlet.upgrade()?)))
        {
            mark(inlet.input().0, inlet.input().1, Some(failure));
        }
    }
    if let Some((open, ..)) = DROPPED.with(|it| it.borrow_mut().open.take()) {
        open.release(own_failure);
    }
}

impl Dropped {
    const NONE: Dropped =
        Dropped { shared: [const { None }; MOST_REMEMBERED], count: 0, open: None };
}

impl KeptOpen {
    fn release(&self, failure: impl Fn(Stake) -> Option<Arc<Exit>>) {
        for (shared, input, stake) in self.inputs.with(std::mem::take) {
            mark(&shared, input, failure(stake));
            shared.lock().drop_port(input);
        }
    }
}

impl Wake for KeptOpen {
    fn wake(self: Arc<Self>) {
        self.release(|_| self.panicking.clone());
    }
}

fn mark(shared: &Shared, input: InputId, failure: Option<Arc<Exit>>) {
    failure.into_iter().for_each(|failure| shared.note_upstream_failure(input, failure));
}

fn own_failure(stake: Stake) -> Option<Arc<Exit>> {
    current::with_thread(|shared, thread| shared.failure_of(thread, stake))?
}

fn remember(inlet: Weak<dyn AnyInlet>, stake: Stake) {
    HAS_DROPPED.set(true);
    DROPPED.with(|dropped| {
        let Dropped { shared, count, .. } = &mut *dropped.borrow_mut();
        shared[*count % MOST_REMEMBERED] = Some((inlet, stake));
        *count += 1;
    });
}

/// The caller has [added a port](crate::scheduler::Scheduler::add_port) to the input.
fn keep_open(input: (Arc<Shared>, InputId, Stake), patience: Duration) {
    HAS_DROPPED.set(true);
    let old = DROPPED.with(|it| it.borrow_mut().open.take());
    let mut inputs = old.as_ref().map(|it| it.0.inputs.with(std::mem::take)).unwrap_or_default();
    // A step that keeps dropping ports must not keep putting the first off.
    let until = old.filter(|_| !inputs.is_empty()).map(|(_, until, _)| until);
    inputs.push(input);
    let open = current::with_thread(|home, thread| {
        let unwinding = || Exit::of_unwinding(home.lock().name_of(thread)).into();
        let panicking = std::thread::panicking().then(unwinding);
        let open = Arc::new(KeptOpen { inputs: CriticalLock::new(inputs), panicking });
        let until = until.unwrap_or_else(|| home.now() + patience);
        let timer = Timer::start(home, until, &open.clone().into());
        (open, until, timer)
    });
    DROPPED.with(|it| it.borrow_mut().open = open);
}

//! How a thread learns that a stream has ended by a failure: a port that a failed thread lets go of
//! marks its mailbox.
//!
//! A panic or a `?` drops ports before the failure is known, which is at the end of the step. So a step
//! remembers the ports that it drops, and keeps open those inputs that would close meanwhile.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::mem::ManuallyDrop;
use std::sync::{Arc, Weak};
use std::task::Wake;
use std::time::Duration;

use sched_policies::Time;

use super::{CallbackTimer, Shared, ThreadAddress, current};
use crate::critical::CriticalLock;
use crate::exit_state::Exit;
use crate::scheduler::{InputId, PIECE, PortUse};

/// A step that goes on for this long after dropping a port was not failing.
const KEEP_OPEN: Duration = Duration::from_millis(10);
/// The same for a section or a panic, which may have a whole stack of destructors to run.
const KEEP_OPEN_LONG: Duration = Duration::from_millis(100);
/// The timer closes a piece of the inputs at a time, as nothing can preempt it, with this pause between.
const PAUSE: Duration = Duration::from_micros(100);
/// How many of the other ports that it drops a step remembers.
const MAX_REMEMBERED: usize = 16;

thread_local! {
    static HAS_DROPPED: Cell<bool> = const { Cell::new(false) };
    /// It is empty between steps, and so needs no destructor.
    static DROPPED: ManuallyDrop<RefCell<DroppedPorts>> = const { ManuallyDrop::new(RefCell::new(DroppedPorts::NONE)) };
}

/// What the clones of a port of any type share.
pub(crate) trait AnyPortInner: Send + Sync {
    fn input(&self) -> (&Arc<Shared>, InputId);
}

struct DroppedPorts {
    /// Those that have other clones.
    shared: [Option<(Weak<dyn AnyPortInner>, PortUse)>; MAX_REMEMBERED],
    count: usize,
    open: Option<(Arc<KeptOpen>, Time)>,
}

struct KeptOpen {
    inputs: CriticalLock<VecDeque<(Arc<Shared>, InputId, PortUse)>>,
    runtime: Weak<Shared>,
    timer: CriticalLock<Option<(Time, CallbackTimer)>>,
    /// What they are marked with if the thread is still unwinding when the timer fires.
    panicking: Option<Arc<Exit>>,
}

/// A port is being dropped. `user` is the last thread that has used it, whose state may have been
/// handed to a joiner.
pub(crate) fn note_drop(
    (shared, input): (&Arc<Shared>, InputId),
    is_last: bool,
    user: Option<ThreadAddress>,
    downgrade: impl FnOnce() -> Weak<dyn AnyPortInner>,
) {
    let caller = current::thread();
    let port_use = match is_last {
        true => PortUse::Last,
        _ if user.is_some() && user == caller => PortUse::Used,
        _ => PortUse::Held,
    };
    let is_panicking = std::thread::panicking();
    if let Some(user) = user.filter(|_| user != caller).and_then(|user| user.within(shared.tag)) {
        mark(shared, input, shared.failure_of(user, port_use.max(PortUse::Used)));
    }
    if caller.is_none() {
        mark(shared, input, is_panicking.then(|| Exit::of_panicking_kernel_thread().into()));
    } else if is_panicking || current::is_in_section() {
        shared.lock().add_port(input);
        keep_open((shared.clone(), input, port_use), KEEP_OPEN_LONG);
    } else if port_use != PortUse::Last {
        remember(downgrade(), port_use);
    } else if let Some(failure) = own_failure(port_use) {
        mark(shared, input, Some(failure));
    } else if shared.lock().add_port_unless_awaited(input) {
        keep_open((shared.clone(), input, port_use), KEEP_OPEN);
    }
}

/// A port to `input` is about to be closed.
pub(crate) fn note_close(shared: &Shared, input: InputId) {
    mark(shared, input, own_failure(PortUse::Last));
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
    let take_shared = |it: &mut DroppedPorts| {
        it.count = it.count.min(MAX_REMEMBERED).checked_sub(1)?;
        it.shared[it.count].take()
    };
    while let Some((inner, port_use)) = DROPPED.with(|it| take_shared(&mut it.borrow_mut())) {
        if let Some((failure, inner)) =
            own_failure(port_use).and_then(|it| Some((it, inner.upgrade()?)))
        {
            mark(inner.input().0, inner.input().1, Some(failure));
        }
    }
    if let Some((open, ..)) = DROPPED.with(|it| it.borrow_mut().open.take()) {
        release(open.take(), own_failure);
    }
}

impl DroppedPorts {
    const NONE: DroppedPorts =
        DroppedPorts { shared: [const { None }; MAX_REMEMBERED], count: 0, open: None };
}

impl KeptOpen {
    fn start_timer(self: &Arc<Self>, runtime: &Arc<Shared>, at: Time) {
        let timer = CallbackTimer::start(runtime, at, &self.clone().into());
        // It may have fired already, and the one that follows it must not be cancelled.
        drop(self.timer.with(|it| match it {
            Some((other, _)) if *other > at => Some((at, timer)),
            _ => it.replace((at, timer)),
        }));
        // The step may have taken the inputs meanwhile, and the timer would keep this alive.
        if self.inputs.with(|inputs| inputs.is_empty()) {
            self.timer.with(Option::take);
        }
    }

    /// Takes the inputs that are left, and cancels the timer.
    fn take(&self) -> VecDeque<(Arc<Shared>, InputId, PortUse)> {
        let inputs = self.inputs.with(std::mem::take);
        self.timer.with(Option::take);
        inputs
    }
}

impl Wake for KeptOpen {
    fn wake(self: Arc<Self>) {
        let piece = std::iter::from_fn(|| self.inputs.with(VecDeque::pop_front)).take(PIECE);
        release(piece, |_| self.panicking.clone());
        if let Some(runtime) = self.runtime.upgrade()
            && !self.inputs.with(|inputs| inputs.is_empty())
        {
            self.start_timer(&runtime, runtime.now() + PAUSE);
        }
    }
}

fn release(
    inputs: impl IntoIterator<Item = (Arc<Shared>, InputId, PortUse)>,
    failure: impl Fn(PortUse) -> Option<Arc<Exit>>,
) {
    for (shared, input, port_use) in inputs {
        mark(&shared, input, failure(port_use));
        shared.lock().drop_port(input);
    }
}

fn mark(shared: &Shared, input: InputId, failure: Option<Arc<Exit>>) {
    failure.into_iter().for_each(|failure| shared.note_upstream_failure(input, failure));
}

fn own_failure(port_use: PortUse) -> Option<Arc<Exit>> {
    current::with_thread(|shared, thread| shared.failure_of(thread, port_use))?
}

fn remember(inner: Weak<dyn AnyPortInner>, port_use: PortUse) {
    HAS_DROPPED.set(true);
    DROPPED.with(|dropped| {
        let DroppedPorts { shared, count, .. } = &mut *dropped.borrow_mut();
        shared[*count % MAX_REMEMBERED] = Some((inner, port_use));
        *count += 1;
    });
}

/// The caller has [added a port](crate::scheduler::Scheduler::add_port) to the input.
fn keep_open(input: (Arc<Shared>, InputId, PortUse), duration: Duration) {
    HAS_DROPPED.set(true);
    let old = DROPPED.with(|it| it.borrow_mut().open.take());
    let mut inputs = old.as_ref().map(|it| it.0.take()).unwrap_or_default();
    // A step that keeps dropping ports must not keep putting the first off.
    let until = old.filter(|_| !inputs.is_empty()).map(|(_, until)| until);
    inputs.push_back(input);
    let open = current::with_thread(|caller_runtime, thread| {
        let panicking = std::thread::panicking().then(|| {
            let name = caller_runtime.lock().name_of(thread);
            Exit::of_unwinding(name).into()
        });
        let open = Arc::new(KeptOpen {
            inputs: CriticalLock::new(inputs),
            runtime: Arc::downgrade(caller_runtime),
            timer: CriticalLock::new(None),
            panicking,
        });
        let until = until.unwrap_or_else(|| caller_runtime.now() + duration);
        open.start_timer(caller_runtime, until);
        (open, until)
    });
    DROPPED.with(|it| it.borrow_mut().open = open);
}

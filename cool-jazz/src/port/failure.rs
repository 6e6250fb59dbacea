//! How a thread learns that a stream has ended by a failure: a port that a failed thread lets go of
//! marks its mailbox.
//!
//! A panic, or a section that returns an error, drops its ports before the failure is known. Their
//! inputs are kept open until it is, which is at the end of the step.

use std::cell::Cell;
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use sched_policies::Time;

use crate::critical::Lock;
use crate::fate::Exit;
use crate::scheduler::{InputId, WaitId};
use crate::section;
use crate::shared::{Address, Shared, current};

/// A step that goes on for this long after dropping a port was not failing.
const PATIENCE: Duration = Duration::from_millis(100);

thread_local! {
    /// It is empty between steps, and so needs no destructor.
    static UNDECIDED: ManuallyDrop<Cell<Option<Undecided>>> = const { ManuallyDrop::new(Cell::new(None)) };
}

struct Undecided {
    inputs: Arc<Inputs>,
    until: Time,
    home: Arc<Shared>,
    timer: WaitId,
}

struct Inputs(Lock<Vec<(Arc<Shared>, InputId)>>);

/// A port to `input` is being dropped. `user` is the last thread that has sent through it, whose
/// state may have been handed to a joiner.
#[inline(never)]
pub(super) fn note_drop(shared: &Arc<Shared>, input: InputId, user: Option<Address>) {
    let user = user.and_then(|user| user.within(shared.tag));
    let failure = own_failure().or_else(|| shared.failure_of(user?));
    match (failure, current::turn()) {
        (Some(failure), _) => shared.note_upstream_failure(input, failure),
        (None, None) if std::thread::panicking() => {
            shared.note_upstream_failure(input, Exit::of_panicking_kernel_thread().into());
        }
        (None, Some(_)) if std::thread::panicking() || section::is_inside() => {
            keep_open(shared, input);
        }
        _ => {}
    }
}

/// A port to `input` is about to be closed.
pub(super) fn note_close(shared: &Shared, input: InputId) {
    own_failure().into_iter().for_each(|failure| shared.note_upstream_failure(input, failure));
}

/// The calling step ends or blocks, so it is known by now whether it has failed.
#[inline(always)]
pub(crate) fn release_ports() {
    if let Some(undecided) = UNDECIDED.with(|it| it.take()) {
        release(undecided.stop(), own_failure());
    }
}

impl Undecided {
    /// Stops the timer, and takes the inputs unless that has rung.
    fn stop(&self) -> Vec<(Arc<Shared>, InputId)> {
        self.home.lock().end_wait(self.timer);
        self.inputs.0.with(std::mem::take)
    }
}

impl Wake for Inputs {
    fn wake(self: Arc<Self>) {
        release(self.0.with(std::mem::take), None);
    }
}

#[cold]
fn release(inputs: Vec<(Arc<Shared>, InputId)>, failure: Option<Arc<Exit>>) {
    for (shared, input) in inputs {
        failure.iter().for_each(|it| shared.note_upstream_failure(input, it.clone()));
        shared.lock().drop_port(input);
    }
}

fn own_failure() -> Option<Arc<Exit>> {
    current::with_thread(|shared, thread| shared.failure_of(thread))?
}

fn keep_open(shared: &Arc<Shared>, input: InputId) {
    shared.lock().add_port(input);
    let undecided = UNDECIDED.with(|it| it.take());
    let mut inputs = undecided.as_ref().map(Undecided::stop).unwrap_or_default();
    inputs.push((shared.clone(), input));
    // A step that keeps dropping ports must not keep putting the first off.
    let until = undecided.filter(|_| inputs.len() > 1).map(|it| it.until);
    let inputs = Arc::new(Inputs(Lock::new(inputs)));
    let undecided = current::with_thread(|home, _| {
        let until = until.unwrap_or_else(|| home.now() + PATIENCE);
        let wake = home.wake_for(&inputs.clone().into());
        let timer = home.lock().sleep(until, None, wake, None);
        Undecided { inputs, until, home: home.clone(), timer }
    });
    UNDECIDED.with(|it| it.set(undecided));
}

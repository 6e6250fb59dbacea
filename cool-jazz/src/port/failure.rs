//! How a thread learns that a stream has ended by a failure: a port that a failed thread lets go of
//! marks its mailbox.
//!
//! A panic, or a section that returns an error, drops its ports before the failure is known. Their
//! inputs are kept open until it is, which is at the end of the step.

use std::cell::RefCell;
use std::sync::Arc;
use std::task::Wake;
use std::time::Duration;

use crate::critical::Lock;
use crate::fate::Exit;
use crate::scheduler::{InputId, WaitId};
use crate::section;
use crate::shared::{Address, Shared, current};

/// A step that goes on for this long after dropping a port was not failing.
const PATIENCE: Duration = Duration::from_millis(100);

thread_local! {
    static UNDECIDED: RefCell<Option<Undecided>> = const { RefCell::new(None) };
}

struct Undecided {
    inputs: Arc<Inputs>,
    timer: (Arc<Shared>, WaitId),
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
    if let Ok(Some(undecided)) = UNDECIDED.try_with(RefCell::take) {
        undecided.release();
    }
}

impl Undecided {
    #[cold]
    fn release(self) {
        self.timer.0.lock().end_wait(self.timer.1);
        self.inputs.release(own_failure());
    }
}

impl Inputs {
    fn release(&self, failure: Option<Arc<Exit>>) {
        for (shared, input) in self.0.with(std::mem::take) {
            failure.iter().for_each(|it| shared.note_upstream_failure(input, it.clone()));
            shared.lock().drop_port(input);
        }
    }
}

impl Wake for Inputs {
    fn wake(self: Arc<Self>) {
        self.release(None);
    }
}

fn own_failure() -> Option<Arc<Exit>> {
    current::with_thread(|shared, thread| shared.failure_of(thread))?
}

fn keep_open(shared: &Arc<Shared>, input: InputId) {
    shared.lock().add_port(input);
    let entry = (shared.clone(), input);
    // The timer of an empty list has rung.
    let entry = UNDECIDED.with_borrow(|undecided| match undecided {
        Some(it) => it.inputs.0.with(|all| match all.is_empty() {
            true => Some(entry),
            false => {
                all.push(entry);
                None
            }
        }),
        None => Some(entry),
    });
    let Some(entry) = entry else { return };
    release_ports();
    let inputs = Arc::new(Inputs(Lock::new(vec![entry])));
    let timer = current::with_thread(|home, _| {
        let (at, wake) = (home.now() + PATIENCE, home.wake_for(&inputs.clone().into()));
        (home.clone(), home.lock().sleep(at, None, wake, None))
    });
    UNDECIDED.set(Some(Undecided { inputs, timer: timer.expect("the caller is in a step") }));
}

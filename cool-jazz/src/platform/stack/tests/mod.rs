#![allow(unsafe_code)]

mod coroutines;
mod faults;
mod registers;
mod signals;
mod stacks;

use std::ffi::c_int;
use std::hint::black_box;
use std::os::unix::process::ExitStatusExt;
use std::process::ExitStatus;
use std::{env, mem, ptr};

use super::{Coroutine, Stack};

const SIZE: usize = 256 << 10;

fn coroutine(body: impl FnOnce() + 'static) -> Coroutine {
    named("test", body)
}

fn named(name: &str, body: impl FnOnce() + 'static) -> Coroutine {
    Coroutine::new(Stack::new(SIZE).unwrap(), name.into(), body)
}

/// Calls `then` from a frame just below the address `floor`.
fn descend_to(floor: usize, then: &dyn Fn()) {
    let frame = [0_u8; 128];
    if black_box(&frame).as_ptr().addr() > floor {
        descend_to(floor, then)
    } else {
        then()
    }
    black_box(&frame);
}

fn set_handler(signal: c_int, handler: extern "C" fn(c_int), flags: c_int) {
    // SAFETY: all zeroes is a valid `sigaction`, and the tests' handlers are async-signal-safe.
    let result = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        action.sa_sigaction = handler as usize;
        action.sa_flags = flags;
        libc::sigaction(signal, &action, ptr::null_mut())
    };
    assert_eq!(result, 0);
}

fn raise(signal: c_int) {
    // SAFETY: this touches no memory.
    assert_eq!(unsafe { libc::raise(signal) }, 0);
}

fn set_limit(resource: libc::__rlimit_resource_t, limit: u64) {
    // SAFETY: this only reads its argument.
    let result =
        unsafe { libc::setrlimit(resource, &libc::rlimit { rlim_cur: limit, rlim_max: limit }) };
    assert_eq!(result, 0);
}

/// How a child process ended.
#[derive(Debug)]
#[must_use]
struct ChildExit {
    status: ExitStatus,
    stderr: String,
}

/// Not zero, which a child that found no test to run would give too.
const PASSED: i32 = 77;

/// Runs `body` in a process of its own, by running the test binary again for the calling test.
fn in_child(body: impl FnOnce()) -> ChildExit {
    const MARK: &str = "COOL_JAZZ_TEST_CHILD";
    if env::var_os(MARK).is_some() {
        set_limit(libc::RLIMIT_CORE, 0);
        body();
        std::process::exit(PASSED);
    }
    let output = crate::platform::rerun::this_test().env(MARK, "1").output().unwrap();
    ChildExit {
        status: output.status,
        stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
    }
}

impl ChildExit {
    #[track_caller]
    fn passed(self) {
        assert_eq!(self.status.code(), Some(PASSED), "{}\n{}", self.status, self.stderr);
    }

    #[track_caller]
    fn aborted_with(self, message: &str) {
        assert_eq!(self.status.signal(), Some(libc::SIGABRT), "{self:?}");
        assert!(self.stderr.contains(message), "{self:?}");
    }

    #[track_caller]
    fn killed_by(self, signal: c_int) {
        assert_eq!(self.status.signal(), Some(signal), "{self:?}");
        assert!(!self.stderr.contains("overflowed"), "{self:?}");
    }
}

//! Gives a test a process to itself, to crash or to count its kernel threads and mappings.

use std::env;
use std::os::unix::process::ExitStatusExt;
use std::process::{Command, ExitStatus};

use crate::support::{Outcome, watchdog};

const MARK: &str = "COOL_JAZZ_TEST_CHILD";
/// Not zero, which a child that found no test to run would give too.
const PASSED: i32 = 77;

#[must_use]
pub(crate) struct Child {
    status: ExitStatus,
    stderr: String,
}

/// Runs the test binary again for the calling test alone, and `body` there.
pub(crate) fn in_child(body: impl FnOnce() -> Outcome) -> Child {
    if env::var_os(MARK).is_some() {
        let _watchdog = watchdog();
        body().unwrap();
        std::process::exit(PASSED);
    }
    // A binary for another architecture needs the emulator that cargo started it with.
    let runner = format!("CARGO_TARGET_{}_UNKNOWN_LINUX_GNU_RUNNER", env::consts::ARCH);
    let output = Command::new("sh")
        .args(["-c", "ulimit -c 0; exec \"$@\"", "sh"])
        .args(env::var(runner.to_uppercase()).unwrap_or_default().split_whitespace())
        .arg(env::current_exe().unwrap())
        .args(["--exact", std::thread::current().name().unwrap(), "--nocapture"])
        .envs([(MARK, "1"), ("RUST_BACKTRACE", "1")])
        .output()
        .unwrap();
    Child { status: output.status, stderr: String::from_utf8_lossy(&output.stderr).into_owned() }
}

impl Child {
    /// Gives what it wrote to standard error.
    #[track_caller]
    pub(crate) fn assert_passed(self) -> String {
        assert_eq!(self.status.code(), Some(PASSED), "{}\n{}", self.status, self.stderr);
        self.stderr
    }

    #[track_caller]
    pub(crate) fn assert_aborted_with(self, message: &str) {
        assert_eq!(self.status.signal(), Some(libc::SIGABRT), "{}", self.stderr);
        assert!(self.stderr.contains(message), "{}", self.stderr);
    }
}

//! Running a test in a process of its own.

use std::env;
use std::process::{Command, ExitStatus};

use crate::support::{Outcome, watchdog};

const IS_CHILD: &str = "COOL_JAZZ_TEST_CHILD";

/// Not zero, which a child that found no test to run would give too.
pub(crate) const PASSED: i32 = 77;

/// Runs `body` in a child, under a watchdog, and gives what that wrote to standard error.
#[track_caller]
pub(crate) fn in_child(body: impl FnOnce() -> Outcome) -> String {
    let watched = || {
        let _watchdog = watchdog();
        body()
    };
    let output = child(watched).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(has_passed(output.status), "{}\n{errors}", output.status);
    errors
}

/// The command that runs the calling test again. There, this runs `body` and exits.
pub(crate) fn child(body: impl FnOnce() -> Outcome) -> Command {
    if env::var_os(IS_CHILD).is_some() {
        body().unwrap();
        std::process::exit(PASSED);
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--include-ignored", "--nocapture", "--quiet"]);
    command.arg(std::thread::current().name().unwrap()).env(IS_CHILD, "1");
    command
}

pub(crate) fn has_passed(status: ExitStatus) -> bool {
    status.code() == Some(PASSED)
}

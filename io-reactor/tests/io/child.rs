//! Running a test in a process of its own.

use std::process::Command;
use std::{env, io};

use crate::support::run;

const IS_CHILD: &str = "COOL_JAZZ_TEST_CHILD";

/// Not zero, which a child that found no test to run would give too.
pub(crate) const PASSED: i32 = 77;

#[track_caller]
pub(crate) fn in_child(body: impl Future<Output = io::Result<()>>) {
    let output = child(body).output().unwrap();
    let errors = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(PASSED), "{}\n{errors}", output.status);
}

/// The command that runs the calling test again. There, this runs `body` and exits.
pub(crate) fn child(body: impl Future<Output = io::Result<()>>) -> Command {
    if env::var_os(IS_CHILD).is_some() {
        run(body);
        std::process::exit(PASSED);
    }
    let mut command = Command::new(env::current_exe().unwrap());
    command.args(["--exact", "--nocapture", "--quiet"]);
    command.arg(std::thread::current().name().unwrap()).env(IS_CHILD, "1");
    command
}

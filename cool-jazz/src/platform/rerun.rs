//! Runs a unit test again in a process of its own.

use std::process::Command;
use std::{env, thread};

pub(crate) fn this_test() -> Command {
    // A binary for another architecture needs the emulator that cargo started it with.
    let arch = env::consts::ARCH.to_uppercase();
    let runner =
        env::var(format!("CARGO_TARGET_{arch}_UNKNOWN_LINUX_GNU_RUNNER")).unwrap_or_default();
    let binary = env::current_exe().unwrap();
    let mut words = runner.split_whitespace().map(Into::into).chain([binary.into_os_string()]);
    let mut command = Command::new(words.next().unwrap());
    command.args(words).args(["--exact", thread::current().name().unwrap(), "--nocapture"]);
    command
}

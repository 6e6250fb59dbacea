//! One repeat, in this process or in a fresh one.

use std::process::{self, Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{env, io, panic, thread};

use rustix::process::{Signal, set_parent_process_death_signal};
use serde::{Deserialize, Serialize};

use crate::kernel;
use crate::runtimes::Runtime;
use crate::scenario::{Entry, Sample};

#[derive(Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Outcome {
    Measured(Sample),
    /// The kernel does not grant what the runtime needs.
    Refused(String),
    /// Ended at its time limit.
    Starved,
    /// A wrong result, or a crash.
    Failed(String),
}

pub(crate) fn here(entry: &Entry, processors: usize) -> io::Result<Outcome> {
    // A starved repeat must not outlive a harness that was killed.
    set_parent_process_death_signal(Some(Signal::KILL))?;
    exit_on_any_panic();
    kernel::confine(processors)?;
    Ok(match entry.runtime.check_allowed() {
        Ok(()) => Outcome::Measured((entry.run)(processors)),
        Err(why) => Outcome::Refused(why),
    })
}

/// Runtimes catch a task's panic, which would make a failed check look like starvation.
fn exit_on_any_panic() {
    let print = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        print(panic);
        process::exit(101);
    }));
}

pub(crate) fn in_child(
    name: &str,
    runtime: Runtime,
    processors: usize,
    environment: &[(&str, &str)],
    limit: Duration,
) -> Outcome {
    let outcome = env::current_exe().and_then(|program| {
        let mut command = Command::new(program);
        command.envs(environment.iter().copied());
        command.args([name, "--once", "--runtimes", &runtime.to_string()]);
        supervise(command.args(["--processors", &processors.to_string()]), limit)
    });
    outcome.unwrap_or_else(|error| Outcome::Failed(error.to_string()))
}

fn supervise(command: &mut Command, limit: Duration) -> io::Result<Outcome> {
    let mut child = command.stdout(Stdio::piped()).spawn()?;
    let stdout = child.stdout.take().expect("stdout is piped");
    // Waiting for the end of the output takes no CPU from the child, as polling would.
    let (sender, output) = mpsc::channel();
    thread::spawn(move || sender.send(io::read_to_string(stdout)));
    let Ok(output) = output.recv_timeout(limit) else {
        child.kill()?;
        child.wait()?;
        return Ok(Outcome::Starved);
    };
    let status = child.wait()?;
    if !status.success() {
        return Ok(Outcome::Failed(status.to_string()));
    }
    Ok(serde_json::from_str(&output?)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str, limit: Duration) -> Outcome {
        supervise(Command::new("sh").args(["-c", script]), limit).unwrap()
    }

    #[test]
    fn a_child_that_never_ends_is_starved() {
        assert_eq!(shell("exec sleep 100000", Duration::from_millis(10)), Outcome::Starved);
    }

    #[test]
    fn a_figure_counts_only_if_the_child_succeeds() {
        let print = r#"echo '{"measured": {"value": 7}}'"#;
        assert_eq!(shell(print, Duration::MAX), Outcome::Measured(Sample::new(7.0)));
        let outcome = shell(&format!("{print}; exit 3"), Duration::MAX);
        assert_eq!(outcome, Outcome::Failed("exit status: 3".into()));
    }
}

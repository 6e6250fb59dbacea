//! Running under gdb with its default settings.

use std::process::Command;

use crate::child::{PASSED, child};
use crate::hog::*;
use crate::support::*;
use crate::system;

/// The parked handler may be on a loan at any one of them.
const STOPS: usize = 3;

#[inline(never)]
fn compute_until_told(started: &Flag, stop: &Flag) {
    started.set();
    stop.spin();
}

#[test]
#[ignore = "needs gdb"]
fn gdb_never_stops_on_the_signal_and_traces_a_parked_handler_back_to_its_own_code() -> Outcome {
    let program = child(|| {
        let runtime = start(strict(1));
        let ((started, has_started), (stop, stopped)) = (Flag::pair(), Flag::pair());
        runtime.spawn(async move { compute_until_told(&started, &stopped) })?;
        has_started.wait();
        let urgent = || runtime.task("urgent").priority(1);
        until_preempted(&runtime, || Ok(urgent().spawn(async {})?.blocking()?))?;
        for _ in 0..STOPS {
            let breakpoint = async {
                burn(ms(15));
                system::send_signal(system::tid(), libc::SIGTRAP);
            };
            urgent().spawn(breakpoint)?.blocking()?;
        }
        stop.set();
        Ok(())
    });
    let mut gdb = Command::new("gdb");
    gdb.args(["-nx", "-batch", "-ex", "run"]);
    gdb.args([["-ex", "thread apply all backtrace", "-ex", "continue"]; STOPS].as_flattened());
    gdb.arg("--args").arg(program.get_program()).args(program.get_args());
    gdb.envs(program.get_envs().filter_map(|(name, value)| Some((name, value?))));
    let output = gdb.output()?;
    let text = String::from_utf8_lossy(&output.stdout) + String::from_utf8_lossy(&output.stderr);

    let stops: Vec<_> = text.lines().filter(|line| line.contains("received signal")).collect();
    assert!(stops.len() == STOPS && stops.iter().all(|stop| stop.contains("SIGTRAP")), "{text}");
    assert!(text.contains(&format!("exited with code 0{PASSED:o}")), "{text}");
    let mut parked =
        text.split("\nThread ").filter_map(|it| it.split_once("<signal handler called>"));
    assert!(parked.any(|(_, callers)| callers.contains("compute_until_told")), "{text}");
    Ok(())
}

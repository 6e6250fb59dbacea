//! Runs one scenario in simulation and in real time.

use cool_jazz::section::Home;
use cool_jazz::{Builder, Handle, Runtime};

use crate::support::{Outcome, watchdog};

/// Runs `scenario` on one processor and on two, on a virtual clock and then on the real one.
pub(crate) fn everywhere(scenario: impl AsyncFn(&Handle) -> Outcome) -> Outcome {
    everywhere_with(Runtime::builder, scenario)
}

/// Runs `scenario` on one processor, on a virtual clock and then on the real one.
pub(crate) fn on_one_processor(scenario: impl AsyncFn(&Handle) -> Outcome) -> Outcome {
    on_both_clocks(&[1], Runtime::builder, scenario)
}

pub(crate) fn everywhere_with(
    builder: impl Fn() -> Builder,
    scenario: impl AsyncFn(&Handle) -> Outcome,
) -> Outcome {
    on_both_clocks(&[1, 2], builder, scenario)
}

fn on_both_clocks(
    counts: &[usize],
    builder: impl Fn() -> Builder,
    scenario: impl AsyncFn(&Handle) -> Outcome,
) -> Outcome {
    let _watchdog = watchdog();
    for &processors in counts {
        println!("simulated, on {processors}");
        let simulation = builder().processors(processors).simulate(0)?;
        simulation.block_on(scenario(&simulation))??;
    }
    for &processors in counts {
        println!("real, on {processors}");
        let runtime = builder().processors(processors).build()?;
        runtime.block_on(scenario(&runtime))?;
    }
    Ok(())
}

#[allow(unsafe_code)]
pub(crate) fn pool(runtime: &Handle, homes: usize) -> Home {
    // SAFETY: no section of these tests lends anything through a thread-local.
    unsafe { Home::pool(runtime, homes) }.unwrap()
}

/// Names the calling kernel thread. No two ever have the same name.
pub(crate) fn kernel_thread() -> std::thread::ThreadId {
    std::thread::current().id()
}

/// Waits for what another kernel thread is bound to do. The watchdog ends a wait in vain.
pub(crate) fn eventually(mut is_done: impl FnMut() -> bool) {
    while !is_done() {
        std::thread::sleep(std::time::Duration::from_millis(1));
    }
}

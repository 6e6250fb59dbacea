//! Priority inversion, with and without inheritance: `cargo run --example inversion`.
//!
//! A lax task holds a lock for 5 ms. An urgent one wants it 1 ms in, and a task of middle priority
//! then computes for 100 ms. It runs in simulation, so the times are exact.

use std::sync::Arc;
use std::time::Duration;

use cool_jazz::{Result, Runtime, time};

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

/// How long the urgent task waits for the guard that `lock` gives.
fn wait<Locking>(lock: impl Fn() -> Locking) -> Result<Duration>
where
    Locking: Future<Output = ()> + Send + 'static,
{
    let sim = Runtime::builder().processors(1).simulate(0)?;
    sim.task("low").priority(0).spawn(lock())?;
    sim.run_until(ms(1))?;
    let asked = sim.now();
    let high = sim.task("high").priority(2).spawn(lock())?;
    sim.task("medium").priority(1).spawn(time::work(ms(100)))?;
    sim.block_on(high)??;
    Ok(sim.now() - asked - CRITICAL_SECTION)
}

const CRITICAL_SECTION: Duration = ms(5);

/// With a lock that knows nothing of urgency, and with ours.
fn waits() -> Result<[Duration; 2]> {
    let plain = Arc::new(futures::lock::Mutex::new(()));
    let without = wait(|| {
        let lock = plain.clone();
        async move {
            let _guard = lock.lock().await;
            time::work(CRITICAL_SECTION).await;
        }
    })?;
    let inheriting = Arc::new(cool_jazz::sync::Mutex::new(()));
    let with = wait(|| {
        let lock = inheriting.clone();
        async move {
            let _guard = lock.lock().await;
            time::work(CRITICAL_SECTION).await;
        }
    })?;
    Ok([without, with])
}

fn main() -> Result<()> {
    let [without, with] = waits()?;
    println!("without inheritance the urgent task waits {without:?}");
    println!("with inheritance it waits {with:?}");
    Ok(())
}

#[test]
fn inheritance_cuts_the_wait_to_the_rest_of_the_critical_section() {
    assert_eq!(waits().unwrap(), [ms(104), ms(4)]);
}

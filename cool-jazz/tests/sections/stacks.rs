//! The size, the guard and the number of stacks.

use std::fs;
use std::hint::black_box;

use cool_jazz::{Context, Flow, Handle, Runtime, time};

use crate::child::in_child;
use crate::support::{Outcome, ms};
use crate::worlds::{eventually, everywhere, pool};

/// Recurses until `bytes` of stack are in use, and calls `then` there.
fn descend<T>(bytes: usize, then: &dyn Fn() -> T) -> T {
    fn to<T>(floor: usize, then: &dyn Fn() -> T) -> T {
        let frame = [0_u8; 512];
        let value =
            if black_box(&frame).as_ptr().addr() > floor { to(floor, then) } else { then() };
        black_box(&frame);
        value
    }
    to((&raw const bytes).addr() - bytes, then)
}

struct Idle;

impl cool_jazz::LocalHandler for Idle {
    type Message = ();

    async fn handle(&mut self, (): (), _: &mut Context<()>) -> cool_jazz::Result<Flow> {
        Ok(Flow::Continue)
    }
}

#[test]
fn a_stack_is_as_large_as_was_asked() -> Outcome {
    everywhere(async |runtime| {
        let default = (runtime.thread::<()>("default"), 7 << 20);
        let large = (runtime.thread("large").stack_size(16 << 20), 15 << 20);
        for (thread, depth) in [default, large] {
            let section = thread
                .spawn_section(move |s| Ok(descend(depth, &|| s.wait(time::sleep(ms(1))))?))?;
            section.join().await?;
        }
        cool_jazz::section(|_| descend(7 << 20, &|| Ok(()))).await?;
        let bound = runtime.thread("bound").spawn_bound(|| Ok(descend(7 << 20, &|| Idle)))?;
        Ok(bound.join().await?)
    })
}

#[test]
fn an_absurd_size_is_an_error() -> Outcome {
    everywhere(async |runtime| {
        let huge = runtime.thread::<()>("huge").stack_size(usize::MAX).spawn_section(|_| Ok(()));
        let error = huge.unwrap_err().to_string();
        assert!(error.contains("too large: the most is 1 GiB"), "{error}");
        Ok(())
    })
}

/// Overflows a stack of 128 KiB, beside another section on the same home.
async fn overflow(runtime: &Handle) -> Outcome {
    let pool = pool(runtime, 1);
    let _innocent =
        runtime.thread::<()>("innocent").home(&pool).spawn_section(|s| Ok(s.receive()?))?;
    let greedy = runtime.thread::<()>("greedy").home(&pool).stack_size(128 << 10);
    let greedy = greedy.spawn_section(|s| {
        s.wait(time::sleep(ms(1)))?;
        Ok(descend(160 << 10, &|| 0))
    })?;
    Ok(greedy.join().await.map(drop)?)
}

#[test]
fn an_overflow_ends_the_process_and_names_the_thread() {
    in_child(|| {
        let runtime = Runtime::builder().build()?;
        runtime.block_on(overflow(&runtime))
    })
    .assert_aborted_with("thread \"greedy\" overflowed its 128 KiB stack");
}

#[test]
fn an_overflow_in_simulation_names_the_thread_too() {
    in_child(|| {
        let simulation = Runtime::builder().simulate(0)?;
        simulation.block_on(overflow(&simulation))?
    })
    .assert_aborted_with("thread \"greedy\" overflowed its 128 KiB stack");
}

#[test]
fn more_stacks_than_the_kernel_maps_is_an_error_and_the_mappings_come_back() {
    /// Some systems allow billions of mappings. The sections must then simply run.
    const MOST_TRIED: usize = 70_000;
    let mappings = || fs::read_to_string("/proc/self/maps").unwrap().lines().count();
    let child = in_child(|| {
        let limit: usize = fs::read_to_string("/proc/sys/vm/max_map_count")?.trim().parse()?;
        let runtime = Runtime::builder().processors(2).build()?;
        let (pool, before) = (pool(&runtime, 2), mappings());
        let start = || runtime.thread::<()>("one").home(&pool).spawn_section(|s| Ok(s.receive()?));
        let mut sections = Vec::new();
        let tried = (limit / 2 + 1).min(MOST_TRIED);
        let outcome = (0..tried).try_for_each(|_| start().map(|section| sections.push(section)));
        if let Err(error) = outcome {
            assert!(error.to_string().contains("vm.max_map_count"), "{error}");
            assert!(sections.len() > limit / 3, "only {} started", sections.len());
        }
        assert!(mappings() >= 2 * sections.len(), "each stack has a guard");
        for section in sections {
            section.port().send(()).blocking()?;
            assert_eq!(section.join().blocking()?, Some(()));
        }
        // A few idle stacks are kept.
        eventually(|| mappings() < before + 500);
        Ok(start()?.join().blocking().map(drop)?)
    });
    child.assert_passed();
}

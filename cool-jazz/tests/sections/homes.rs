//! Homes: where a section lives, how many there can be, and that they end.

use std::collections::HashMap;
use std::rc::Rc;

use cool_jazz::section::Home;
use cool_jazz::{Flow, Reply, Runtime, section, time, yield_now};
use futures::future::try_join_all;

use crate::child::in_child;
use crate::support::{Outcome, ms, real, sim, sim_with};
use crate::worlds::{eventually, everywhere, everywhere_with, kernel_thread, pool};

#[test]
fn a_suspended_section_resumes_on_the_same_kernel_thread() -> Outcome {
    thread_local!(static LOCAL: Rc<()> = Rc::new(()));

    /// Out of line, so that the address of the thread-local is looked up afresh.
    #[inline(never)]
    fn local() -> Rc<()> {
        LOCAL.with(Rc::clone)
    }

    everywhere(async |runtime| {
        runtime.set_processors(2 * runtime.processors())?;
        let pool = pool(runtime, 3);
        let echo = runtime.thread("echo").spawn_fn((), async |_, reply: Reply<()>, _| {
            reply.send(());
            Ok(Flow::Continue)
        })?;
        let mut sections = Vec::new();
        for n in 0..12 {
            let (thread, echo) = (runtime.thread::<()>("stays"), echo.port());
            let thread = if n < 4 { thread } else { thread.home(&pool) };
            let section = thread.spawn_section(move |s| {
                let (home, kept) = (kernel_thread(), local());
                for round in 0..150 {
                    match round % 3 {
                        0 => echo.call(|reply| reply).blocking()?,
                        1 => s.wait(time::sleep(ms(1) / 20))?,
                        _ => s.wait(yield_now())?,
                    }
                    assert!(kernel_thread() == home && Rc::ptr_eq(&kept, &local()));
                }
                Ok(())
            })?;
            sections.push(section.join());
        }
        Ok(try_join_all(sections).await.map(drop)?)
    })
}

#[test]
fn sections_have_a_home_each_or_are_spread_evenly_over_a_pool() -> Outcome {
    everywhere(async |runtime| {
        for (pool, expected) in [(None, vec![1; 6]), (Some(pool(runtime, 3)), vec![2; 3])] {
            let mut sections = Vec::new();
            for _ in 0..6 {
                let thread =
                    pool.iter().fold(runtime.thread::<()>("one"), |it, pool| it.home(pool));
                sections.push(thread.spawn_section(|s| Ok((s.receive()?, kernel_thread())))?);
            }
            let mut lodgers = HashMap::new();
            for section in sections {
                *lodgers.entry(section.join().await?).or_insert(0) += 1;
            }
            assert_eq!(Vec::from_iter(lodgers.into_values()), expected);
        }
        Ok(())
    })
}

#[test]
fn past_the_limit_the_error_names_the_pool_and_an_ended_home_makes_room() -> Outcome {
    let builder = || Runtime::builder().max_homes(2);
    everywhere_with(builder, async |runtime| {
        let thread = || runtime.thread::<()>("one");
        let pool = pool(runtime, 1);
        let mut own = thread().spawn_section(|s| Ok(s.receive()?))?;
        for error in [
            thread().spawn_section(|_| Ok(())).unwrap_err().to_string(),
            section(|_| Ok(())).await.unwrap_err().to_string(),
        ] {
            assert!(error.contains("all 2 homes") && error.contains("Home::pool"), "{error}");
        }
        thread().home(&pool).spawn_section(|_| Ok(()))?.join().await?;
        for _ in 0..200 {
            own.join().await?;
            own = thread().spawn_section(|s| Ok(s.receive()?))?;
        }
        Ok(())
    })
}

#[test]
fn a_section_that_has_ended_needs_no_home_while_it_is_yet_to_be_joined() -> Outcome {
    let sim = sim_with(Runtime::builder().max_homes(1));
    let first = sim.thread::<()>("first").spawn_section(|_| Ok(1))?;
    sim.run();
    let second = sim.thread::<()>("second").spawn_section(|_| Ok(2))?;
    assert_eq!((sim.block_on(first.join())??, sim.block_on(second.join())??), (1, 2));
    Ok(())
}

#[test]
fn homes_do_not_count_against_the_cap_on_activations() -> Outcome {
    let builder = || Runtime::builder().max_activations(2);
    everywhere_with(builder, async |runtime| {
        let start = |n| runtime.thread::<()>("one").spawn_section(move |s| Ok((s.receive()?, n)));
        let sections = (0..40).map(start).collect::<Result<Vec<_>, _>>()?;
        for (n, section) in sections.into_iter().enumerate() {
            assert_eq!(section.join().await?, (None, n));
        }
        Ok(())
    })
}

#[test]
#[allow(unsafe_code)]
fn a_pool_that_is_empty_too_large_or_foreign_is_an_error() -> Outcome {
    let builder = || Runtime::builder().max_homes(3);
    everywhere_with(builder, async |runtime| {
        // SAFETY: no section ever runs on it.
        let refusal = |homes| unsafe { Home::pool(runtime, homes) }.unwrap_err().to_string();
        assert_eq!(refusal(0), "a pool needs at least one home");
        assert!(refusal(usize::MAX).contains("max_homes"));

        let other = sim();
        let stray = runtime.thread::<()>("stray").home(&pool(&other, 1)).spawn_section(|_| Ok(()));
        assert_eq!(stray.unwrap_err().to_string(), "the pool belongs to another runtime");
        // The refused pool has kept no home.
        drop(pool(runtime, 3));
        Ok(())
    })
}

#[test]
fn twenty_thousand_sections_wait_at_once_on_two_homes() {
    const SECTIONS: usize = 20_000;
    let child = in_child(|| {
        let runtime = Runtime::builder().processors(2).max_homes(2).build()?;
        let (pool, (arrive, arrivals)) = (pool(&runtime, 2), std::sync::mpsc::channel());
        let mut sections = Vec::new();
        for n in 0..SECTIONS {
            let arrive = arrive.clone();
            sections.push(runtime.thread::<usize>("one").home(&pool).spawn_section(move |s| {
                arrive.send(())?;
                Ok(s.receive()?.map(|sent| sent + n))
            })?);
        }
        (0..SECTIONS).try_for_each(|_| arrivals.recv())?;
        assert_eq!(runtime.status().homes, 2);
        sections.iter().try_for_each(|section| section.port().send(7).blocking())?;
        for (n, section) in sections.into_iter().enumerate() {
            assert_eq!(section.join().blocking()?, Some(7 + n));
        }
        Ok(())
    });
    child.assert_passed();
}

#[test]
fn a_home_ends_with_its_section_and_a_pool_with_its_last_user() -> Outcome {
    let runtime = real(1);
    let task = || std::fs::canonicalize("/proc/thread-self");
    let own = runtime.block_on(section(move |_| Ok(task()?)))?;
    eventually(|| !own.exists() && runtime.status().homes == 0);

    let pooled = runtime.thread::<()>("pooled").home(&pool(&runtime, 2));
    let pooled = pooled.spawn_section(move |s| Ok((s.receive()?, task()?)))?;
    eventually(|| runtime.status().homes == 1);
    let (_, shared) = pooled.join().blocking()?;
    eventually(|| !shared.exists() && runtime.status().homes == 0);
    Ok(())
}

#[test]
fn no_kernel_thread_outlives_its_runtime() {
    let kernel_threads = || std::fs::read_dir("/proc/self/task").unwrap().count();
    let child = in_child(|| {
        let (before, kept) = (kernel_threads(), std::sync::Mutex::new(Vec::new()));
        everywhere(async |runtime| {
            let pool = pool(runtime, 2);
            for thread in [runtime.thread::<()>("own"), runtime.thread("pooled").home(&pool)] {
                let section = thread.spawn_section(|s| Ok(s.receive()?))?;
                kept.lock().unwrap().push((section, pool.clone()));
            }
            section(|s| Ok(s.wait(time::sleep(ms(1)))?)).await
        })?;
        // The kernel lists a thread for a moment after it has been joined.
        eventually(|| kernel_threads() == before);
        Ok(())
    });
    child.assert_passed();
}

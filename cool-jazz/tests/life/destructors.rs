//! What a thread leaves behind is dropped as part of it.

use std::sync::mpsc;

use cool_jazz::{Flow, Reply, Runtime, time};

use crate::support::*;

#[test]
fn the_state_of_a_detached_thread_may_block_on_the_only_processor_as_it_is_dropped() -> Outcome {
    let (runtime, (answered, answers)) = (real(1), mpsc::channel());
    let server = runtime.thread("server").spawn_fn((), async |_, reply: Reply<u8>, _| {
        reply.send(7);
        Ok(Flow::Continue)
    })?;
    let (server, (go, may_go)) = (server.port(), cool_jazz::sync::oneshot::channel());
    let state = on_drop(move || answered.send(server.call(|reply| reply).blocking().ok()).unwrap());
    drop(runtime.spawn(async move { (may_go.await, state) })?);
    go.send(()).unwrap();
    assert_eq!(answers.recv()?, Some(7));
    Ok(())
}

#[test]
fn a_panic_whose_payload_panics_as_it_is_dropped_ends_only_its_thread() -> Outcome {
    let runtime = real(1);
    let (go, may_go) = cool_jazz::sync::oneshot::channel::<()>();
    drop(runtime.spawn(async {
        drop(may_go.await);
        std::panic::resume_unwind(Box::new(on_drop(|| std::panic::resume_unwind(Box::new(())))))
    })?);
    drop(go);
    assert_eq!(runtime.spawn(async { 7 })?.blocking()?, 7);
    Ok(())
}

#[test]
fn a_sections_sleep_ends_with_a_single_activation() -> Outcome {
    let runtime = Rig::new(Runtime::builder().processors(1).max_activations(1).build()?);
    let section =
        runtime.thread::<()>("section").spawn_section(|s| Ok(s.wait(time::sleep(ms(1)))?))?;
    Ok(section.join().blocking()?)
}

#[test]
fn a_stack_size_is_refused_for_a_thread_that_is_no_section() {
    let sim = sim();
    let error = sim.thread("plain").stack_size(1).spawn(Inspector(sim.log.clone())).unwrap_err();
    assert!(error.to_string().contains("only `spawn_section` uses"), "{error}");
}

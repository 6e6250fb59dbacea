use cool_jazz::thread::Restart;

use crate::stage::*;
use crate::support::*;

#[test]
fn the_messages_after_a_panic_reach_the_new_instance_through_the_old_port() -> Outcome {
    let sim = sim();
    let (stages, log) = (sim.stages(1), sim.log.clone());
    let factory = move || stages().inspect(|_| log.note("new"));
    let thread = sim.logging(sim.thread("stage")).spawn_supervised(Restart::times(1), factory)?;
    send_all(&thread.port(), &["1", "panic", "3", "4", "5"]);
    sim.block_on(thread.join())??;
    assert_eq!(sim.log.take(), "new 1@1 new 3@3 4@4 5@5 Drained");
    Ok(())
}

#[test]
fn with_no_restart_left_they_are_undelivered() -> Outcome {
    let sim = sim();
    let thread =
        sim.logging(sim.thread("stage")).spawn_supervised(Restart::NEVER, sim.stages(1))?;
    send_all(&thread.port(), &["1", "panic", "3", "4", "5"]);
    assert!(sim.block_on(thread.join())?.unwrap_err().is_panic());
    assert_eq!(sim.log.take(), "1@1 3:Ended 4:Ended 5:Ended");
    Ok(())
}

#[test]
fn pauses_double_up_to_the_longest_and_only_the_last_instance_stops() -> Outcome {
    let sim = sim();
    let restart = Restart::times(3).back_off(ms(10), ms(25));
    let thread = sim.thread("stage").spawn_supervised(restart, sim.stages(0))?;
    send_all(&thread.port(), &["fail", "a", "fail", "b", "fail", "c", "fail"]);
    let error = sim.block_on(thread.join())?.unwrap_err();
    assert_eq!(error.to_string(), "thread \"stage\" failed: on order");
    assert_eq!(sim.log.take(), "abort a@10 abort b@30 abort c@55 Failed");
    Ok(())
}

#[test]
fn restarts_are_forgotten_after_the_window() -> Outcome {
    let sim = sim();
    let thread =
        sim.thread("stage").spawn_supervised(Restart::times(1).within(ms(10)), sim.stages(0))?;
    for release in [0, 10, 19] {
        thread.port().send("fail").release(at(release)).try_now()?;
    }
    assert!(sim.block_on(thread.join())?.is_err());
    assert_eq!(sim.log.take(), "abort abort Failed");
    Ok(())
}

#[test]
fn saved_messages_go_to_the_new_instance_first() -> Outcome {
    let sim = sim();
    let port = sim.thread("stage").spawn_supervised(Restart::times(1), sim.stages(0))?.port();
    send_all(&port, &["save", "panic", "next"]);
    assert_eq!(sim.run(), "saved@0 next@0");
    Ok(())
}

#[test]
fn a_failing_factory_is_tried_again_and_its_last_error_is_the_threads() -> Outcome {
    let (sim, mut tries) = (sim(), 0);
    let thread = sim.thread("stage").spawn_supervised(Restart::times(2), move || {
        tries += 1;
        Err::<Stage, _>(format!("try {tries}").into())
    })?;
    assert_eq!(sim.block_on(thread.join())?.unwrap_err().into_error().to_string(), "try 3");
    Ok(())
}

#[test]
fn termination_is_not_a_failure_to_restart_from() -> Outcome {
    let sim = sim();
    let thread = sim.thread("stage").spawn_supervised(Restart::times(9), sim.stages(0))?;
    sim.run();
    thread.control().terminate();
    assert!(sim.block_on(thread.join())?.unwrap_err().is_cancelled());
    assert_eq!(sim.log.take(), "abort");
    Ok(())
}

#[test]
fn a_ticker_goes_on_after_one_of_its_ticks_could_not_be_made() -> Outcome {
    let sim = sim();
    let port = sim.thread("stage").spawn_supervised(Restart::ALWAYS, sim.stages(0))?.port();
    let make = |tick: cool_jazz::time::Tick| match tick.time() == at(20) {
        true => std::panic::resume_unwind(Box::new("on order")),
        false => "tick",
    };
    let ticker = port.every(ms(10), make).start()?;
    assert_eq!((sim.run_to(45).as_str(), ticker.skipped()), ("tick@10 tick@30 tick@40", 1));
    Ok(())
}

/// Starts tickers at itself and at another thread, and keeps no handle.
struct Ticking(Stage, cool_jazz::Port<Order>);

impl cool_jazz::Handler for Ticking {
    type Message = Order;

    async fn start(&mut self, cx: &mut cool_jazz::Context<Order>) -> Outcome {
        cx.port().unwrap().every(ms(10), |_| "own").start()?;
        let other = self.1.clone();
        cool_jazz::section(move |_| Ok(other.every(ms(10), |_| "other").start()?)).await?;
        Ok(())
    }

    async fn handle(
        &mut self,
        order: Order,
        cx: &mut cool_jazz::Context<Order>,
    ) -> cool_jazz::Result<cool_jazz::Flow> {
        self.0.handle(order, cx).await
    }
}

#[test]
fn the_tickers_of_a_handler_end_with_it_and_those_of_others_go_on() -> Outcome {
    for is_pool in [false, true] {
        let sim = sim();
        let (other, stages) = (sim.thread("other").spawn(sim.stage(0))?.port(), sim.stages(0));
        let (thread, factory) =
            (sim.thread("stage"), move || Ok(Ticking(stages()?, other.clone())));
        let port = match is_pool {
            true => thread.spawn_pool(1, Restart::ALWAYS, factory)?.port(),
            false => thread.spawn_supervised(Restart::ALWAYS, factory)?.port(),
        };
        port.every(ms(12), |_| "outside").start()?;
        send_all(&port, &["fail", "panic"].repeat(25));
        sim.run_to(1);
        let log = sim.run_to(15);
        assert!(
            ["own@10 other@10 outside@12", "other@10 own@10 outside@12"].contains(&&*log),
            "{log}"
        );
    }
    Ok(())
}

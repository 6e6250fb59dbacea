//! Admission tests.

use cool_jazz::Port;

use crate::support::*;

#[test]
fn a_message_that_cannot_meet_its_deadline_goes_back_to_its_sender() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").admit(|_, arrival| {
        let done = arrival.now() + arrival.backlog() + arrival.constraint().cost().unwrap();
        done <= arrival.constraint().deadline().unwrap()
    });
    let port = sim.worker(thread, 4);
    let send = |name| port.send(name).cost(ms(4)).deadline(ms(10)).try_now();
    send("a")?;
    send("b")?;
    let error = send("c").unwrap_err();
    assert!(error.is_not_admitted() && !error.is_full());
    assert_eq!(error.into_message(), "c");
    assert_eq!(sim.run(), "a@4 b@8");
    send("d")?;
    assert_eq!((sim.run().as_str(), port.dropped()), ("d@12", 0));
    Ok(())
}

#[test]
fn the_test_runs_once_a_message_and_sees_what_was_inherited() -> Outcome {
    let sim = sim();
    let log = sim.log.clone();
    let thread = sim.thread("t").capacity(1).admit(move |name: &&str, arrival| {
        log.stamp(format!("{}+{}", describe(name, arrival.constraint()), arrival.pending()));
        true
    });
    let port = sim.worker(thread, 0);
    sim.block_on(port.send("a").release(at(5)))??;
    sim.task("sender").deadline(at(9)).spawn(sim.sender(&port, "b"))?;
    assert_eq!(sim.run(), "a(r5)+0@0 b(d9)+1@0 a@5 b@5");
    Ok(())
}

#[test]
fn a_refused_permit_frees_its_room() -> Outcome {
    let sim = sim();
    let port = sim.worker(sim.thread("t").capacity(1).admit(|&number: &u32, _| number > 0), 0);
    assert!(port.reserve().try_now()?.send(0).unwrap_err().is_not_admitted());
    port.reserve().try_now()?.send(1)?;
    assert_eq!(sim.run(), "1@0");
    Ok(())
}

#[test]
fn each_input_has_a_test_of_its_own_which_may_use_the_runtime() -> Outcome {
    let sim = sim();
    let main: Port<u32> = sim.worker(sim.thread("t").admit(|_, _| false), 0);
    let runtime = sim.handle();
    let few = main.input(|n: u8| n.into()).admit(move |_, it| it.pending() < runtime.processors());
    let few = few.open()?;
    few.send(1).try_now()?;
    assert!(few.send(2).try_now().unwrap_err().is_not_admitted());
    assert!(main.send(3).try_now().unwrap_err().is_not_admitted());
    main.every(ms(1), |_| 4).start()?;
    assert_eq!(sim.run_to(1), "1@0 4@1");
    Ok(())
}

#[test]
fn a_thread_that_ignores_constraints_still_counts_costs() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").ignore_constraints().admit(|_, it| it.backlog() < ms(8));
    let port = sim.worker(thread, 4);
    for _ in 0..2 {
        let admitted = ["a", "b", "c"].map(|it| port.send(it).cost(ms(4)).try_now().is_ok());
        assert_eq!(admitted, [true, true, false]);
        sim.run();
    }
    Ok(())
}

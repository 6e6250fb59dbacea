//! Typed inputs, each with its own room and notice of its end.

use std::time::Duration;

use cool_jazz::mailbox::Overflow;
use cool_jazz::{Flow, Port};

use crate::support::*;

fn numbers(port: &Port<String>) -> cool_jazz::port::InputBuilder<'_, u32, String> {
    port.input(|number: u32| number.to_string()).on_end("end".to_owned())
}

#[test]
fn each_input_has_its_own_capacity_rule_and_count() -> Outcome {
    let sim = sim();
    let main = sim.worker(sim.thread("t").capacity(1), 0);
    let lossy = numbers(&main).capacity(2).overflow(Overflow::DropOldest).open()?;
    let strict = numbers(&main).capacity(1).open()?;
    main.send("main".to_owned()).try_now()?;
    strict.send(10).try_now()?;
    (1..=5).try_for_each(|number| lossy.send(number).try_now())?;
    assert_eq!(strict.send(11).try_now().unwrap_err().into_message(), 11);
    assert_eq!(sim.run(), "main@0 10@0 4@0 5@0");
    assert_eq!([main.dropped(), lossy.dropped(), strict.dropped()], [0, 3, 0]);
    Ok(())
}

#[test]
fn the_end_notice_follows_every_message_even_delayed_or_less_urgent_ones() -> Outcome {
    let sim = sim();
    let main = sim.worker(sim.thread("t").by_urgency(), 0);
    let input = numbers(&main).capacity(2).open()?;
    input.send(1).release(at(5)).priority(-1).try_now()?;
    input.send(2).priority(-1).try_now()?;
    input.close();
    assert!(input.is_closed() && !main.is_closed());
    assert_eq!(sim.run(), "2@0 1@5 end@5");
    drop(input);
    assert_eq!(sim.run(), "");
    Ok(())
}

#[test]
fn a_message_that_is_never_released_does_not_hold_up_the_end_notice() -> Outcome {
    let sim = sim();
    let main = sim.worker(sim.thread("t"), 0);
    let input = numbers(&main).open()?;
    input.send(1).release(Duration::MAX).try_now()?;
    input.close();
    assert_eq!((sim.run().as_str(), input.dropped()), ("end@0", 1));
    Ok(())
}

#[test]
fn an_input_keeps_its_thread_alive() -> Outcome {
    let sim = sim();
    let thread = sim.thread("t").spawn_fn(Vec::new(), async |seen, text: String, _| {
        seen.push(text);
        Ok(Flow::Continue)
    })?;
    let input = numbers(&thread.port()).open()?;
    let join = thread.join();
    sim.run();
    input.send(1).try_now()?;
    drop(input);
    assert_eq!(sim.block_on(join)??, ["1", "end"]);
    Ok(())
}

#[test]
fn closing_the_main_port_ends_every_input() -> Outcome {
    let sim = sim();
    let main = sim.worker(sim.thread("t"), 0);
    let input = numbers(&main).open()?;
    input.send(1).try_now()?;
    main.close();
    assert!(input.send(2).try_now().unwrap_err().is_closed());
    assert!(numbers(&main).open().unwrap_err().is_closed());
    assert_eq!(sim.run(), "1@0 end@0");
    Ok(())
}

#[test]
fn an_input_of_an_input_converts_twice_for_every_kind_of_send() -> Outcome {
    let sim = sim();
    let main = sim.worker(sim.thread("t"), 0);
    let lengths = numbers(&main).open()?;
    let words = lengths.input(|word: &'static str| word.len() as u32).on_end(0).open()?;
    words.send("a").try_now()?;
    words.reserve().try_now()?.send("bb")?;
    sim.block_on(words.send("ccc"))??;
    let ticker = words.every(ms(1), |_| "tick").start()?;
    assert_eq!(sim.run_to(1), "1@0 2@0 3@0 4@1");
    ticker.stop();
    drop(words);
    assert_eq!(sim.run(), "0@1");
    Ok(())
}

#[test]
fn a_muxer_that_waits_for_video_gets_it_when_audio_has_filled_up() -> Outcome {
    let sim = sim();
    let muxer = sim.thread("muxer").capacity(2);
    let muxer = muxer.spawn_fn(sim.log.clone(), async |log, first: &'static str, cx| {
        log.note(first);
        if first == "a1" {
            log.note(cx.receive_if(|name| name.starts_with('v')).await?);
        }
        Ok(Flow::Continue)
    })?;
    for name in ["a1", "a2", "a3", "a4"] {
        sim.spawn(sim.sender(&muxer.port(), name))?;
    }
    assert_eq!(sim.run(), "a1");
    muxer.port().input(|name| name).open()?.send("v1").try_now()?;
    assert_eq!(sim.run(), "v1 a2 a3 a4");
    Ok(())
}

#[test]
fn a_wait_for_a_port_to_close_ends_with_that_input_or_its_thread() -> Outcome {
    let sim = sim();
    let main = sim.worker(sim.thread("t"), 0);
    let (first, second) = (numbers(&main).open()?, numbers(&main).open()?);
    let wait = |port: &Port<u32>| {
        let port = port.clone();
        sim.spawn(async move { port.closed().await })
    };
    let waits = [wait(&first)?, wait(&first)?, wait(&second)?];
    let given_up = wait(&first)?;
    let ended = || {
        sim.run();
        waits.each_ref().map(|wait| wait.is_finished())
    };
    assert_eq!(ended(), [false; 3]);
    given_up.control().terminate();
    assert_eq!(ended(), [false; 3]);
    first.close();
    assert_eq!(ended(), [true, true, false]);
    main.close();
    assert_eq!(ended(), [true; 3]);
    Ok(sim.block_on(main.closed())?)
}

//! The broadcast channel.

use std::sync::Arc;

use cool_jazz::sync::broadcast::{self, RecvError};
use cool_jazz::time;

use crate::support::*;

#[cool_jazz::test]
async fn a_receiver_gets_each_value_or_is_told_how_many_it_has_missed() {
    let (sender, mut early) = broadcast::channel(2);
    assert!(time::timeout(ms(1), early.recv()).await.is_err());
    (1..=4).for_each(|value| sender.send(value));
    let (mut late, other) = (sender.subscribe(), sender.clone());
    drop(sender);
    other.send(5);
    assert_eq!(late.recv().await, Ok(5));
    assert!(time::timeout(ms(1), late.recv()).await.is_err());
    drop(other);
    for expected in [Err(RecvError::Lagged(3)), Ok(4), Ok(5), Err(RecvError::Closed)] {
        assert_eq!(early.recv().await, expected);
    }
}

#[test]
fn every_receiver_is_woken_and_the_most_urgent_runs_first() -> Outcome {
    let (sim, (sender, receiver)) = (sim(), broadcast::channel(4));
    for priority in [1, 3, 2] {
        let (mut receiver, log) = (receiver.clone(), sim.log.clone());
        sim.task("receiver").priority(priority).spawn(async move {
            while let Ok(value) = receiver.recv().await {
                log.note(format!("{value}{priority}"));
            }
            log.note(format!("end{priority}"));
        })?;
    }
    sim.run();
    sender.send("a");
    assert_eq!(sim.run(), "a3 a2 a1");
    drop(sender);
    assert_eq!(sim.run(), "end3 end2 end1");
    Ok(())
}

#[test]
fn kernel_threads_that_send_at_once_lose_nothing_uncounted() -> Outcome {
    const EACH: u64 = 20_000;
    let (runtime, (sender, receiver)) = (real(2), broadcast::channel::<(usize, u64)>(16));
    let receivers = [(); 3].map(|()| {
        let mut receiver = receiver.clone();
        runtime.spawn(async move {
            let (mut count, mut last) = (0, [0; 2]);
            loop {
                count += match receiver.recv().await {
                    Ok((from, number)) => {
                        assert!(std::mem::replace::<u64>(&mut last[from], number) < number);
                        1
                    }
                    Err(RecvError::Lagged(missed)) => missed,
                    Err(RecvError::Closed) => return count,
                };
            }
        })
    });
    for (from, sender) in [sender.clone(), sender].into_iter().enumerate() {
        std::thread::spawn(move || (1..=EACH).for_each(|number| sender.send((from, number))));
    }
    for receiver in receivers {
        assert_eq!(receiver?.blocking()?, 2 * EACH);
    }
    Ok(())
}

#[cool_jazz::test]
async fn a_value_is_dropped_once_no_receiver_is_left_to_get_it() {
    let (value, (sender, mut quick)) = (Arc::new(()), broadcast::channel(3));
    let kept = || Arc::strong_count(&value) - 1;
    let mut slow = quick.clone();
    for expected in [1, 2, 3, 3, 3] {
        sender.send(value.clone());
        quick.recv().await.unwrap();
        assert_eq!(kept(), expected);
    }
    let idle = slow.clone();
    assert_eq!(slow.recv().await, Err(RecvError::Lagged(2)));
    slow.recv().await.unwrap();
    assert_eq!(kept(), 3);
    drop(idle);
    assert_eq!(kept(), 2);
    slow.recv().await.unwrap();
    assert_eq!(kept(), 1);
    drop((slow, quick));
    sender.send(value.clone());
    assert_eq!(kept(), 0);

    let mut late = sender.subscribe();
    sender.send(value.clone());
    late.recv().await.unwrap();
    assert_eq!(kept(), 0);
}

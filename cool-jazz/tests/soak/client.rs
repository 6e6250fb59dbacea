//! Every way to send.

use cool_jazz::port::{CallError, Sending};
use cool_jazz::time;

use crate::chores::Commons;
use crate::dice::Dice;
use crate::stage::{Job, Target};

/// Sends one message, and enters what the sender is told in the ledger.
pub(crate) async fn send(commons: &Commons, target: &Target, dice: &mut Dice) {
    let (entry, seed, port) = (commons.ledger.open(target.kind), dice.roll(), &target.port);
    let job = Job { entry: Some(entry.clone()), seed, reply: None };
    let is_accepted = match dice.below(10) {
        0 => with_any_options(port.send(job), dice).try_now().is_ok(),
        1 => {
            let sending = with_any_options(port.send(job), dice);
            matches!(time::timeout(dice.micros(300), sending).await, Ok(Ok(())))
        }
        2 => port.reserve().await.is_ok_and(|permit| permit.send(job).is_ok()),
        3 | 4 => {
            let call = port.call(|reply| Job { reply: Some(reply), ..job });
            let answer = call.priority(dice.priority()).await;
            assert!(answer.as_ref().ok().is_none_or(|&answer| answer == seed));
            !matches!(answer, Err(CallError::Unsent(_)))
        }
        5 => {
            let call = port.call(|reply| Job { reply: Some(reply), ..job });
            // Whether a call that timed out was sent is not told.
            let Ok(answer) = time::timeout(dice.micros(500), call).await else { return };
            !matches!(answer, Err(CallError::Unsent(_)))
        }
        _ => with_any_options(port.send(job), dice).await.is_ok(),
    };
    entry.tell_sender(is_accepted);
}

pub(crate) fn with_any_options<'a>(send: Sending<'a, Job>, dice: &mut Dice) -> Sending<'a, Job> {
    match dice.below(16) {
        0..3 => send.deadline(dice.micros(5000)),
        3..6 => send.priority(dice.priority()),
        6 => send.release(dice.micros(1000)),
        7 => send.release(dice.micros(500)).deadline(dice.micros(1000)).label("soak"),
        8 => send.cost(dice.micros(100)).custom(dice.roll()),
        9 => send.barrier(),
        10 => send.overtake(),
        _ => send,
    }
}

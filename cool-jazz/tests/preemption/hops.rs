//! What a hop asks of the kernel.

use std::process::Command;

use cool_jazz::{Flow, time};

use crate::child::{child, has_passed};
use crate::support::*;

/// A multiple of the numbers of messages after which the scheduler does something else.
const HOPS_A_ROUND: usize = 128;
const HOPS: usize = 40 * HOPS_A_ROUND;

/// The timer for slices and the watchdog cause calls as time passes, at any hop. A call for each
/// hop, or for each batch of them, would be at the same place in every round.
#[test]
#[ignore = "needs strace"]
fn a_hop_on_one_processor_makes_no_system_call() -> Outcome {
    let program = child(|| {
        let runtime = real(1);
        let _distant_timer = runtime.spawn(time::sleep(ms(1_000_000)))?;
        let threads = [runtime.thread("ping").prepare()?, runtime.thread("pong").prepare()?];
        let peers = [threads[1].port(), threads[0].port()];
        peers[1].send(0).try_now()?;
        let players = threads.into_iter().zip(peers).map(|(thread, peer)| {
            thread.spawn_fn(peer, async |peer, hop: usize, _| {
                // It marks the hops in the log.
                let _ = rustix::process::getppid();
                if hop == HOPS {
                    return Ok(Flow::Stop);
                }
                peer.send(hop + 1).await?;
                Ok(Flow::Continue)
            })
        });
        players.collect::<Vec<_>>().remove(0).join().blocking()?;
        Ok(())
    });
    let log = tempfile::NamedTempFile::new()?;
    let mut strace = Command::new("strace");
    // Reading the clock is a call only where the machine's clock cannot be read without one.
    strace.args(["-f", "-e", "trace=!clock_gettime", "-o"]).arg(log.path());
    strace.arg(program.get_program()).args(program.get_args());
    strace.envs(program.get_envs().filter_map(|(name, value)| Some((name, value?))));
    assert!(has_passed(strace.output()?.status));

    let log = std::fs::read_to_string(log.path())?;
    // For each hop, the kernel thread that began it and the calls which that made.
    let mut hops: Vec<(&str, Vec<&str>)> = Vec::new();
    for (thread, call) in log.lines().filter_map(|line| line.split_once(' ')) {
        if call.contains("getppid(") {
            hops.push((thread, Vec::new()));
        } else if let Some((hopper, calls)) = hops.last_mut()
            && *hopper == thread
            && !call.contains("getppid resumed")
        {
            calls.push(call);
        }
    }
    assert_eq!(hops.len(), HOPS + 1);
    for place in 0..HOPS_A_ROUND {
        let alike: Vec<_> = hops[place..].iter().step_by(HOPS_A_ROUND).collect();
        assert!(alike.iter().any(|(_, calls)| calls.is_empty()), "{alike:#?}");
    }
    Ok(())
}

//! What a hop asks of the kernel.

use std::process::Command;

use cool_jazz::{Flow, time};

use crate::child::{child, has_passed};
use crate::support::*;

const STRETCHES: u32 = 50;
const HOPS_A_STRETCH: u32 = 100;

/// The timer for slices and the watchdog make calls as time passes, so only some stretches are free
/// of them. A call for each hop would be in all.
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
            thread.spawn_fn(peer, async |peer, hop: u32, _| {
                if hop.is_multiple_of(HOPS_A_STRETCH) {
                    // It marks the stretches in the log.
                    let _ = rustix::process::getppid();
                }
                if hop == STRETCHES * HOPS_A_STRETCH {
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
    let is_mark: Vec<_> = log.lines().map(|line| line.contains("getppid(")).collect();
    assert_eq!(is_mark.iter().filter(|&&it| it).count() as u32, STRETCHES + 1);
    assert!(is_mark.windows(2).any(|pair| pair == [true, true]), "{log}");
    Ok(())
}

//! A set of threads, the tasks, tickers and sources that feed them, and what is done to them all.

use std::net::UdpSocket;
use std::sync::Arc;

use cool_jazz::section::Home;
use cool_jazz::source::{self, SourceHandle};
use cool_jazz::time::{Tick, Ticker};
use cool_jazz::{Handle, Result, net};

use crate::chores::Commons;
use crate::client;
use crate::dice::Dice;
use crate::ledger::Ledger;
use crate::stage::{self, Job, KINDS, Member, Target};
use crate::support::{Outcome, ms};

const CLIENTS: usize = 5;
const SENDS_EACH: usize = 60;

pub(crate) struct Round {
    commons: Arc<Commons>,
    targets: Vec<Target>,
    /// Each sends only to those before it.
    members: Vec<Member>,
    ticker: Ticker,
    source: SourceHandle,
    /// Connected to the source.
    socket: UdpSocket,
}

impl Round {
    pub(crate) fn begin(runtime: &Handle, ledger: &Arc<Ledger>, mut dice: Dice) -> Result<Round> {
        let (commons, dice) = (Arc::new(Commons::new(ledger.clone())), &mut dice);
        #[allow(unsafe_code)]
        // SAFETY: these sections lend nothing through a thread-local.
        let homes = unsafe { Home::pool(runtime, 1) }?;
        let (mut targets, mut members) = (Vec::new(), Vec::new());
        for _ in 0..7 {
            let kind = dice.pick(&KINDS);
            members.push(stage::start((runtime, &homes), kind, &commons, &mut targets, dice)?);
        }
        let (seed, period) = (dice.roll(), ms(2) + dice.micros(2000));
        let tick = move |tick: Tick| Job::unaccounted(seed ^ tick.time().as_nanos());
        let ticker = dice.pick(&targets).port.every(period, tick).start()?;

        let (socket, heard) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
        socket.connect(heard.local_addr()?)?;
        heard.connect(socket.local_addr()?)?;
        let source = source::datagrams(net::UdpSocket::from_std(heard)?).start(
            runtime.task("source").priority(dice.priority()),
            dice.pick(&targets).port.clone(),
            |(bytes, _), port| {
                Some(port.send(Job::unaccounted(u64::from_le_bytes(bytes.try_into().unwrap()))))
            },
        )?;
        for _ in 0..CLIENTS {
            let task = runtime.task("client").priority(dice.priority());
            let end = task.spawn(feed(commons.clone(), targets.clone(), dice.split()))?;
            members
                .push(Member { control: end.control(), join: Box::new(|| drop(end.blocking())) });
        }
        Ok(Round { commons, targets, members, ticker, source, socket })
    }

    /// Meddles from a plain kernel thread for a few milliseconds. It leaves nobody suspended.
    pub(crate) fn disturb(&self, runtime: &Handle, dice: &mut Dice) -> Outcome {
        for _ in 0..dice.below(60) {
            let (control, target) = (&dice.pick(&self.members).control, dice.pick(&self.targets));
            match dice.below(40) {
                0 => control.terminate(),
                1 if dice.one_in(3) => target.port.close(),
                2..6 => control.suspend(),
                6..12 => control.resume(),
                12..15 => control.set_priority(dice.priority()),
                15 => control.set_weight(1 + dice.below(8) as u32),
                16 => control.set_affinity([dice.below(3), dice.below(3)]),
                17..20 => runtime.set_processors(1 + dice.below(4))?,
                20..25 if !target.is_input => _ = target.port.flush(|job| job.seed % 3 == 0),
                // It is refused once the source has ended.
                25..30 => _ = self.socket.send(&dice.roll().to_le_bytes()),
                _ => {
                    let entry = self.commons.ledger.open(target.kind);
                    let job = Job { entry: Some(entry.clone()), ..Job::unaccounted(dice.roll()) };
                    let sending = client::with_any_options(target.port.send(job), dice);
                    entry.tell_sender(sending.try_now().is_ok());
                }
            }
            std::thread::sleep(dice.micros(400));
        }
        self.members.iter().for_each(|member| member.control.resume());
        Ok(())
    }

    /// Lets the clients finish and the threads drain, unless their runtime has ended them.
    pub(crate) fn finish(self) {
        self.ticker.stop();
        drop(self.source.stop().blocking());
        drop(self.targets);
        self.members.into_iter().rev().for_each(|member| (member.join)());
        self.commons.audit();
    }
}

async fn feed(commons: Arc<Commons>, targets: Vec<Target>, mut dice: Dice) {
    for _ in 0..SENDS_EACH {
        client::send(&commons, dice.pick(&targets), &mut dice).await;
        if dice.one_in(3) && commons.do_chore(&mut dice).await.is_err() {
            return;
        }
    }
}

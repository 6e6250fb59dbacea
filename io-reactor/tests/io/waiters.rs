use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Wake, Waker};

use cool_jazz_io_reactor::net::{UnixDatagram, UnixStream};
use futures::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[test]
fn every_waiter_is_woken_and_none_before_its_event() {
    run(async {
        let (sender, socket) = UnixDatagram::pair()?;
        let receive = || Box::pin(async { socket.recv(&mut [0]).await });
        let mut receives: Vec<_> = (0..200).map(|_| receive()).collect();
        let probes: Vec<_> = receives.iter_mut().map(Probe::left_by).collect();
        assert!(!probes.iter().any(|probe| probe.is_woken()));
        sender.send(b"x").await?;
        probes.iter().for_each(|probe| probe.wait());
        Ok(())
    });
}

#[test]
fn a_wait_keeps_only_its_latest_waker_and_none_once_it_is_dropped() {
    run(async {
        let (_sender, socket) = UnixDatagram::pair()?;
        let mut buffer = [0];
        let second = {
            let mut receive = pin!(socket.recv(&mut buffer));
            let (first, second) = (Probe::left_by(&mut receive), Probe::left_by(&mut receive));
            assert_eq!([&first, &second].map(Arc::strong_count), [1, 2]);
            second
        };
        assert_eq!(Arc::strong_count(&second), 1);
        Ok(())
    });
}

#[test]
fn abandoned_reads_do_not_pile_up_and_none_is_forgotten_unwoken() {
    run(async {
        let (mut sender, mut stream) = UnixStream::pair()?;
        let probes: Vec<_> =
            (0..300_000).map(|_| Probe::left_by(&mut stream.read(&mut [0]))).collect();
        assert!(probes.iter().filter(|probe| Arc::strong_count(probe) > 1).count() <= 1 << 16);
        sender.write_all(b"x").await?;
        probes.iter().for_each(|probe| probe.wait());
        Ok(())
    });
}

#[test]
fn any_number_of_live_readers_come_to_rest_among_abandoned_ones() {
    for live in [1, 33, 300] {
        run(async move {
            let (mut sender, mut stream) = UnixStream::pair()?;
            let mut wait = |probe: &Arc<Probe>| probe.poll(&mut stream.read(&mut [0]));
            let readers: Vec<Arc<Probe>> = (0..live).map(|_| Arc::default()).collect();
            readers.iter().for_each(&mut wait);
            for _ in 0..3000 {
                wait(&Arc::default());
                let is_at_rest = (0..1000)
                    .any(|_| readers.iter().filter(|it| it.is_woken()).map(&mut wait).count() == 0);
                assert!(is_at_rest, "{live} readers spin");
            }
            sender.write_all(b"x").await?;
            readers.iter().for_each(|probe| probe.wait());
            Ok(())
        });
    }
}

#[test]
fn no_edge_is_lost_between_two_kernel_threads() {
    run(async {
        let (mut near, mut far) = tcp_pair().await?;
        let echo = std::thread::spawn(move || {
            futures::executor::block_on(async {
                let mut buffer = [0; 8];
                while let length @ 1.. = far.read(&mut buffer).await.unwrap() {
                    far.write_all(&buffer[..length]).await.unwrap();
                }
            });
        });
        for round in (0..=255).cycle().take(2000) {
            let mut buffer = [0; 8];
            near.write_all(&[round]).await?;
            assert_eq!((near.read(&mut buffer).await?, buffer[0]), (1, round));
        }
        drop(near);
        echo.join().unwrap();
        Ok(())
    });
}

/// Each poll comes with a waker that the descriptor has not seen, so no reader can be recognised.
#[test]
fn readers_that_bring_a_new_waker_each_time_come_to_rest() {
    for live in [64, 640, 6400] {
        run(async move {
            let (mut sender, mut stream) = UnixStream::pair()?;
            let mut wait = || Probe::left_by(&mut stream.read(&mut [0]));
            let mut readers: Vec<_> = (0..live).map(|_| wait()).collect();
            let mut polls = live;
            while readers.iter().any(|reader| reader.is_woken()) {
                for reader in readers.iter_mut().filter(|reader| reader.is_woken()) {
                    (*reader, polls) = (wait(), polls + 1);
                }
                assert!(polls <= 20 * live, "{live} readers spin");
            }
            sender.write_all(b"x").await?;
            readers.iter().for_each(|reader| reader.wait());
            Ok(())
        });
    }
}

/// The receives that are ready to be polled, by index.
struct ReadyList(usize, std::sync::mpsc::Sender<usize>);

impl Wake for ReadyList {
    fn wake(self: Arc<Self>) {
        let _ = self.1.send(self.0);
    }
}

/// Has `count` receives wait, and sends `burst` datagrams at a time until `wanted` have completed.
/// Those for which `gives_up` holds are dropped once they are woken. Gives the number of wakes.
fn serve_crowd(count: usize, burst: usize, wanted: usize, gives_up: fn(usize) -> bool) -> usize {
    let mut wakes = 0;
    run(async {
        let ((sender, socket), (list, ready)) = (UnixDatagram::pair()?, std::sync::mpsc::channel());
        let receive = |_| Some(Box::pin(async { socket.recv(&mut [0]).await }));
        let mut receives: Vec<_> = (0..count).map(receive).collect();
        let mut poll = |index: usize, is_dropped: bool| {
            let waker = Waker::from(Arc::new(ReadyList(index, list.clone())));
            receives[index].take_if(|_| is_dropped);
            let mut cx = Context::from_waker(&waker);
            receives[index].take_if(|it| it.as_mut().poll(&mut cx).is_ready()).is_some()
        };
        assert!(!(0..count).any(|index| poll(index, false)));
        for _ in 0..wanted / burst {
            for _ in 0..burst {
                sender.send(b"x").await?;
            }
            let woken = ready.iter().inspect(|_| wakes += 1);
            woken.filter(|&index| poll(index, gives_up(index))).take(burst).for_each(drop);
        }
        Ok(())
    });
    wakes
}

#[test]
fn a_crowd_of_receivers_costs_a_few_wakes_for_each_datagram() {
    for (count, burst) in [(1000, 1), (10_000, 1), (10_000, 8)] {
        let wakes = serve_crowd(count, burst, count, |_| false);
        assert!(wakes <= 40 * count, "{wakes} wakes of {count}");
    }
}

#[test]
fn a_woken_receiver_that_is_dropped_passes_the_wake_on() {
    serve_crowd(10_000, 4, 100, |index| index % 100 != 99);
}

//! Auto traits are part of the API. These checks pass by compiling.

use std::cell::Cell;
use std::error::Error;

use cool_jazz::port::{Call, CallError, Closing, Permit, Reserve, SendError, Sending, WeakPort};
use cool_jazz::sync::{
    self, Barrier, Closed, Condvar, Mutex, MutexGuard, Notifier, RwLock, RwLockReadGuard,
    RwLockWriteGuard, Semaphore, oneshot, watch,
};
use cool_jazz::thread::{
    Control, Exit, Protection, ReceiveError, Restart, ThreadBuilder, Unstarted,
};
use cool_jazz::time::{Elapsed, Sleep, Ticker, Timeout};
use cool_jazz::{
    Builder, Constraint, Context, Handle, JoinError, JoinHandle, Port, Reply, Runtime,
    ShutdownError, Simulation, SimulationError, StartError, ThreadHandle,
};

/// A message that is `Send` but neither `Sync` nor `Unpin` nor `Debug`.
struct Message(Cell<std::marker::PhantomPinned>);

const fn is_send<T: Send>() {}
const fn is_shared<T: Send + Sync>() {}
const fn is_movable_future<T: Future + Send + Unpin>() {}
const fn is_error<T: Error + Send + Sync + 'static>() {}

const _: () = {
    is_shared::<Runtime>();
    is_shared::<Handle>();
    is_shared::<Constraint>();
    is_shared::<Ticker>();
    is_shared::<Port<Message>>();
    is_shared::<WeakPort<Message>>();
    is_shared::<Reply<Message>>();
    is_shared::<Context<Message>>();
    is_shared::<JoinHandle<Message>>();
    is_shared::<ThreadHandle<Message, Message>>();
    is_shared::<Unstarted<Message>>();
    is_shared::<(Control, Exit, Protection, Restart)>();
    is_shared::<(Mutex<Message>, RwLock<Message>)>();
    is_shared::<(MutexGuard<'_, u8>, RwLockReadGuard<'_, u8>, RwLockWriteGuard<'_, u8>)>();
    is_shared::<(Semaphore, sync::SemaphorePermit, Condvar, Barrier, Notifier)>();
    is_shared::<(oneshot::Sender<Message>, oneshot::Receiver<Message>)>();
    is_shared::<(watch::Sender<u8>, watch::Receiver<u8>)>();

    is_send::<Builder>();
    is_send::<Simulation>();
    is_send::<ThreadBuilder<Message>>();
    is_send::<Permit<'_, Message>>();
    is_send::<(MutexGuard<'_, Message>, RwLockWriteGuard<'_, Message>)>();

    is_movable_future::<Sending<'_, Message>>();
    is_movable_future::<Reserve<'_, Message>>();
    is_movable_future::<Call<'_, Message, Message>>();
    is_movable_future::<Closing<'_>>();
    is_movable_future::<JoinHandle<Message>>();
    is_movable_future::<oneshot::Receiver<Message>>();
    is_movable_future::<Sleep>();
    is_movable_future::<Timeout<Sleep>>();

    is_error::<SendError<Message>>();
    is_error::<CallError<Message>>();
    is_error::<JoinError>();
    is_error::<StartError>();
    is_error::<ReceiveError>();
    is_error::<Elapsed>();
    is_error::<Closed>();
    is_error::<ShutdownError>();
    is_error::<SimulationError>();
};

const _: () = {
    use cool_jazz::{analysis, io, mailbox, net, policy, port, section, source, task, time, trace};

    is_shared::<(cool_jazz::Status, cool_jazz::Grant, cool_jazz::Flow, cool_jazz::Stop)>();
    is_shared::<(time::Time, time::When, time::Tick, task::TaskBuilder, task::Scope<Sleep>)>();
    is_shared::<(mailbox::Overflow, mailbox::Late, mailbox::Undelivered, mailbox::Ticket)>();
    is_shared::<(section::Home, section::Reader, section::Writer, source::SourceHandle)>();
    is_shared::<(net::TcpListener, net::TcpStream, net::UdpSocket)>();
    is_shared::<(net::UnixListener, net::UnixStream, net::UnixDatagram)>();
    is_shared::<(io::Async<std::io::PipeReader>, io::Signal, io::Signals)>();
    is_shared::<(trace::Recorder, trace::Recording, trace::Totals, trace::Monitor)>();
    is_shared::<(trace::Stats, trace::ThreadStats, trace::Activity, trace::Histogram)>();
    is_shared::<(analysis::Task, analysis::Verdict, analysis::Demand, analysis::Response)>();
    is_shared::<(policy::ThreadId, policy::Urgency, policy::Profile, policy::ReadyQueue)>();
    is_shared::<(policy::Reservation, policy::InClass, policy::Class, policy::Feedback)>();

    is_send::<Box<dyn policy::Policy>>();
    is_send::<(port::PortSink<Message>, port::InputBuilder<'_, Message, Message>)>();
    is_send::<(source::Source<Message>, time::TickerBuilder<'_>)>();

    is_error::<section::Stopped>();
    is_error::<policy::Refusal>();
    is_error::<policy::UnknownPolicy>();
    is_error::<policy::conformance::Violation>();
};

/// The compiler finds it hardest to prove a future `Send` where its types hide lifetimes.
type _Callback = Box<dyn Fn(&str) + Send + Sync>;

fn _every_wait_can_be_spawned(
    (mutex, table): (&'static Mutex<_Callback>, &'static RwLock<dyn Fn() + Send + Sync>),
    (condvar, barrier, slots, notifier): (Condvar, Barrier, Semaphore, Notifier),
    (mut once, mut latest): (oneshot::Receiver<_Callback>, watch::Receiver<&'static str>),
) {
    let _ = cool_jazz::spawn(cool_jazz::scope(Constraint::new(), async move {
        let _held =
            (condvar.wait(mutex.lock().await).await, table.read().await, table.write().await);
        let _timed = condvar.wait_timeout(mutex.lock().await, std::time::Duration::ZERO).await;
        let _again = mutex.lock().timeout(std::time::Duration::ZERO).await;
        let _signals = (barrier.wait().await, slots.acquire().await, slots.wait().await);
        let _values = (once.receive().await, latest.changed().await, notifier.notified().await);
    }));
}

fn _every_socket_wait_can_be_spawned(mut signals: cool_jazz::io::Signals, host: String) {
    use cool_jazz::net::{self, TcpListener, TcpStream, UdpSocket, UnixStream};

    let _ = cool_jazz::spawn(async move {
        let socket = UdpSocket::bind(&*host).await?;
        socket.send_to(&[], (&*host, 1)).await?;
        socket.recv_from(&mut []).await?;
        TcpListener::bind(&*host).await?.accept().await?;
        let _peers = net::lookup_host(&*host).await?;
        let _streams = (TcpStream::connect(&*host).await?, UnixStream::connect(&host).await?);
        signals.recv().await
    });
}

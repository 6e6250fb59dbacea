//! Auto traits are part of the API. These checks pass by compiling.

use std::cell::Cell;
use std::error::Error;

use cool_jazz::port::{Call, CallError, Permit, Reserve, SendError, Sending, WeakPort};
use cool_jazz::thread::{ReceiveError, ThreadBuilder, Unstarted};
use cool_jazz::time::{Elapsed, Sleep, Ticker, Timeout};
use cool_jazz::{
    Builder, Constraint, Context, Handle, JoinError, JoinHandle, Port, Reply, Runtime, Simulation,
    SimulationError, StartError, ThreadHandle,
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

    is_send::<Builder>();
    is_send::<Simulation>();
    is_send::<ThreadBuilder<Message>>();
    is_send::<Permit<'_, Message>>();

    is_movable_future::<Sending<'_, Message>>();
    is_movable_future::<Reserve<'_, Message>>();
    is_movable_future::<Call<'_, Message, Message>>();
    is_movable_future::<JoinHandle<Message>>();
    is_movable_future::<Sleep>();
    is_movable_future::<Timeout<Sleep>>();

    is_error::<SendError<Message>>();
    is_error::<CallError<Message>>();
    is_error::<JoinError>();
    is_error::<StartError>();
    is_error::<ReceiveError>();
    is_error::<Elapsed>();
    is_error::<SimulationError>();
};

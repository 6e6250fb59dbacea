//! Threads: state machines whose handler is called once a message.

mod builder;
mod context;
mod handle;
mod handler;
mod life;
mod receive;

pub use self::builder::ThreadBuilder;
pub(crate) use self::builder::check_weight;
pub use self::context::Context;
pub use self::handle::{ThreadHandle, Unstarted};
pub use self::handler::{Flow, Handler, HandlerFn, Stop};
pub use self::receive::ReceiveError;

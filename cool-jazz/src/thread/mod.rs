//! Threads: state machines whose handler is called once a message.

mod builder;
mod context;
mod given;
mod handle;
mod handler;
mod life;
mod receive;

pub use self::builder::ThreadBuilder;
pub use self::context::Context;
pub(crate) use self::given::Given;
pub use self::handle::{ThreadHandle, Unstarted};
pub use self::handler::{Flow, Handler, HandlerFn, LocalHandler, Stop};
pub use self::receive::ReceiveError;

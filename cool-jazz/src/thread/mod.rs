//! Threads: state machines whose handler is called once a message.

mod builder;
mod context;
mod handle;
mod handler;
pub(crate) mod home;
mod life;
mod pool;
mod receive;
mod supervision;
mod worker_slot;

pub use self::builder::ThreadBuilder;
pub use self::context::Context;
pub use self::handle::{ThreadHandle, Unstarted};
pub use self::handler::{Flow, Handler, HandlerFn, LocalHandler, Stop};
pub use self::receive::ReceiveError;
pub use self::supervision::Restart;
pub use crate::exit_state::Exit;
pub use crate::task::control::{Control, Protection, protect};

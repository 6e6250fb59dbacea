//! Threads: state machines whose handler is called once a message.

mod builder;
mod context;
mod control;
mod handle;
mod handler;
mod life;
mod options;
mod pool;
mod receive;
mod supervision;

pub use self::builder::ThreadBuilder;
pub use self::context::Context;
pub use self::control::{Control, Protection, protect};
pub use self::handle::{ThreadHandle, Unstarted};
pub use self::handler::{Flow, Handler, HandlerFn, LocalHandler, Stop};
pub(crate) use self::options::SpawnOptions;
pub use self::receive::ReceiveError;
pub use self::supervision::Restart;
pub use crate::exit_state::Exit;

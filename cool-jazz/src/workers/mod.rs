//! What makes the scheduler go: kernel threads in real time, or one loop in virtual time.
//!
//! | File | Job |
//! |---|---|
//! | `step` | One step of a thread |
//! | `run_loop` | An activation's loop |
//! | `standby` | Taking a processor from its owner, and looking whether that has blocked |
//! | `signal_handler` | Parking a handler that has lost its processor |
//! | `blocking` | Declared blocking calls |
//! | `watchdog` | Undeclared ones |
//! | `io_thread` | Polling while no processor does |
//! | `spawner`, `helper` | Starting activations, and the kernel threads that run no handlers |
//! | `lifecycle` | Starting and ending all of a runtime's kernel threads |
//! | `home`, `local_futures` | Kernel threads for threads that cannot move, and their futures |
//! | `usage` | Asking the kernel what it did to a step |
//! | `simulator` | All processors in virtual time |

pub(crate) mod blocking;
mod helper;
mod home;
pub(crate) mod io_thread;
pub(crate) mod lifecycle;
pub(crate) mod local_futures;
mod rng;
mod run_loop;
mod sampler;
mod signal_handler;
mod simulator;
mod spawner;
mod standby;
mod step;
mod usage;
mod watchdog;

pub(crate) use self::home::HomeHandle;
#[cfg(test)]
pub(crate) use self::rng::Rng;
pub(crate) use self::simulator::Simulator;

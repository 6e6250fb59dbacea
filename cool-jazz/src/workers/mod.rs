//! What makes the scheduler go: kernel threads in real time, or one loop in virtual time.
//!
//! | File | Job |
//! |---|---|
//! | `step` | One step of a thread |
//! | `run_loop` | An activation's loop |
//! | `signal_handler` | Passing the processor to a spare, and parking |
//! | `blocking` | Declared blocking calls |
//! | `watchdog` | Undeclared ones, and making spares |
//! | `io_thread` | Polling while no processor does |
//! | `spawner`, `helper` | Starting activations, and the watchdog and the I/O thread |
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
mod signal_handler;
mod simulator;
mod spawner;
mod step;
mod usage;
mod watchdog;

pub(crate) use self::home::HomeHandle;
#[cfg(test)]
pub(crate) use self::rng::Rng;
pub(crate) use self::simulator::Simulator;

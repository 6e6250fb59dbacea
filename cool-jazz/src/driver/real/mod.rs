//! The driver for real time: scheduler activations on a stock kernel.
//!
//! A *processor* is a token, and an *activation* is a kernel thread that starts or resumes a step
//! only while it owns one. A thread that cannot move, because it is stopped in the middle of a step
//! or has a home, is run by passing the processor to its activation.
//!
//! | File | Job |
//! |---|---|
//! | `activation` | One kernel thread's state, as others and its signal handler see it |
//! | `state` | Whether it owns a processor |
//! | `deadline` | When a processor is due, and when its owner's timer is to fire |
//! | `advance` | How much earlier than that a preemption starts |
//! | `shared` | All activations, the spares, and what each processor must do by when; no locks |
//! | `owners` | Who owns each processor, and handing one over; under the scheduler's lock |
//! | `idle` | When idle processors are woken |
//! | `syscalls` | The system calls that a decision needs, made after unlocking |
//! | `run_loop` | An activation's loop |
//! | `signal_handler` | The signal handler |
//! | `blocking` | Declared blocking calls |
//! | `watchdog` | Undeclared ones, and making spares |
//! | `polling` | Who polls for I/O, and when; under the scheduler's lock |
//! | `io_thread` | Polling while no processor does |
//! | `spawner` | Starting and ending kernel threads |

mod activation;
mod advance;
pub(crate) mod blocking;
mod deadline;
mod idle;
pub(super) mod io_thread;
mod owners;
mod polling;
mod run_loop;
mod shared;
pub(super) mod signal_handler;
pub(crate) mod spawner;
mod state;
mod syscalls;
mod watchdog;

// `state` and `deadline` take these from here, so that the models can give them others.
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

pub(crate) use self::activation::ActivationContext;
pub(crate) use self::idle::MAX_PROCESSORS;
pub(crate) use self::owners::ProcessorOwners;
pub(crate) use self::shared::{RealDriver, Settings};

//! The driver for real time: scheduler activations on a stock kernel.
//!
//! A *processor* is a token, and an *activation* is a kernel thread that starts or resumes a step
//! only while it holds one. A thread that cannot move, because it is stopped in the middle of a
//! step or has a home, is run by passing the processor to its activation.
//!
//! | File | Job |
//! |---|---|
//! | `activation` | One kernel thread's state, as others and its signal handler see it |
//! | `standing` | Whether it holds a processor |
//! | `wish` | When a processor is due, and when its holder's timer is to ring |
//! | `lead` | How much earlier than that a preemption starts |
//! | `crew` | All activations, the spares, and what each processor must do by when; no locks |
//! | `roster` | Who holds each processor, and handing one over; under the scheduler's lock |
//! | `idle` | When idle processors are woken |
//! | `duties` | The system calls that a decision needs, made after unlocking |
//! | `processor` | An activation's loop |
//! | `upcall` | The signal handler |
//! | `blocking` | Declared blocking calls |
//! | `watchdog` | Undeclared ones, and making spares |
//! | `polling` | Who polls for I/O, and when; under the scheduler's lock |
//! | `lookout` | Polling while no processor does |
//! | `staff` | Starting and ending kernel threads |

mod activation;
pub(crate) mod blocking;
mod crew;
mod duties;
mod idle;
mod lead;
pub(super) mod lookout;
mod polling;
mod processor;
mod roster;
pub(crate) mod staff;
mod standing;
pub(super) mod upcall;
mod watchdog;
mod wish;

// `standing` and `wish` take these from here, so that the models can give them others.
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

pub(crate) use self::activation::Me;
pub(crate) use self::crew::{Crew, Settings};
pub(crate) use self::idle::MAX_PROCESSORS;
pub(crate) use self::roster::Roster;

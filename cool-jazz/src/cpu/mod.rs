//! Who holds each processor, which are idle, and when each is to poll or be preempted.
//!
//! A *processor* is a token, and an *activation* is a kernel thread that starts or resumes a step
//! only while it owns one. A thread that cannot move, because it is stopped in the middle of a step
//! or has a home, is run by passing the processor to its activation.
//!
//! All of this is plain data. It is handed the caller's processor and the time, uses no thread-local
//! and makes no system call, and leaves what the system has to do as [effects](Effect).
//!
//! | File | Job |
//! |---|---|
//! | `processors` | The decisions at each unlock, in real time and in a simulation alike |
//! | `plan` | When each processor is due to be taken from its thread |
//! | `owners` | Which activation owns each processor, and handing one over |
//! | `owners/standby` | When a standby takes its processor, stops the victim, or lends to a parked handler |
//! | `spares` | The activations that have no step, and how many are kept for urgent threads |
//! | `stopped` | The activations that have a step and no processor |
//! | `idle` | When idle processors are woken |
//! | `polling` | Who polls for I/O, and when |
//! | `effects` | The system calls that a decision needs, made after unlocking |
//! | `table` | All activations, and when each processor is due; no locks |
//! | `state` | Whether an activation owns a processor |
//! | `deadline` | When a processor is due, and when its standby's timer is to fire |
//! | `advance` | How much earlier than that a preemption starts |

mod advance;
mod deadline;
mod effects;
mod idle;
mod owners;
mod pending_effects;
mod plan;
mod polling;
mod processors;
mod spares;
mod state;
mod stopped;
mod table;

// `state` and `deadline` take these from here, so that the models can give them others.
use std::sync::atomic::{AtomicU32, AtomicU64, fence};

pub(crate) use self::advance::MAX_ADVANCE;
pub(crate) use self::effects::Effect;
pub(crate) use self::idle::{IdleAction, SleepSite};
pub(crate) use self::owners::{BACKSTOP_DELAY, OwnerActivity};
pub(crate) use self::processors::{Caller, Processors};
pub(crate) use self::spares::{reserve, wanted_spares};
pub(crate) use self::state::ActivationState;
pub(crate) use self::table::{ActivationEntry, ActivationTable, MAX_PROCESSORS};

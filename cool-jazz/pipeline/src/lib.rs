//! Media pipelines on [`cool_jazz`], in which the item that is needed soonest is worked on first.
//!
//! A [`Pipeline`] is made of *stages*, each a thread of the runtime, with a bounded queue before it.
//! [`Item`]s go from a [`Source`] along a [`Track`] to a sink. An item's deadline is its own timestamp
//! on the pipeline's [`Clock`], plus the latency, whichever stages have held it back on its way.
//!
//! ```
//! use std::time::Duration;
//! use cool_jazz::{Result, Runtime};
//! use cool_jazz_pipeline::{Item, Pipeline};
//!
//! # fn main() -> Result<()> {
//! let runtime = Runtime::builder().build()?;
//! let pipeline = Pipeline::new(&runtime, Duration::from_millis(20));
//! let frames = (0..5).map(|n| Item::new(Duration::from_millis(10) * n, n));
//! pipeline.iter("camera", frames).map(|n| n * n).for_each("screen", |item| {
//!     println!("{:?}: {}", item.time, item.value);
//!     Ok(())
//! });
//! let stats = runtime.block_on(pipeline.start()?.finish())?;
//! assert_eq!(stats["screen"].items, 5);
//! # Ok(())
//! # }
//! ```

#![forbid(unsafe_code)]

mod align;
mod branch;
mod buffering;
mod builder;
mod clock;
mod control;
mod error;
mod feed;
mod graph;
mod group;
mod intake;
mod item;
mod join;
mod link;
#[cfg(doctest)]
mod manual;
mod maps;
mod meter;
mod output;
mod parallel;
mod pipeline;
mod pool;
mod run;
mod runner;
mod section;
mod source;
mod stage;
mod stall;
mod stats;
mod tee;
mod timestamps;
mod track;

pub use branch::Branch;
pub use clock::Clock;
pub use control::Control;
pub use error::Error;
pub use feed::{Access, Feed};
pub use item::Item;
pub use join::Inputs;
pub use link::Loss;
pub use meter::Latency;
pub use output::Output;
pub use pipeline::Pipeline;
pub use pool::{Buffer, Pool};
pub use run::Run;
pub use section::SectionIo;
pub use source::Source;
pub use stage::{Stage, from_fn, restarting};
pub use stats::{StageStats, Stats};
pub use tee::Tee;
pub use track::Track;

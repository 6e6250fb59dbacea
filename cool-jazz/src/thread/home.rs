//! Where a thread is to live, if it turns out to be a section.

use std::fmt;
use std::sync::Arc;

use crate::error::StartError;
use crate::workers::HomeHandle;

/// A few kernel threads that many sections share; see
/// [`ThreadBuilder::home`](crate::thread::ThreadBuilder::home).
///
/// Sections on one home switch in nanoseconds and never preempt each other, so one that computes
/// or blocks holds up the rest. A `std` mutex held across a wait deadlocks there, as it does across
/// an `.await`. The homes end once this handle and their sections are gone.
#[derive(Clone)]
pub struct Home(pub(crate) Arc<[Arc<HomeHandle>]>);

impl fmt::Debug for Home {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Home").field("homes", &self.0.len()).finish()
    }
}

/// Where a section is to live.
pub(crate) struct SectionConfig {
    pub(crate) name: Arc<str>,
    pub(crate) stack_size: Option<usize>,
    pub(crate) home: Option<Home>,
}

impl SectionConfig {
    /// Refuses a stack size or a pool for a thread that is no section.
    pub(crate) fn check_unused(&self) -> Result<(), StartError> {
        match self.stack_size.is_some() || self.home.is_some() {
            true => Err(StartError::invalid(format!(
                "thread {:?} was given a stack size or a home, which only `spawn_section` uses",
                self.name
            ))),
            false => Ok(()),
        }
    }
}

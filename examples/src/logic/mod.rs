//! What the stages decide, as plain code that is told the time.

pub mod mixer;
pub mod presenter;
pub mod shedder;

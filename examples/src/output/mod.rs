//! Where pictures and sound end up.

pub(crate) mod dump;
pub mod sound;
pub(crate) mod target;
pub mod tiles;
pub(crate) mod window;
